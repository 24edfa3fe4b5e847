#include "attn2d/sim/commands/reports/remedy.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/cli/table.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

/// Enough for each stage's bubble, and for traffic that comes once a step, to be a small share.
constexpr int kAmpleMicroBatches = 64;

std::string shell_word(const std::string& text) {
  if (!text.empty() && text.find_first_not_of("abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ"
                                              "0123456789._/+-") == std::string::npos) {
    return text;
  }
  std::string word = "'";
  for (const char letter : text) word += letter == '\'' ? "'\\''" : std::string(1, letter);
  return word + "'";
}

}  // namespace

std::string remedy_text(const Scenario& scenario, const StepPrediction& step) {
  const StepPart& largest = *std::ranges::max_element(
      kStepParts, {}, [&](const StepPart& part) { return step.times.*part.seconds; });
  const double share = step.times.*largest.seconds / step.step_s;
  if (share <= 0.5 || largest.seconds == &StepTimes::attention_s) return "";
  const std::string finding =
      fmt::format("Not attention but {} take{} {:.0f}% of the time", largest.words,
                  std::string_view(largest.words).ends_with('s') ? "" : "s", 100 * share);

  const Workload& workload = scenario.workload;
  const bool own_work = largest.seconds == &StepTimes::gemm_s;
  const bool has_fp8 = scenario.topology.gpu.fp8_speedup > 0 && workload.type != DataType::kFp32;
  const bool tries_fp8 = own_work && has_fp8 && !step.setting.fp8;
  const int batch = own_work || !workload.training
                        ? workload.batch
                        : std::max(workload.batch, kAmpleMicroBatches * scenario.step.micro_batch);
  if (scenario.step.searches_all && !tries_fp8 && batch == workload.batch) {
    return paragraph(finding + ", so the choice of algorithm matters little.");
  }
  std::string command = "attn2dsim plan";
  for (const std::string& word : scenario.job_flags) command += ' ' + shell_word(word);
  command += fmt::format(" --seq {} --gpus {} --batch {}{}", format_count(workload.seq), step.gpus,
                         batch, tries_fp8 || step.setting.fp8 ? " --gemm-dtype fp8" : "");
  std::string change = "another layout";
  if (batch > workload.batch) change += " and a larger batch";
  if (tries_fp8) change += " and FP8";
  return paragraph(fmt::format("{}. To search for {}:", finding, change)) + "  " + command + '\n';
}

}  // namespace attn2d
