// The folded and the analytic engine against the exact one: every algorithm on every preset, also
// with stragglers, GQA and a window. Exit status 1 if either misses its bound.
//
//   engine_accuracy [RANKS[,RANKS...] [TOPOLOGY[,TOPOLOGY...] [SPEC[,SPEC...]]]]

#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/simulate.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/topologies/reader.hpp"
#include "cases.hpp"

namespace attn2d {
namespace {

struct Variant {
  const char* name;
  std::int64_t seq;
  std::optional<Straggler::Part> slow_part;
  int heads_per_kv_head = 1;
  int window = 0;
};

/// Transfers dominate the short sequence, and kernels the long one.
const Variant kVariants[] = {
    {"128K", 1 << 17, {}},
    {"2M", 1 << 21, {}},
    {"128K, slow NIC", 1 << 17, Straggler::Part::kNic},
    {"2M, slow GPU", 1 << 21, Straggler::Part::kGpu},
    {"1M, 8:1 GQA", 1 << 20, {}, 8},
    {"1M, window of 32K", 1 << 20, {}, 1, 1 << 15},
};

struct Case {
  std::string name;
  Topology topology;
  Schedule schedule;
};

void add_cases(std::vector<Case>& cases, Topology topology, int ranks, const Variant& variant,
               const std::vector<std::string>& specs) {
  if (variant.slow_part) topology.stragglers.push_back({*variant.slow_part, ranks / 3, 1.5});
  Workload workload = benchmark_workload(topology, ranks, variant.seq);
  workload.kv_heads /= variant.heads_per_kv_head;
  if (variant.window > 0) workload.mask = workload.mask.with_window(variant.window);
  for (const std::string& spec : specs) {
    try {
      cases.push_back({fmt::format("{} on {} of {}, {}", spec, ranks, topology.name, variant.name),
                       topology, make_schedule(spec, workload)});
    } catch (const Infeasible&) {
      continue;  // as Ulysses with more ranks than heads
    }
  }
}

std::vector<Case> cases_from(const std::vector<std::string>& arguments) {
  const auto list = [&](std::size_t index, std::vector<std::string> all) {
    return index < arguments.size() ? split(arguments[index], ',') : std::move(all);
  };
  std::vector<std::string> specs = {"usp:ulysses=2:inner=4", "attn2d-plus:ulysses=1"};
  for (const Algorithm& algorithm : algorithms()) {
    if (algorithm.trains) specs.push_back(algorithm.name);
  }

  std::vector<Case> cases;
  for (const std::string& ranks : list(0, {"16", "64", "256"})) {
    for (const std::string& topology : list(1, topology_preset_names())) {
      for (const Variant& variant : kVariants) {
        add_cases(cases, load_topology(topology), std::stoi(ranks), variant, list(2, specs));
      }
    }
  }
  return cases;
}

/// Relative to the exact engine.
struct Errors {
  double folded = 0;
  double analytic = 0;
};

Errors errors_of(const Case& run) {
  const auto seconds = [&](Engine engine) {
    return simulate(run.schedule, run.topology, {engine}).attention_s();
  };
  const double exact_s = seconds(Engine::kExact);
  return {seconds(Engine::kSimgrid) / exact_s - 1, seconds(Engine::kAnalytic) / exact_s - 1};
}

bool report(const char* engine, const std::vector<Case>& cases, const std::vector<Errors>& errors,
            double Errors::*field, double mean_bound, double worst_bound) {
  constexpr std::size_t kShown = 12;
  std::vector<std::pair<double, std::size_t>> sizes;
  double mean = 0;
  for (std::size_t index = 0; index < cases.size(); ++index) {
    sizes.emplace_back(std::abs(errors[index].*field), index);
    mean += sizes.back().first / static_cast<double>(cases.size());
  }
  std::ranges::sort(sizes, std::greater());
  const double worst = sizes.front().first;
  fmt::print("{}: {} cases, mean error {:.3f}%, worst {:.3f}%\n", engine, cases.size(), 100 * mean,
             100 * worst);
  sizes.resize(std::min(sizes.size(), kShown));
  for (const auto& [size, index] : sizes) {
    fmt::print("  {:+7.3f}%  {}\n", 100 * (errors[index].*field), cases[index].name);
  }
  return mean <= mean_bound && worst <= worst_bound;
}

bool compare_engines(const std::vector<Case>& cases) {
  if (cases.empty()) throw InputError("no algorithm can take these cases");
  std::vector<Errors> errors(cases.size());
  run_jobs(cases.size(), [&](std::size_t index) { errors[index] = errors_of(cases[index]); });
  const bool folded_holds = report("simgrid", cases, errors, &Errors::folded, 0.01, 0.01);
  return report("analytic", cases, errors, &Errors::analytic, 0.05, 0.15) && folded_holds;
}

}  // namespace
}  // namespace attn2d

int main(int argc, char** argv) try {
  return attn2d::compare_engines(attn2d::cases_from({argv + 1, argv + argc})) ? 0 : 1;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 2;
}
