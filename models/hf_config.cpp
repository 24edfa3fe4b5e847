#include "attn2d/models/hf_config.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <nlohmann/json.hpp>
#include <numeric>

#include "attn2d/models/config.hpp"
#include "attn2d/models/unused_keys.hpp"
#include "attn2d/support/arithmetic.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

const std::string& item_at(const nlohmann::json* rule, std::size_t index) {
  return rule->at(index).get_ref<const std::string&>();
}

HeadShape read_head_shape(Config& config) {
  HeadShape shape;
  shape.heads = config.required_count("Heads", kMaxHeads);
  shape.kv_heads = config.required_count("KvHeads", kMaxHeads);
  if (shape.heads % shape.kv_heads != 0) {
    throw InputError(fmt::format("its {} heads are not a multiple of its {} kv heads", shape.heads,
                                 shape.kv_heads));
  }
  if (config.flag("KvRank")) config.required_count("UnrotatedDim", kMaxHeadDim);
  if (!config.read("HeadDim").given()) {
    throw InputError(
        fmt::format("the hidden size {} is not a multiple of the {} heads; add 'head_dim'",
                    config.required_count("Hidden"), shape.heads));
  }
  shape.head_dim = config.required_count("HeadDim", kMaxHeadDim);
  shape.v_head_dim = config.required_count("VHeadDim", kMaxHeadDim);
  shape.latent = {config.count("KvRank", 0, kMaxLatentRank).value_or(0),
                  config.count("RotaryDim if KvRank", 0, kMaxHeadDim).value_or(0)};
  return shape;
}

Sparsity read_sparsity(Config& config) {
  Sparsity sparsity{.top_k = config.count("TopK", 0).value_or(0),
                    .pool = config.count("Pool").value_or(1),
                    .local = config.count("LocalKeys", 0).value_or(0)};
  if (sparsity.top_k > 0 && config.flag("HasIndexer")) {
    sparsity.index_heads = config.required_count("IndexHeads", kMaxHeads);
    sparsity.index_dim = config.required_count("IndexDim", kMaxHeadDim);
  }
  return sparsity;
}

Attention read_attention(Config& config) {
  Attention attention;
  attention.query_rank = config.count("QueryRank", 0).value_or(0);
  attention.output_rank = config.count("OutputRank", 0, Config::kLargestHidden).value_or(0);
  attention.output_groups = config.count("OutputGroups", 1, kMaxHeads).value_or(1);
  attention.shape = read_head_shape(config);
  attention.shape.sparsity = read_sparsity(config);
  attention.window = std::max(0, config.count("Window if Windowed", -1, kMaxTokens).value_or(0));
  attention.gated = config.flag("GatedAttention");
  if (config.flag("KeysAreValues")) attention.keys = KeySource::kSameAsValues;
  if (config.flag("BorrowsKeys")) attention.keys = KeySource::kEarlierLayer;
  return attention;
}

LinearMixer read_linear_mixer(Config& config) {
  const std::string kind = config.read("Mixer").text.value_or("");
  LinearMixer mixer{.inputs = config.required_count(kind + "Inputs"),
                    .width = config.required_count(kind + "Width"),
                    .state = config.count(kind + "State", 0, kMaxHeadDim).value_or(0)};
  recurrent::Shape& shape = mixer.shape;
  shape.hidden = config.required_count("Hidden");
  shape.conv_channels = config.count("ConvChannels", 0).value_or(0);
  if (shape.conv_channels > 0) shape.conv_width = config.required_count("ConvWidth", kMaxHeadDim);
  if (mixer.state == 0) return mixer;
  shape.rule = recurrent::parse_rule(config.read("ScanRule").text.value_or(""));
  shape.heads = config.required_count("ScanHeads");
  shape.key_heads = std::gcd(shape.heads, config.required_count("ScanKeyHeads"));
  shape.key_dim = mixer.state;
  shape.value_dim = divide_up(mixer.width, shape.heads);
  return mixer;
}

Mlp read_mlp(Config& config) {
  Mlp mlp{.gated = config.flag("GatedMlp")};
  const int experts = config.count("Experts", 0, Config::kMostExperts).value_or(0);
  if (!config.flag("HasExperts")) {
    mlp.width = config.required_count("DenseWidth");
    return mlp;
  }
  mlp.experts = {.count = experts,
                 .active = config.required_count("ActiveExperts", experts),
                 .width = config.required_count("ExpertWidth"),
                 .latent = config.count("ExpertLatent", 0, Config::kLargestHidden).value_or(0)};
  mlp.width = config.count("SharedWidth", 0).value_or(0);
  return mlp;
}

