#include "attn2d/models/catalog.hpp"

#include <gmock/gmock.h>

#include <filesystem>

#include "attn2d/models/weights.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"

namespace attn2d {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

TEST(ModelCatalog, PresetsHaveTheirPublishedParameterCounts) {
  const std::pair<const char*, double> published[] = {
      {"760M", 0.760e9},         {"2.7B", 2.65e9},           {"13B", 12.85e9},
      {"66B", 65.7e9},           {"175B", 174.6e9},          {"llama-2-7b", 6.738e9},
      {"llama-3.1-8b", 8.030e9}, {"llama-3.1-70b", 70.55e9}, {"llama-3.1-405b", 405.85e9},
      {"mistral-7b", 7.242e9},   {"mixtral-8x7b", 46.70e9},  {"qwen2.5-7b", 7.616e9},
      {"qwen2.5-72b", 72.7e9},   {"gemma-3-27b", 27.0e9},    {"deepseek-v3", 671e9}};
  EXPECT_EQ(std::size(published), model_names().size());
  for (const auto& [name, parameters] : published) {
    EXPECT_NEAR(count_parameters(load_model(name)) / parameters, 1, 0.006) << name;
  }
}

TEST(ModelCatalog, ATokenMeetsOnlyItsExperts) {
  EXPECT_NEAR(count_active_parameters(load_model("mixtral-8x7b")), 12.9e9, 0.1e9);
  EXPECT_NEAR(count_active_parameters(load_model("deepseek-v3")), 37e9, 0.6e9);
}

TEST(ModelCatalog, NamesAreTakenAsPeopleTypeThem) {
  EXPECT_EQ(load_model("175b").name, "175B");
  EXPECT_EQ(load_model("Llama3.1_8B").name, "llama-3.1-8b");
  EXPECT_EQ(load_model("llama-3-70b").name, "llama-3.1-70b");
  EXPECT_THAT([] { load_model("mistrel-7b"); },
              ThrowsMessage<InputError>(HasSubstr("did you mean 'mistral-7b'")));
  EXPECT_THAT([] { load_model("absent/config.json"); },
              ThrowsMessage<InputError>(HasSubstr("absent/config.json")));
}

TEST(ModelCatalog, ReadsAFolderWithAConfigSavedOnWindows) {
  const std::string folder = testing::TempDir() + "attn2d-model-" + std::to_string(getpid());
  make_folder(folder);
  EXPECT_THAT([&] { load_model(folder); }, ThrowsMessage<InputError>(HasSubstr("config.json")));
  write_file(folder + "/config.json",
             "\xEF\xBB\xBF{\"n_embd\": 64,\r\n\"n_head\": 4, \"n_layer\": 2}\r\n");
  EXPECT_EQ(load_model(folder).head_dim, 16);
  std::filesystem::remove_all(folder);
}

TEST(ModelCatalog, PresetsAgreeWithThePublishersFiles) {
  if (!is_folder(ATTN2D_SAMPLE_CONFIGS))
    GTEST_SKIP() << "no sample files in " ATTN2D_SAMPLE_CONFIGS;
  int compared = 0;
  for (const std::string& name : model_names()) {
    const std::string path = ATTN2D_SAMPLE_CONFIGS "/" + name + ".json";
    if (!path_exists(path)) continue;
    const Model preset = load_model(name);
    const Model file = load_model(path);
    EXPECT_EQ(count_parameters(file), count_parameters(preset)) << name;
    EXPECT_EQ(file.layers, preset.layers) << name;
    EXPECT_EQ(std::tie(file.heads, file.kv_heads, file.head_dim, file.v_head_dim),
              std::tie(preset.heads, preset.kv_heads, preset.head_dim, preset.v_head_dim))
        << name;
    ++compared;
  }
  EXPECT_GT(compared, 0);
}

TEST(ModelLayers, ACutOrStretchedModelKeepsItsPattern) {
  const Model gemma = load_model("gemma-3-27b");
  EXPECT_EQ(widest_window(gemma), 0);
  EXPECT_EQ(widest_window(with_layers(gemma, 5)), 1024);
  EXPECT_EQ(with_layers(with_layers(gemma, 6), 62).layers, gemma.layers);
  EXPECT_THROW(with_layers(gemma, 0), InputError);
  EXPECT_THROW(with_layers(gemma, kMaxLayers + 1), InputError);
}

}  // namespace
}  // namespace attn2d
