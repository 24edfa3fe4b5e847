#include "attn2d/sim/commands/reports/comparison_text.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <cmath>

#include "attn2d/sim/commands/reports/remedy.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

/// Below this share of the attention's time, waiting for transfers is not called the limit.
constexpr double kNotableWaitShare = 0.2;
/// A link is slack if it is busy for less than this share of the time that ranks wait.
constexpr double kSlackLinkShare = 0.7;
/// No model of a cluster tells apart times that are closer than this.
constexpr double kCloseShare = 0.05;
constexpr double kNotableUncertainty = 0.01;
constexpr std::size_t kLinkKindsShown = 12;

bool trains_model(const Scenario& scenario) { return scenario.model && scenario.workload.training; }

const char* ranked_span(const Scenario& scenario) {
  if (!scenario.model) return "layer";
  if (scenario.workload.decodes()) return "token";
  return scenario.workload.training ? "step" : "prefill";
}

std::string percent_text(double share) {
  return share > 1e-9 && share < 0.005 ? "under 1%" : fmt::format("{:.0f}%", 100 * share);
}

std::string memory_cell(const Evaluation& evaluation) {
  if (!evaluation.step) return format_binary_bytes(evaluation.counts.peak_bytes);
  return format_binary_bytes(evaluation.step->peak_memory_bytes);
}

const char* fit_cell(const StepPrediction& step) {
  if (!step.fits) return "no";
  return step.tight ? "tight" : "yes";
}

std::string recompute_cell(const Setting& setting) {
  const int layers = setting.recomputed_layers;
  return (layers == 0 ? name_of(setting.recompute) : counted(layers, "layer")) +
         (setting.keeps_attention ? " but attention" : "");
}

std::string winner_sentence(const Scenario& scenario, const std::vector<Evaluation>& ranked,
                            const Evaluation* baseline) {
  const Evaluation& winner = ranked.front();
  const bool memory_decides = std::any_of(ranked.begin(), ranked.end(), [&](const auto& other) {
    return other.feasible() && other.time_s() < winner.time_s();
  });
  const char* claim = memory_decides ? "is the fastest that fits, at" : "is fastest, at";
  std::string text =
      fmt::format("{} {} {} a {}", winner.asked, ranked.size() == 1 ? "takes" : claim,
                  format_seconds(winner.time_s()), ranked_span(scenario));
  if (baseline != nullptr && baseline->spec != winner.spec) {
    text += fmt::format(": {:.2f} times the speed of Ring", baseline->time_s() / winner.time_s());
  }
  if (!winner.fits()) return text + '.';
  const std::optional<TimeRange> range = winner.time_range();
  if (!range) {
    return text +
           ". Parts of this model are left out or guessed, so a real run may be far from it.";
  }
  text += fmt::format(". A real run should take {} to {}", format_seconds(range->low_s),
                      format_seconds(range->high_s));
  // The rest of a step errs alike for all algorithms, so it is attention's range that counts.
  const double attention_s = winner.step
                                 ? winner.step->times.attention_s + winner.step->times.recompute_s
                                 : winner.attention.attention_s();
  const double attention_high_s = winner.attention_range.value_or(*range).high_s;
  const double doubt_s =
      std::max(attention_s * (attention_high_s / winner.attention.attention_s() - 1),
               kCloseShare * winner.time_s());
  std::vector<std::string> close;
  for (auto other = ranked.begin() + 1; other != ranked.end(); ++other) {
    const bool is_close = other->feasible() && other->time_s() - winner.time_s() < doubt_s;
    if (is_close && other->fits() == winner.fits()) close.push_back(other->asked);
  }
  if (close.empty()) return text + '.';
  return fmt::format("{}, so it is a close call with {}.", text, join(close, ", "));
}

