#include "attn2d/support/files.hpp"

#include <sys/resource.h>
#include <sys/stat.h>
#include <unistd.h>

#include "attn2d/support/machine.hpp"
#include "support/helpers.hpp"

namespace attn2d {
namespace {

auto entries_in(const ScratchFolder& folder) {
  return std::distance(std::filesystem::directory_iterator(folder.path()), {});
}

TEST(ReadTextFile, SaysWhyItCannotRead) {
  const ScratchFolder folder;
  write_file(folder / "blank", " \r\n");
  write_file(folder / "long", std::string(2049, 'x'));
  ASSERT_EQ(mkfifo((folder / "idle pipe").c_str(), 0600), 0);
  const std::pair<std::string, const char*> cases[] = {{folder / "missing", "No such file"},
                                                       {folder.path(), "a folder"},
                                                       {"/dev/zero", "a device"},
                                                       {folder / "blank", "empty"},
                                                       {folder / "idle pipe", "empty"},
                                                       {folder / "long", "limit of 2.00 KiB"}};
  for (const auto& sample : cases) {
    const auto read = [&] { read_text_file(sample.first, "log", 2048); };
    EXPECT_THAT(read, is_refused_with(sample.second));
    EXPECT_THAT(read, is_refused_with("log '" + sample.first));
  }
}

TEST(OutputFile, AppearsWholeOrNotAtAll) {
  const ScratchFolder folder;
  const std::string path = folder / "out";
  write_file(path, "old");
  OutputFile(path).write("abandoned");
  EXPECT_EQ(entries_in(folder), 1);

  OutputFile file(path);
  file.write("new");
  file.close();
  EXPECT_EQ(read_text_file(path, "file"), "old");
  file.commit();
  EXPECT_EQ(read_text_file(path, "file"), "new");
  EXPECT_EQ(entries_in(folder), 1);
}

TEST(OutputFile, KeepsLinksAndPermissions) {
  namespace fs = std::filesystem;
  const ScratchFolder folder;
  write_file(folder / "target", "old");
  fs::permissions(folder / "target", fs::perms::owner_all);
  fs::create_symlink("target", folder / "link");
  write_file(folder / "link", "new");
  EXPECT_TRUE(fs::is_symlink(folder / "link"));
  EXPECT_EQ(read_text_file(folder / "target", "file"), "new");
  EXPECT_EQ(fs::status(folder / "target").permissions(), fs::perms::owner_all);
}

TEST(OutputFile, ReportsAFullDisk) { EXPECT_THROW(write_file("/dev/full", "text"), RunError); }

TEST(CheckWritable, RefusesEarlyAndLeavesNothing) {
  const ScratchFolder folder;
  check_writable(folder / "out");
  EXPECT_EQ(entries_in(folder), 0);
  EXPECT_THAT([&] { check_writable(folder / "no/out"); }, is_refused_with("folder does not exist"));
  EXPECT_THAT([&] { check_writable(folder.path()); }, is_refused_with("is a folder"));
  EXPECT_THAT([&] { check_writable(folder / std::string(300, 'x')); }, is_refused_with("too long"));
}

TEST(Machine, MemoryIsWithinTheMachineAndTheAddressSpaceLimit) {
  EXPECT_GT(available_memory_bytes(), 0);
  EXPECT_LE(available_memory_bytes(), sysconf(_SC_PHYS_PAGES) * sysconf(_SC_PAGESIZE));
#ifdef __SANITIZE_ADDRESS__
  GTEST_SKIP() << "AddressSanitizer cannot run under an address-space limit";
#endif
  rlimit before{};
  getrlimit(RLIMIT_AS, &before);
  const rlimit tight{256 << 20, before.rlim_max};
  ASSERT_EQ(setrlimit(RLIMIT_AS, &tight), 0);
  const std::int64_t limited_bytes = available_memory_bytes();
  setrlimit(RLIMIT_AS, &before);
  EXPECT_LT(limited_bytes, 256 << 20);
}

}  // namespace
}  // namespace attn2d
