#include "attn2d/models/catalog.hpp"

#include <algorithm>
#include <filesystem>

#include "attn2d/models/hf_config.hpp"
#include "attn2d/support/embedded.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/files.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {

EmbeddedFiles model_presets();

namespace {

/// Lets "Llama3.1_8B" find llama-3.1-8b, and "llama-3-8b" too: the two have one shape.
std::string comparable_name(std::string_view name) {
  std::string letters = lowercase(name);
  std::erase_if(letters,
                [](char letter) { return letter == '-' || letter == '_' || letter == ' '; });
  if (letters.starts_with("llama3.1")) letters.replace(0, sizeof "llama3.1" - 1, "llama3");
  return letters;
}

Model read_model_file(const std::string& path) {
  const std::string file =
      is_folder(path) ? (std::filesystem::path(path) / "config.json").string() : path;
  Model model = parse_hf_config(read_text_file(file, "model"), printable(file));
  model.name = path;
  return model;
}

}  // namespace

std::vector<std::string> model_names() {
  std::vector<std::string> names{"760M", "2.7B", "13B", "66B", "175B"};
  for (const EmbeddedFile& preset : model_presets()) {
    if (std::find(names.begin(), names.end(), preset.name) == names.end()) {
      names.emplace_back(preset.name);
    }
  }
  return names;
}

Model load_model(const std::string& name_or_path) {
  for (const EmbeddedFile& preset : model_presets()) {
    if (comparable_name(preset.name) == comparable_name(name_or_path)) {
      return parsed_preset<parse_hf_config>(preset);
    }
  }
  if (path_exists(name_or_path) || lowercase(name_or_path).ends_with(".json")) {
    return read_model_file(name_or_path);
  }
  throw InputError(unknown_name_message("model", name_or_path, model_names()) +
                   ". Or give the path of a config.json or of its folder; nothing is downloaded.");
}

}  // namespace attn2d