Matrices read_other_weights(Config& config) {
  constexpr int kMostCopies = 256;
  Matrices matrices;
  for (const bool multiplied : {true, false}) {
    for (const nlohmann::json* rule : config.rules(multiplied ? "matrices" : "tables")) {
      const int copies = config.count(item_at(rule, 0), 0, kMostCopies).value_or(0);
      if (copies == 0) continue;
      const int inputs = config.count(item_at(rule, 1), 0).value_or(0);
      const int outputs = config.count(item_at(rule, 2), 0).value_or(0);
      if (inputs == 0 || outputs == 0) continue;
      matrices.push_back({inputs, outputs, Cut::kOutputs, copies, multiplied ? copies : 0});
    }
  }
  return matrices;
}

Layer read_layer(Config& config) {
  Layer layer;
  if (config.flag("HasAttention")) layer.attention = read_attention(config);
  if (config.flag("HasLinearMixer")) layer.linear_mixer = read_linear_mixer(config);
  if (config.flag("HasMlp")) layer.mlp = read_mlp(config);
  layer.other_weights = read_other_weights(config);
  layer.earlier_residuals = config.count("EarlierResiduals", 0, kMaxLayers).value_or(0);
  return layer;
}

/// The sentences of one list of rules, each said once, for the first layer that it applies to.
class Remarks {
 public:
  Remarks(const Config& config, const char* list) : unsaid_(config.rules(list)) {}

  void collect(Config& config, std::vector<std::string>& sentences) {
    std::erase_if(unsaid_, [&](const nlohmann::json* rule) {
      if (!config.flag(item_at(rule, 0))) return false;
      sentences.push_back(filled_in(config, item_at(rule, 1)));
      return true;
    });
  }

 private:
  static std::string filled_in(Config& config, std::string sentence) {
    for (std::size_t open = sentence.find('{'); open != std::string::npos;) {
      const std::size_t length = sentence.find('}', open) - open + 1;
      const Reading value = config.read(sentence.substr(open + 1, length - 2));
      const std::string words =
          value.number ? fmt::format("{}", *value.number) : quote(value.text.value_or(""));
      sentence.replace(open, length, words);
      open = sentence.find('{', open + words.size());
    }
    return sentence;
  }

  std::vector<const nlohmann::json*> unsaid_;
};

/// That of the plain keys if some layer has it, or if none has attention; or else the first
/// layer's. Of those that have it, layers without a window come first.
HeadShape shape_to_show(Config& config, const Model& model) {
  std::vector<AttentionKind> kinds = attention_kinds(model);
  if (kinds.empty()) return read_head_shape(config);
  const HeadShape first = kinds.front().shape;
  std::stable_partition(kinds.begin(), kinds.end(),
                        [](const AttentionKind& kind) { return kind.window == 0; });
  for (const AttentionKind& kind : kinds) {
    if (config.read("Heads").number == kind.shape.heads &&
        config.read("KvHeads").number == kind.shape.kv_heads &&
        config.read("HeadDim").number == kind.shape.head_dim) {
      return kind.shape;
    }
  }
  return first;
}

Model read_model(Config& config) {
  Model model;
  model.hidden = config.required_count("Hidden", Config::kLargestHidden);
  model.layers.resize(config.required_count("Layers", kMaxLayers));
  model.causal = config.flag("Causal");
  model.vocabulary = config.count("Vocabulary").value_or(0);
  model.tied_embeddings = config.flag("Tied ?? 1");

  Remarks approximations(config, "approximations");
  Remarks warnings(config, "warnings");
  for (int index = 0; index < model.layer_count(); ++index) {
    config.select_layer(index);
    model.layers[index] = read_layer(config);
    model.has_sinks |= config.flag("Sinks");
    model.adapter_takes_it &= !config.flag("AdapterRefuses");
    approximations.collect(config, model.approximations);
    warnings.collect(config, model.warnings);
  }
  config.select_layer(std::nullopt);
  if (std::all_of(model.layers.begin(), model.layers.end(),
                  [](const Layer& layer) { return !layer.has_mixer() && layer.mlp.empty(); })) {
    throw InputError("none of its layers has attention, a recurrent part or an MLP");
  }
  model.shape = shape_to_show(config, model);

  const std::vector<std::string> doubts = doubts_about(config);
  model.warnings.insert(model.warnings.begin(), doubts.begin(), doubts.end());
  return model;
}

}  // namespace

Model parse_hf_config(std::string_view text, const std::string& name) {
  Config config(text, name);
  try {
    Model model = read_model(config);
    model.name = name;
    return model;
  } catch (const InputError& error) {
    throw InputError(fmt::format("{}: {}", name, error.what()));
  }
}

}  // namespace attn2d
