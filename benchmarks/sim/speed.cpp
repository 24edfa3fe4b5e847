// What the engines cost, as ratios from one run. Times are processor times, children included.

#include <fmt/core.h>
#include <sys/resource.h>

#include "attn2d/schedule/registry.hpp"
#include "attn2d/sim/engine/jobs.hpp"
#include "attn2d/sim/engine/simulate.hpp"
#include "attn2d/topologies/reader.hpp"
#include "cases.hpp"

namespace attn2d {
namespace {

constexpr std::int64_t kShortSeq = 1 << 17;

struct Cost {
  double seconds = 0;
  double predicted_s = 0;
};

double processor_seconds() {
  double seconds = 0;
  for (const auto who : {RUSAGE_SELF, RUSAGE_CHILDREN}) {
    rusage usage{};
    getrusage(who, &usage);
    for (const timeval& time : {usage.ru_utime, usage.ru_stime}) {
      seconds += static_cast<double>(time.tv_sec) + 1e-6 * static_cast<double>(time.tv_usec);
    }
  }
  return seconds;
}

struct Run {
  std::string spec = kBaselineAlgorithm;
  std::string topology = "ethernet64";
  int ranks = 1;
  std::int64_t seq = kShortSeq;
  Engine engine = Engine::kSimgrid;
  int repeats = 1;
};

/// The mean of one simulation.
Cost measure(const Run& run) {
  const Topology topology = load_topology(run.topology);
  const Schedule schedule =
      make_schedule(run.spec, benchmark_workload(topology, run.ranks, run.seq));
  const double start_s = processor_seconds();
  Prediction prediction;
  {
    const Session session;  // its children's time counts once it has ended
    for (int repeat = 0; repeat < run.repeats; ++repeat) {
      prediction = simulate(schedule, topology, {run.engine});
    }
  }
  const Cost cost{(processor_seconds() - start_s) / run.repeats, prediction.attention_s()};
  const Folding& folding = prediction.folding;
  fmt::print(
      "  {:13} {:5} ranks {:8} {:9.5f} s   predicts {:.6g} s (+-{:.1f}%) from {} ranks, {} of {} "
      "iterations\n",
      run.spec, run.ranks, name_of(run.engine), cost.seconds, cost.predicted_s,
      100 * folding.uncertainty, folding.simulated_ranks, folding.simulated_iterations,
      folding.iterations);
  return cost;
}

void analytic_against_exact() {
  const Cost exact = measure({.ranks = 64, .engine = Engine::kExact, .repeats = 5});
  const Cost analytic = measure({.ranks = 64, .engine = Engine::kAnalytic, .repeats = 500});
  fmt::print("analytic is {:.0f} times cheaper than exact\n", exact.seconds / analytic.seconds);
}

void folded_against_exact() {
  const Cost exact = measure({.ranks = 1024, .engine = Engine::kExact});
  const Cost folded = measure({.ranks = 1024, .repeats = 3});
  fmt::print("folded is {:.0f} times faster than exact, and differs by {:.4f}%\n",
             exact.seconds / folded.seconds, 100 * (folded.predicted_s / exact.predicted_s - 1));
}

void growth() {
  const Cost small = measure({.ranks = 1024, .repeats = 3});
  const Cost large = measure({.ranks = 4096, .repeats = 3});
  fmt::print("4 times the ranks take {:.1f} times the time\n", large.seconds / small.seconds);
}

}  // namespace
}  // namespace attn2d

int main() try {
  attn2d::analytic_against_exact();
  attn2d::folded_against_exact();
  attn2d::growth();
  return 0;
} catch (const std::exception& error) {
  std::fprintf(stderr, "%s\n", error.what());
  return 2;
}