std::string limit_sentence(const Prediction& attention) {
  if (attention.host_wait_s() > kNotableWaitShare * attention.attention_s()) {
    return fmt::format(
        "Its attention waits for the host to issue work {} of the time; CUDA graphs would end "
        "that.",
        percent_text(attention.host_wait_s() / attention.attention_s()));
  }
  if (attention.links.empty()) return "Its attention sends nothing.";
  const double waiting = attention.exposed_comm_s / attention.attention_s();
  const LinkUse& link = attention.links.front();
  const char* limit = "the link that limits it is";
  if (waiting < kNotableWaitShare) {
    limit = "compute limits it, and the busiest link is";
  } else if (link.utilisation < kSlackLinkShare * waiting) {
    limit = "latency or the cap on one connection limits it, and the busiest link is";
  }
  return fmt::format(
      "Its attention waits for transfers {} of the time; {} {} ({}, {} of its capacity).",
      percent_text(waiting), limit, link.name, format_bytes(link.bytes),
      percent_text(link.utilisation));
}

std::string breakdown_sentence(const Scenario& scenario, const StepPrediction& step) {
  auto parts = kStepParts;
  std::ranges::stable_sort(parts, std::greater(),
                           [&](const StepPart& part) { return step.times.*part.seconds; });
  std::string text = fmt::format("Its {} is", scenario.workload.training ? "step" : "time");
  for (const StepPart& part : parts) {
    const double share = step.times.*part.seconds / step.step_s;
    if (share >= 0.005) text += fmt::format(" {} {},", percent_text(share), part.words);
  }
  return fmt::format("{} for {} tokens/s and {} MFU.", text,
                     format_grouped(std::llround(step.tokens_per_s)), percent_text(step.mfu));
}

std::string serving_text(const Scenario& scenario, const std::vector<Evaluation>& ranked) {
  const auto next_token_s = [](const Evaluation& row) {
    return row.serving ? row.serving->next_token_s.value_or(kUnlimited) : kUnlimited;
  };
  // A plan's rows differ in layout, and each has switched algorithms already.
  const bool planned = scenario.step.searches_all;
  const Evaluation& decoder =
      planned ? ranked.front() : *std::ranges::min_element(ranked, {}, next_token_s);
  if (next_token_s(decoder) == kUnlimited || !decoder.step) return "";
  if (planned) {
    return paragraph(fmt::format(
        "The cache takes {} a GPU. With it and the weights in place, each further token takes {}.",
        format_binary_bytes(decoder.step->memory.activation_bytes),
        format_seconds(next_token_s(decoder))));
  }
  return paragraph(fmt::format(
      "The cache takes {} a GPU. Each further token is fastest with {}, at {}; a cache lies alike "
      "under all algorithms that take one, so a server may switch.",
      format_binary_bytes(decoder.step->memory.activation_bytes), decoder.asked,
      format_seconds(next_token_s(decoder))));
}

std::string uncertainty_text(const Evaluation& evaluation) {
  const double uncertainty = evaluation.attention.folding.uncertainty;
  if (uncertainty <= kNotableUncertainty) return "";
  return paragraph(
      fmt::format("{} was too large to fold exactly; its attention time may be {} off.",
                  evaluation.asked, percent_text(uncertainty)));
}

/// Keeps the fastest few, the paper's algorithms and Ring. Returns the names of the others that
/// run.
std::vector<std::string> shorten(const Scenario& scenario, std::vector<Evaluation>& ranked) {
  constexpr int kLeaders = 4;
  const Workload workload = scenario.group();
  std::vector<std::string> slower;
  std::vector<Evaluation> kept;
  int leaders = 0;
  for (Evaluation& row : ranked) {
    const auto& repeats = parse_spec(row.asked).algorithm->repeats_another;
    const bool competes = row.feasible() && !(repeats && repeats(workload));
    const bool leads = competes && leaders++ < kLeaders;
    if (leads || row.asked == kBaselineAlgorithm || row.asked == "attn2d-no" ||
        row.asked == "attn2d-o") {
      kept.push_back(std::move(row));
    } else if (competes) {
      slower.push_back(row.asked);
    }
  }
  ranked = std::move(kept);
  return slower;
}

