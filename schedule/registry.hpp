#pragma once

#include <cstdint>
#include <deque>
#include <functional>
#include <string>
#include <string_view>
#include <vector>

#include "attn2d/schedule/program.hpp"
#include "attn2d/schedule/program/options.hpp"

namespace attn2d {

class ProgramBuilder;

struct OptionInfo {
  enum class Form : std::uint8_t { kCount, kShape, kChoice };

  std::string name;
  Form form = Form::kChoice;
  /// The first is the default, unless `resolve` sets another. For a count or a shape, words that
  /// `resolve` turns into one.
  std::vector<std::string> choices;
  std::string help;
  /// A printed spec leaves out a choice at its default, unless this is set. Set it where `resolve`
  /// may pick another, so that the printed spec means the same for every workload.
  bool always_printed = false;
};

struct Algorithm {
  std::string name;
  std::string summary;
  /// Besides `accumulate`, which every algorithm takes.
  std::vector<OptionInfo> options;
  /// Fills in options that were left out, or throws Infeasible. May be unset.
  std::function<void(const Workload&, Options&)> resolve;
  /// Writes one rank's program.
  std::function<void(ProgramBuilder&, const Options&)> build;
  /// Settings worth a planner's try besides the default; some may be infeasible. May be unset.
  std::function<std::vector<Options>(const Workload&)> candidates;
  /// Variations of one filled-in setting, which a planner tries on the best candidates alone. May
  /// be unset.
  std::function<std::vector<Options>(const Workload&, const Options&)> refinements;
  bool splits_weights = false;  ///< see Schedule
  /// Whether it is another algorithm under its own name for this workload, so that a search of
  /// both may pass over it. May be unset.
  std::function<bool(const Workload&)> repeats_another;
  /// Whether `build` heeds Workload::has_cache(), and then lays tokens out as CacheLayout does.
  bool takes_cache = false;
  bool trains = true;  ///< whether it has a backward pass
  /// Whether a comparison fills in the options that a spec leaves out by the cost model, from
  /// `candidates` and `refinements`. Other people's algorithms keep their own defaults.
  bool tuned = false;
};

/// Its own options and `accumulate`.
std::vector<OptionInfo> options_of(const Algorithm& algorithm);

/// The built-in algorithms and then the registered ones.
const std::deque<Algorithm>& algorithms();
/// Adds an algorithm for this process. Call it before other threads use the registry.
void register_algorithm(Algorithm algorithm);

/// The algorithm that speed-ups are measured against.
inline constexpr const char* kBaselineAlgorithm = "ring-zigzag";

/// A parsed NAME[:option=value]...
struct Spec {
  const Algorithm* algorithm = nullptr;
  Options options;
};
/// Throws InputError, with the nearest match, for an unknown name, option or value.
Spec parse_spec(std::string_view text);
std::string to_string(const Spec& spec);

/// With every option filled in. Throws Infeasible where the algorithm cannot take the workload.
Spec resolved(Spec spec, const Workload& workload);

/// Throws InputError for a bad workload, and Infeasible where this algorithm cannot take it. Sparse
/// attention has a schedule of its own, which takes only the algorithm's layout of tokens.
Schedule make_schedule(const Spec& spec, const Workload& workload);
Schedule make_schedule(std::string_view spec, const Workload& workload);

}  // namespace attn2d
