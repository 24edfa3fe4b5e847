// Attention for packed documents. A short document stays whole on one rank. A long one is a job for
// a group of neighbouring ranks, with a Ulysses degree and a grid of its own. The short ones'
// kernels run while the long ones' first blocks come and their last results go. Every rank owns an
// even share of the tokens; the few that fit nowhere else are lent to the rank that works on them.

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/schedule/algorithms/attn2d_plus_options.hpp"
#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/packed/packed_program.hpp"
#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

/// It gets all the ranks, which is what attn2d-plus does.
bool is_one_document(const Workload& workload) { return workload.mask.document_ends().size() < 2; }

std::vector<OptionInfo> packed_options() {
  std::vector<OptionInfo> options = {
      {.name = "link-cost",
       .form = OptionInfo::Form::kCount,
       .help = "FLOPs that a GPU does while its share of the network moves a bit; the higher, the "
               "more balance is given up to save traffic (default 2000)"},
      {.name = "node-link-cost",
       .form = OptionInfo::Form::kCount,
       .help = "the same within a node (default: a quarter of link-cost, and at most 500)"},
      {.name = "segments",
       .form = OptionInfo::Form::kCount,
       .help = "the most parts in which a long document travels and is worked on (default 8)"},
      {.name = "node",
       .form = OptionInfo::Form::kCount,
       .help = "neighbouring ranks that share fast links (default: those of a node)"},
      {.name = "call-cost",
       .form = OptionInfo::Form::kCount,
       .help = "GFLOPs that a GPU does while its host issues a transfer; the higher, the fewer "
               "documents a rank shares with others (default: none)"}};
  for (OptionInfo option : attn2d_plus_options()) {
    option.help = "for a pack of one document, as in attn2d-plus";
    if (option.always_printed) option.choices.insert(option.choices.begin(), "auto");
    option.always_printed = false;
    options.push_back(std::move(option));
  }
  return options;
}

void resolve_packed(const Workload& workload, Options& options) {
  if (is_one_document(workload)) {
    Options given;
    for (const OptionInfo& option : options_of(attn2d_packed())) {
      if (options.has(option.name) && !options.is(option.name, "auto")) {
        given.set(option.name, options.text(option.name));
      }
    }
    resolve_attn2d_plus(workload, given);
    options = given;
    return;
  }
  constexpr int kMostSegments = 64;
  options.set_default("link-cost", "2000");
  constexpr int kPcieLinkCost = 500;
  options.set_default("node-link-cost",
                      std::to_string(std::clamp(options.count("link-cost") / 4, 1, kPcieLinkCost)));
  options.set_default("segments", "8");
  options.set_default("node", std::to_string(std::min(workload.ranks_per_node, workload.ranks)));
  if (options.count("segments") > kMostSegments) {
    throw Infeasible(fmt::format("segments may be at most {}", kMostSegments));
  }
}

void build_packed(ProgramBuilder& b, const Options& options) {
  if (is_one_document(b.workload())) {
    attn2d_plus().build(b, options);
    return;
  }
  const auto layout = b.common<packed::PackLayout>([&] {
    return packed::lay_out_pack(
        b.workload(),
        {std::min(options.count("node"), b.workload().ranks), 8.0 * options.count("link-cost"),
         8.0 * options.count("node-link-cost"), options.count("segments"),
         options.has("call-cost") ? 1e9 * options.count("call-cost") : 0});
  });
  packed::write_program(b, *layout);
}

std::vector<Options> packed_candidates(const Workload& workload) {
  if (is_one_document(workload)) return attn2d_plus_candidates(workload);
  std::vector<Options> candidates;
  for (const int link_cost :
       {250, 500, 1000, 1400, 2000, 2800, 4000, 5600, 8000, 11000, 16000, 32000}) {
    candidates.push_back({{"link-cost", std::to_string(link_cost)}});
  }
  return candidates;
}

std::vector<Options> packed_refinements(const Workload& workload, const Options& setting) {
  if (is_one_document(workload)) return attn2d_plus_refinements(workload, setting);
  std::vector<Options> refinements;
  const int node_link_cost = setting.count("node-link-cost");
  for (const int cost : {(node_link_cost + 1) / 2, node_link_cost, 2 * node_link_cost}) {
    for (const char* segments : {"1", "8"}) {
      Options& refined = refinements.emplace_back(setting);
      refined.set("node-link-cost", std::to_string(cost));
      refined.set("segments", segments);
    }
  }
  // For short shards, where the host is the limit.
  refinements.push_back(setting);
  refinements.back().set("segments", "1");
  refinements.back().set("call-cost", "100");
  return refinements;
}

}  // namespace

Algorithm attn2d_packed() {
  return {.name = "attn2d-packed",
          .summary = "Short documents whole on one rank, and each long one on a grid of its own",
          .options = packed_options(),
          .resolve = resolve_packed,
          .build = build_packed,
          .candidates = packed_candidates,
          .refinements = packed_refinements,
          .repeats_another = is_one_document,
          .tuned = true};
}

}  // namespace attn2d