/// Links that a symmetric schedule loads alike share a row.
void add_link_rows(Table& table, const Evaluation& evaluation) {
  const std::vector<LinkUse>& links = evaluation.attention.links;
  if (links.empty()) table.add_row({evaluation.asked, "sends nothing"});
  auto link = links.begin();
  for (std::size_t row = 0; link != links.end() && row < kLinkKindsShown; ++row) {
    const auto unlike = std::find_if(link, links.end(), [&](const LinkUse& other) {
      return format_bytes(other.bytes) != format_bytes(link->bytes) ||
             percent_text(other.utilisation) != percent_text(link->utilisation);
    });
    table.add_row({row == 0 ? evaluation.asked : "", link->name, format_grouped(unlike - link),
                   format_bytes(link->bytes), percent_text(link->utilisation)});
    link = unlike;
  }
  if (link != links.end()) {
    table.add_row({"", fmt::format("and {} more; --format json has them all", links.end() - link)});
  }
}

}  // namespace

std::vector<Column> comparison_columns(const Scenario& scenario, bool has_baseline) {
  std::vector<Column> columns = {{"algorithm", Align::kLeft}};
  if (scenario.model) columns.push_back({fmt::format("{}\ntime", ranked_span(scenario))});
  if (has_baseline) columns.push_back({"speed-up\nover Ring"});
  columns.push_back({"attention\ntime"});
  if (scenario.step.packs) columns.push_back({"on the\nworst pack"});
  columns.insert(columns.end(), {{"exposed\ncomm."}, {"traffic\nper GPU"}, {"memory\nper GPU"}});
  if (scenario.model) columns.insert(columns.end(), {{"fits"}, {"ZeRO"}});
  if (trains_model(scenario)) columns.push_back({"recompute"});
  if (scenario.model && scenario.serves) {
    columns.insert(columns.end(), {{"further\ntoken"}, {"longest\ncontext"}});
  }
  return columns;
}

std::vector<std::string> comparison_cells(const Scenario& scenario, const Evaluation& evaluation,
                                          const Evaluation* baseline) {
  if (!evaluation.feasible())
    return {evaluation.asked, fmt::format("cannot run: {}", evaluation.reason)};
  const std::optional<StepPrediction>& step = evaluation.step;
  std::vector<std::string> cells = {evaluation.asked};
  if (step) cells.push_back(format_seconds(step->step_s));
  if (baseline != nullptr)
    cells.push_back(fmt::format("{:.2f}x", baseline->time_s() / evaluation.time_s()));
  cells.push_back(format_seconds(evaluation.attention.attention_s()));
  if (scenario.step.packs)
    cells.push_back(format_seconds(std::ranges::max(evaluation.pack_attention_s)));
  cells.insert(cells.end(), {format_seconds(evaluation.attention.exposed_comm_s),
                             format_bytes(evaluation.counts.sent_bytes), memory_cell(evaluation)});
  if (step) {
    cells.insert(cells.end(),
                 {fit_cell(*step), std::to_string(static_cast<int>(step->setting.zero))});
  }
  if (trains_model(scenario)) cells.push_back(recompute_cell(step->setting));
  if (const std::optional<Serving>& serving = evaluation.serving) {
    cells.push_back(serving->next_token_s ? format_seconds(*serving->next_token_s) : "-");
    cells.push_back(serving->longest_context ? format_grouped(*serving->longest_context) : "-");
  }
  return cells;
}

std::string comparison_table(const Scenario& scenario, std::vector<Evaluation>& rows,
                             const Evaluation* baseline, bool leaders_only) {
  std::ranges::stable_sort(rows, ranks_before);
  const std::vector<std::string> slower =
      leaders_only ? shorten(scenario, rows) : std::vector<std::string>();
  Table table(comparison_columns(scenario, baseline != nullptr));
  for (const Evaluation& row : rows) table.add_row(comparison_cells(scenario, row, baseline));
  if (slower.empty()) return table.text();
  return table.text() +
         paragraph(fmt::format("Also ranked lower: {}. --algorithm all shows every row.",
                               join(slower, ", ")));
}

