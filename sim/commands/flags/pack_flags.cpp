#include "attn2d/sim/commands/flags/pack_flags.hpp"

#include <fmt/core.h>

#include <limits>

#include "attn2d/sim/packs/pack_files.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/units.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

constexpr int kDefaultDrawnPacks = 16;
constexpr int kDefaultReadPacks = 64;
constexpr int kMaxSamples = 4096;

}  // namespace

void declare_pack_flags(Flags& flags, PackFlags& target) {
  flags.section("Data set, in place of --documents");
  flags.value("--packs", "FILE",
              "One packed sequence a line, as lengths or cu_seqlens; times are means over them",
              [&target](const std::string& path) { target.packs = path; });
  flags.value("--lengths", "FILE",
              "Documents' lengths, one a line, or a histogram low,high,count; packs of --seq "
              "tokens are drawn from them",
              [&target](const std::string& path) { target.lengths = path; });
  flags.value("--column", "NAME", "Of the lengths in either file, where its headings do not say",
              [&target](const std::string& name) { target.column = name; });
  flags.count(
      "--samples",
      fmt::format("Packs to draw (default {}), or the most to take from --packs (default {})",
                  kDefaultDrawnPacks, kDefaultReadPacks),
      target.samples, 1, kMaxSamples);
  flags.count("--seed", "Of the draw from --lengths (default 0)", target.seed, 0,
              std::numeric_limits<std::int64_t>::max());
}

Packs choose_packs(const PackFlags& flags, const WorkloadFlags& workload, std::int64_t default_seq,
                   const GivenFiles& files) {
  if (int{flags.packs.has_value()} + int{flags.lengths.has_value()} +
          int{!workload.documents.empty()} >
      1) {
    throw InputError("give only one of --documents, --packs and --lengths");
  }
  const auto data_file = [&](const std::string& path) {
    DataFile file{path, flags.column};
    if (files.contains(path)) file.text = files.at(path);
    return file;
  };
  if (flags.lengths) {
    return std::make_shared<const PackSample>(
        draw_packs(data_file(*flags.lengths), workload.seq.value_or(default_seq),
                   flags.samples.value_or(kDefaultDrawnPacks), flags.seed.value_or(0)));
  }
  if (flags.seed) throw InputError("--seed is for drawing packs, which needs --lengths");
  if (!flags.packs) {
    if (flags.samples) throw InputError("--samples counts packs, which needs --lengths or --packs");
    if (flags.column) throw InputError("--column is of a table, which needs --lengths or --packs");
    return {};
  }
  const Packs all =
      std::make_shared<const PackSample>(read_packs(data_file(*flags.packs), workload.seq));
  Packs taken = thinned(all, flags.samples.value_or(kDefaultReadPacks));
  if (taken != all) {
    warn(
        fmt::format("Of {} packs, {} are simulated, spread evenly from the lightest to the "
                    "heaviest, so the very worst may be missed; --samples takes more.",
                    format_grouped(std::ssize(all->packs)), taken->packs.size()));
  }
  return taken;
}

}  // namespace attn2d
