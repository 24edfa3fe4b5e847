#include "attn2d/models/catalog.hpp"

#include <gmock/gmock.h>

#include <filesystem>

#include "attn2d/models/weights.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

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
    const Model model = load_model(name);
    EXPECT_NEAR(count_parameters(model) / parameters, 1, 0.006) << name;
    EXPECT_THAT(model.warnings, testing::IsEmpty()) << name;
  }
}

std::int64_t count_active_parameters(const Model& model) {
  std::int64_t total = count_parameters(model);
  for (const Layer& layer : model.layers) {
    for (const Matrix& matrix : layer_matrices(model, layer)) {
      total -= matrix.inputs * matrix.outputs * (matrix.copies - matrix.active);
    }
  }
  return total;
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
  EXPECT_EQ(load_model(folder).shape.head_dim, 16);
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
    EXPECT_EQ(file.shape, preset.shape) << name;
    EXPECT_THAT(file.warnings, testing::IsEmpty()) << name;
    ++compared;
  }
  EXPECT_GT(compared, 0);
}

TEST(ModelCatalog, RecentFilesHaveTheirExpectedShapes) {
  const std::string folder = ATTN2D_SAMPLE_CONFIGS "/recent/";
  if (!is_folder(folder)) GTEST_SKIP() << "no sample files in " << folder;
  const auto lines = split(trim(read_text_file(folder + "expected.csv", "table")), '\n');
  ASSERT_GT(lines.size(), 1U);
  for (std::size_t line = 1; line < lines.size(); ++line) {
    const std::vector<std::string> cells = split(lines[line], ',');
    SCOPED_TRACE(cells[0]);
    const Model model = load_model(folder + cells[0] + ".json");
    EXPECT_NEAR(count_parameters(model) / std::stod(cells[1]), 1, 0.005);
    const int found[] = {count_attention_layers(model), count_windowed_layers(model),
                         model.shape.heads, model.shape.kv_heads, model.shape.head_dim};
    for (int column = 0; column < 5; ++column) {
      EXPECT_EQ(found[column], std::stoi(cells[column + 2])) << "column " << column + 2;
    }
  }
}

TEST(ModelLayers, ACutOrStretchedModelKeepsItsPattern) {
  const Model gemma = load_model("gemma-3-27b");
  EXPECT_EQ(widest_window(gemma), 0);
  EXPECT_EQ(widest_window(with_layers(gemma, 5)), 1024);
  EXPECT_EQ(with_layers(with_layers(gemma, 6), 62).layers, gemma.layers);
}

}  // namespace
}  // namespace attn2d