std::string verdict_text(const Scenario& scenario, const std::vector<Evaluation>& ranked,
                         const Evaluation* baseline) {
  const Evaluation& winner = ranked.front();
  std::string text = paragraph(fmt::format("{} {}", winner_sentence(scenario, ranked, baseline),
                                           limit_sentence(winner.attention)));
  if (winner.step) text += paragraph(breakdown_sentence(scenario, *winner.step));
  text += serving_text(scenario, ranked);
  if (winner.step) text += remedy_text(scenario.as_loaded(), *winner.step);
  if (winner.fits() && winner.step && winner.step->memory.host_bytes > 0) {
    text += paragraph(fmt::format("It offloads {} to each node's host.",
                                  format_binary_bytes(winner.step->memory.host_bytes)));
  }
  if (winner.fits() && winner.step && winner.step->tight) {
    text += paragraph(fmt::format("Its memory is within {} of the limit, so it may not fit.",
                                  percent_text(kTightShare)));
  }
  for (const Evaluation& row : ranked) text += uncertainty_text(row);
  if (winner.fits() || !winner.step) return text;
  return text +
         paragraph(fmt::format("Nothing here fits, so these times are what more memory would give. "
                               "attn2dsim plan searches layouts, tiling and offloading. {} needs:",
                               winner.asked)) +
         memory_text(scenario, *winner.step);
}

std::string memory_text(const Scenario& scenario, const StepPrediction& step) {
  const StepMemory& memory = step.memory;
  Table table({{"memory", Align::kLeft}, {"needed"}, {"limit"}});
  const std::pair<const char*, double> parts[] = {
      {"weights", memory.weight_bytes},
      {"gradients", memory.gradient_bytes},
      {"optimizer", memory.optimizer_bytes},
      {scenario.workload.training ? "activations" : "KV cache", memory.activation_bytes},
      {"a layer's buffers, or the logits", memory.transient_bytes},
      {"reserved", memory.reserved_bytes}};
  for (const auto& [name, bytes] : parts) {
    if (bytes > 0) table.add_row({name, format_binary_bytes(bytes), ""});
  }
  table.add_row({"all on one GPU", format_binary_bytes(step.peak_memory_bytes),
                 format_binary_bytes(scenario.topology.gpu.memory_bytes)});
  if (memory.host_bytes > 0) {
    const double limit_bytes = scenario.topology.node.host_memory_bytes;
    table.add_row({"offloaded to one node's host", format_binary_bytes(memory.host_bytes),
                   limit_bytes < kUnlimited ? format_binary_bytes(limit_bytes) : "unknown"});
  }
  return '\n' + table.text();
}

std::string notes_text(const Scenario& scenario, const std::vector<std::string>& assumptions) {
  std::string text = paragraph(fmt::format(
      "Attention time, exposed communication (the waiting that no kernel hides) and traffic are "
      "for one layer and the whole batch. Memory is the peak of {}. Ring is {}.",
      scenario.model ? "the whole model" : "attention's own buffers", kBaselineAlgorithm));
  text += "\nAssumptions\n";
  for (const std::string& sentence : assumptions) text += paragraph(sentence, "- ");
  return text;
}

std::string links_text(const std::vector<Evaluation>& evaluations) {
  Table table({{"algorithm", Align::kLeft},
               {"link", Align::kLeft},
               {"links so\nloaded"},
               {"carried\nby each"},
               {"utilisation"}});
  for (const Evaluation& evaluation : evaluations) {
    if (evaluation.feasible()) add_link_rows(table, evaluation);
  }
  return table.text();
}

}  // namespace attn2d
