#pragma once

#include <map>
#include <mutex>
#include <span>
#include <string>
#include <string_view>

namespace attn2d {

/// A preset that cmake/embed.cmake compiled in.
struct EmbeddedFile {
  std::string_view name;  ///< without folder and extension
  std::string_view text;
};
using EmbeddedFiles = std::span<const EmbeddedFile>;

/// parse(file.text, file.name). A preset never changes, so the first result is kept.
template <auto parse>
auto parsed_preset(const EmbeddedFile& file) {
  using Result = decltype(parse(std::string(), std::string()));
  static std::mutex mutex;
  static auto& known = *new std::map<const EmbeddedFile*, Result>();  // threads may outlive main()
  std::unique_lock lock(mutex);
  if (known.contains(&file)) return known.at(&file);
  lock.unlock();  // a preset may start from another
  const Result result = parse(std::string(file.text), std::string(file.name));
  lock.lock();
  return known.try_emplace(&file, result).first->second;
}

}  // namespace attn2d
