#include "attn2d/sim/commands/reports/pytorch_report.hpp"

#include <fmt/core.h>

#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {

Json pytorch_record(const Plan& plan) {
  const auto value = [](const std::optional<PytorchSetting>& setting) {
    if (!setting) return Json();
    return Json{{"algorithm", setting->spec},
                {"time_s", setting->time_s},
                {"code", join(setting->code, "\n")}};
  };
  return {{"torch", value(plan.pytorch.torch)},
          {"transformers", value(plan.pytorch.transformers)},
          {"megatron", value(plan.pytorch.megatron)}};
}

std::string pytorch_text(const Plan& plan) {
  const PytorchAdvice& advice = plan.pytorch;
  if (!advice.torch) return "";
  const auto timed = [&](const PytorchSetting& setting) {
    return fmt::format("{}, {:.2f} times the winner's time", format_seconds(setting.time_s),
                       setting.time_s / plan.ranking.front().evaluation.time_s());
  };
  const auto lines = [](const std::string& title, const PytorchSetting& setting) {
    return fmt::format("{}:\n  {}\n", title, join(setting.code, "\n  "));
  };
  std::string text =
      lines(fmt::format("\nTo train in PyTorch, with its {} calls counted ({})",
                        advice.kernels.empty() ? "kernel" : printable(advice.kernels),
                        timed(*advice.torch)),
            *advice.torch);
  if (advice.transformers)
    text += lines(
        fmt::format(
            "or with transformers ({}; for Trainer and TRL, plan with --framework transformers)",
            format_seconds(advice.transformers->time_s)),
        *advice.transformers);
  if (advice.megatron) {
    text += lines(fmt::format("or in Megatron-LM, on its own shards ({})", timed(*advice.megatron)),
                  *advice.megatron);
  }
  return text;
}

}  // namespace attn2d
