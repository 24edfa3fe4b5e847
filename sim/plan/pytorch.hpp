#pragma once

#include <optional>
#include <string>
#include <vector>

#include "attn2d/sim/plan/search.hpp"

namespace attn2d {

/// A setting for one way into the Python package, timed with the calls that attn2d.torch makes.
struct PytorchSetting {
  std::string spec;
  double time_s = 0;              ///< as Evaluation::time_s
  std::vector<std::string> code;  ///< lines of Python
};

/// Each is unset where no setting that was searched serves it and fits in memory.
struct PytorchAdvice {
  std::string kernels;  ///< those of its dense calls; may be empty
  std::optional<PytorchSetting> torch, transformers, megatron;
};

/// The best of what was searched in `layout`. Nothing where one GPU holds a whole sequence,
/// nothing is trained, or keys are compressed. What is `confirmed` with such calls is not evaluated
/// again.
PytorchAdvice pytorch_advice(const Search& search, const Scenario& layout,
                             const std::vector<Choice>& confirmed);

}  // namespace attn2d
