#include "attn2d/sim/engine/platform_file.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <filesystem>

#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/packing.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/topologies/reader.hpp"

namespace attn2d {
namespace {

/// Blanks comments and the values of attributes, and keeps the lines.
std::string markup_of(std::string xml) {
  const auto blank_until = [&](std::size_t begin, std::string_view closing) {
    const std::size_t end = std::min(xml.find(closing, begin), xml.size());
    std::replace_if(
        xml.begin() + begin, xml.begin() + end, [](char letter) { return letter != '\n'; }, ' ');
    return end;
  };
  bool in_tag = false;
  for (std::size_t at = 0; at < xml.size(); ++at) {
    const char letter = xml[at];
    if (!in_tag && xml.compare(at, 4, "<!--") == 0) {
      at = blank_until(at + 4, "-->");
    } else if (!in_tag && xml.compare(at, 2, "<?") == 0) {
      at = std::min(xml.find("?>", at), xml.size());
    } else if (in_tag && (letter == '"' || letter == '\'')) {
      at = blank_until(at + 1, {&letter, 1});
    } else if (letter == '<' || letter == '>') {
      in_tag = letter == '<';
    }
  }
  return xml;
}

/// A platform can make SimGrid open files and load plug-ins. We take only hosts, links and routes.
void refuse_all_but_the_network(const std::string& xml, const std::string& path) {
  constexpr std::pair<std::string_view, std::string_view> kRefused[] = {
      {"<!ENTITY", "entities are not expanded; write the text out"},
      {"<include", "other files are not read; paste that file in"},
      {"_file", "rates that change over time are not supported; remove this attribute"},
      {"<trace", "rates that change over time are not supported; remove this element"},
      {"<config", "attn2dsim configures SimGrid itself; remove <config>"},
      {"<actor", "a platform cannot start actors; remove this element"},
      {"<process", "a platform cannot start actors; remove this element"}};
  const std::string markup = markup_of(xml);
  for (const auto& [text, reason] : kRefused) {
    const std::size_t at = markup.find(text);
    if (at == std::string::npos) continue;
    const auto line = 1 + std::count(markup.begin(), markup.begin() + at, '\n');
    throw InputError(fmt::format("{}:{}: {}", printable(path), line, reason));
  }
  if (markup.find("<platform") == std::string::npos) {
    throw InputError(
        fmt::format("{}: not a SimGrid platform: it has no <platform> element", printable(path)));
  }
}

/// SimGrid's first line, in which its copy of the file has the real name again.
std::string platform_complaint(std::string_view printed, const std::string& path) {
  std::string text = split(trim(printed), '\n').front();
  const std::size_t at = text.find(kPlatformPath);
  return printable(at == std::string::npos ? path + ": " + text
                                           : text.replace(at, kPlatformPath.size(), path));
}

/// Whatever SimGrid makes of a bad file, an abort included, becomes an InputError.
Platform load_platform(const std::string& path) {
  const std::string xml = read_text_file(path, "SimGrid platform");
  refuse_all_but_the_network(xml, path);
  Platform platform;
  try {
    unpack(ask_simgrid(SimgridTask::kReadPlatform, xml), platform);
  } catch (const std::runtime_error& error) {
    throw InputError(platform_complaint(error.what(), path));
  }
  return platform;
}

Topology one_gpu_on_each_host(const std::string& path) {
  Platform platform = load_platform(path);
  Topology topology;
  topology.name = std::filesystem::path(path).stem().string();
  topology.description = "a SimGrid platform; each host is a GPU whose kernels reach its speed";
  topology.nodes = platform.routes.hosts;
  topology.gpu.peak_flops_per_s = std::ranges::max(platform.host_flops_per_s);
  for (int host = 0; host < topology.nodes; ++host) {
    const double slowdown = topology.gpu.peak_flops_per_s / platform.host_flops_per_s[host];
    if (slowdown > 1) topology.stragglers.push_back({Straggler::Part::kGpu, host, slowdown});
  }
  topology.network.simgrid_platform = std::filesystem::absolute(path).string();
  topology.network.routes = std::make_shared<RouteTable>(std::move(platform.routes));
  return topology;
}

}  // namespace

Topology load_cluster(const std::string& name_or_path) {
  if (lowercase(name_or_path).ends_with(".xml")) return one_gpu_on_each_host(name_or_path);
  Topology topology = load_topology(name_or_path);
  if (const std::string& path = topology.network.simgrid_platform; !path.empty()) {
    topology.network.routes = std::make_shared<RouteTable>(load_platform(path).routes);
  }
  return topology;
}

}  // namespace attn2d
