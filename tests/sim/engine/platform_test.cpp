#include <unistd.h>

#include <filesystem>

#include "attn2d/sim/engine/platform_file.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "toy.hpp"

namespace attn2d::toy {
namespace {

class PlatformFile : public testing::Test {
 protected:
  void SetUp() override { std::filesystem::create_directories(folder_); }
  void TearDown() override { std::filesystem::remove_all(folder_); }

  std::string saved(const std::string& name, const std::string& text) const {
    write_file(folder_ / name, text);
    return folder_ / name;
  }

  static std::string platform(const std::string& content) {
    return "<?xml version='1.0'?>\n"
           "<!DOCTYPE platform SYSTEM \"https://simgrid.org/simgrid.dtd\">\n"
           "<platform version=\"4.1\">\n" +
           content + "\n</platform>\n";
  }

  static std::string hosts(const std::string& radical, const std::string& more = "") {
    return platform("<cluster id='c' prefix='h' suffix='' speed='2Tf' bw='1GBps' lat='5us' " +
                    more + " radical='" + radical + "'/>");
  }

  static Prediction ring_shift(const Topology& topology, Engine engine = Engine::kSimgrid) {
    const int ranks = topology.gpus();
    const auto body = [=](int rank, int) -> Operations { return {shift(rank, ranks, kMegabyte)}; };
    return simulate(schedule(ranks, 1, body), topology, {engine});
  }

  void expect_refusal(const std::string& text, const char* reason) const {
    const std::string path = saved("bad.xml", text);
    EXPECT_THAT([&] { load_cluster(path); },
                testing::AllOf(throws<InputError>(reason), throws<InputError>("bad.xml")));
  }

 private:
  std::filesystem::path folder_ =
      std::filesystem::temp_directory_path() / ("attn2d-platform-" + std::to_string(getpid()));
};

TEST_F(PlatformFile, HostsAreGpusAndABackboneIsSharedInEveryEngine) {
  const Topology topology = load_cluster(saved("four.xml", hosts("0-3", "bb_bw='2GBps'")));
  EXPECT_EQ(topology.gpus(), 4);
  EXPECT_EQ(topology.gpu.peak_flops_per_s, 2e12);
  for (const Engine engine : {Engine::kExact, Engine::kSimgrid, Engine::kAnalytic}) {
    const Prediction prediction = ring_shift(topology, engine);
    EXPECT_THAT(prediction.forward_s, within(1e-6, 10e-6 + 2 * kMegabyteS));
    EXPECT_EQ(prediction.bottleneck, "c_backbone");
  }
}

TEST_F(PlatformFile, AFatPipeCapsEachFlowAlone) {
  const std::string text = hosts("0-3", "bb_bw='0.25GBps' bb_sharing_policy='FATPIPE'");
  EXPECT_THAT(ring_shift(load_cluster(saved("pipe.xml", text))).forward_s,
              within(1e-6, 10e-6 + 4 * kMegabyteS));
}

TEST_F(PlatformFile, ATopologyCanTakeItsNetworkFromOne) {
  saved("net.xml", "\xEF\xBB\xBF" + hosts("0-1") + "<!-- no <config> here -->");
  const Topology topology = load_cluster(saved("nodes.toml", R"(format = 1
base = "dgx-a100"
nodes = 2
network.simgrid_platform = "net.xml"
)"));
  EXPECT_EQ(topology.gpus(), 16);
  EXPECT_THAT(ring_shift(topology).bottleneck, testing::StartsWith("c_link_"));
}

TEST_F(PlatformFile, BadFilesAreRefusedWithTheirCause) {
  const std::string two_hosts =
      "<zone id='z' routing='Full'><host id='a' speed='1Gf'/><host id='b' speed='1Gf'/>";
  expect_refusal("<html></html>", "no <platform>");
  expect_refusal(platform("<zone id='z' routing='Full'/>"), "no hosts");
  expect_refusal(platform(two_hosts + "</zone>"), "from 'a' to 'b'");
  expect_refusal(platform(two_hosts + "<host id='a' speed='1Gf'/></zone>"), "'a'");
  expect_refusal(platform(two_hosts + "<link id='l' bandwidth='3 apples'/></zone>"), "bad.xml:4");
  expect_refusal(hosts("0-3").substr(0, 150), "bad.xml:4");
  expect_refusal(hosts("0-99999"), "more than 1024 hosts");
}

TEST_F(PlatformFile, NothingButTheFileItselfIsRead) {
  const std::string other = saved("other.txt", "0 1\n");
  expect_refusal("<!DOCTYPE platform [<!ENTITY e SYSTEM '" + other + "'>]><platform/>", "entities");
  expect_refusal(platform("<include file='" + other + "'/>"), "bad.xml:4: other files");
  expect_refusal(platform("<host id='>' speed_file='" + other + "'/>"), "change over time");
  expect_refusal(platform("<config><prop id='tracing' value='yes'/></config>"), "<config>");
}

}  // namespace
}  // namespace attn2d::toy
