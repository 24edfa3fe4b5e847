#include "attn2d/schedule/registry.hpp"

#include <fmt/core.h>

#include <memory>
#include <optional>
#include <span>

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/sparse.hpp"
#include "attn2d/schedule/builder.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

std::deque<Algorithm>& registry() {
  // Never destroyed, since a daemon thread may still be planning while Python exits.
  static std::deque<Algorithm>& all = *new std::deque(built_in_algorithms());
  return all;
}

/// What Transformer Engine, DeepSpeed, ring-flash-attention, yunchang and the papers call them.
constexpr OtherNames kOtherAlgorithmNames[] = {
    {"ulysses", "a2a all-to-all all2all deepspeed-ulysses ds-ulysses"},
    {"ring-zigzag", "p2p pass-kv zigzag zigzag-ring zigzag-ring-flash-attn"},
    {"ring", "ring-attention ring-attn ring-flash-attn"},
    {"ring-striped", "striped stripe striped-attention striped-ring stripe-flash-attn"},
    {"usp", "a2a+p2p a2a-p2p ulysses+ring ulysses-ring yunchang"},
    {"allgather", "llama3 llama3-flash-attn"},
    {"ring-queries", "pass-q"},
    {"tree", "tree-attention"},
    {"lightseq", "distflashattn"},
};

template <typename Named>
const typename Named::value_type& find_named(const Named& all, const std::string& name,
                                             const std::string& kind,
                                             std::span<const OtherNames> other_names = {}) {
  std::vector<std::string> known;
  known.reserve(all.size());
  for (const auto& entry : all) known.push_back(entry.name);
  std::optional<std::size_t> found = find_name(name, known);
  if (!found) found = find_name(usual_name(name, other_names), known);
  if (!found) throw InputError(unknown_name_message(kind, name, known));
  return all[*found];
}

std::string trimmed_lowercase(std::string_view text) { return lowercase(trim(text)); }

/// The value in its one printed spelling.
std::string checked_value(const OptionInfo& option, const std::string& value) {
  if (const auto choice = find_name(value, option.choices)) return option.choices[*choice];
  const Options given{{option.name, value}};
  if (option.form == OptionInfo::Form::kCount) return std::to_string(given.count(option.name));
  if (option.form == OptionInfo::Form::kShape) return to_string(given.shape(option.name));
  throw InputError(unknown_name_message(option.name + " value", value, option.choices));
}

void parse_option(std::string_view text, Spec& spec) {
  const std::vector<OptionInfo> known = options_of(*spec.algorithm);
  const std::size_t equals = text.find('=');
  const OptionInfo& option = find_named(known, trimmed_lowercase(text.substr(0, equals)),
                                        spec.algorithm->name + " option");
  if (equals == std::string_view::npos) {
    throw InputError(fmt::format("option '{0}' of {1} needs a value: write {1}:{0}=VALUE",
                                 option.name, spec.algorithm->name));
  }
  if (spec.options.has(option.name)) {
    throw InputError(fmt::format("option '{}' of {} is given twice; keep one", option.name,
                                 spec.algorithm->name));
  }
  spec.options.set(option.name, checked_value(option, trimmed_lowercase(text.substr(equals + 1))));
}

}  // namespace

const std::deque<Algorithm>& algorithms() { return registry(); }

void register_algorithm(Algorithm algorithm) {
  for (const Algorithm& known : registry()) {
    if (known.name == algorithm.name) {
      throw InputError(fmt::format("an algorithm named '{}' is already registered", known.name));
    }
  }
  registry().push_back(std::move(algorithm));
}

std::vector<OptionInfo> options_of(const Algorithm& algorithm) {
  std::vector<OptionInfo> options = algorithm.options;
  options.push_back({.name = "accumulate",
                     .choices = {"input", "fp32"},
                     .help = "the type in which partial outputs and gradients travel"});
  return options;
}

Spec parse_spec(std::string_view text) {
  const std::vector<std::string> parts = split(text, ':');
  const std::string name = trimmed_lowercase(parts.front());
  Spec spec{&find_named(algorithms(), name, "algorithm", kOtherAlgorithmNames), {}};
  if (name == "alltoall" && spec.algorithm->name != name) {
    warn("'alltoall' is read as ulysses; PyTorch's rotate method of that name is ring-zigzag");
  }
  for (std::size_t i = 1; i < parts.size(); ++i) parse_option(parts[i], spec);
  return spec;
}

std::string to_string(const Spec& spec) {
  std::string text = spec.algorithm->name;
  for (const OptionInfo& option : options_of(*spec.algorithm)) {
    if (!spec.options.has(option.name)) continue;
    const std::string& value = spec.options.text(option.name);
    const bool default_choice =
        option.form == OptionInfo::Form::kChoice && value == option.choices.at(0);
    if (!default_choice || option.always_printed) text += fmt::format(":{}={}", option.name, value);
  }
  return text;
}

Spec resolved(Spec spec, const Workload& workload) {
  if (workload.has_cache() && !spec.algorithm->takes_cache) {
    throw Infeasible(
        "it cannot take a KV cache; attn2d-plus, ring-zigzag, ring-queries and tree can");
  }
  if (workload.training && !spec.algorithm->trains) {
    throw Infeasible("it is for inference; give --pass forward or --cached");
  }
  if (spec.algorithm->resolve) spec.algorithm->resolve(workload, spec.options);
  for (const OptionInfo& option : options_of(*spec.algorithm)) {
    if (option.form == OptionInfo::Form::kChoice) {
      spec.options.set_default(option.name, option.choices.at(0));
    }
  }
  return spec;
}

Schedule make_schedule(const Spec& spec, const Workload& workload) {
  validate(workload);
  const Spec full = resolved(spec, workload);
  const DataType partial_type =
      full.options.is("accumulate", "fp32") ? DataType::kFp32 : workload.type;
  Build build = [full](ProgramBuilder& builder) { full.algorithm->build(builder, full.options); };
  if (workload.sparsity && !full.algorithm->splits_weights) {
    Workload dense = workload;
    dense.sparsity = {};
    if (!dense.leading_layer) dense.leading_layer = std::make_shared<const Workload>(workload);
    build = sparse_attention_on(make_schedule(full, dense));
  }
  auto program = [build = std::move(build), partial_type,
                  common = std::make_shared<detail::CommonResult>(),
                  shared = std::make_shared<const Workload>(workload)](int rank) {
    ProgramBuilder builder(shared, rank, partial_type, common);
    build(builder);
    return builder.finish();
  };
  return {to_string(full), workload, std::move(program), full.algorithm->splits_weights};
}

Schedule make_schedule(std::string_view spec, const Workload& workload) {
  return make_schedule(parse_spec(spec), workload);
}

}  // namespace attn2d
