#pragma once

#include <string>
#include <string_view>
#include <utility>
#include <vector>

namespace attn2d {

/// A pair written RxC.
struct GridShape {
  int rows = 1;
  int columns = 1;

  int size() const { return rows * columns; }
};
std::string to_string(GridShape shape);

/// The `option=value` pairs of a spec, in the order in which they were set.
class Options {
 public:
  Options() = default;
  Options(std::initializer_list<std::pair<std::string, std::string>> entries) : entries_(entries) {}

  bool has(std::string_view name) const;
  void set(const std::string& name, const std::string& value);
  void set_default(const std::string& name, const std::string& value);

  // The option must be set. A value of the wrong form is an InputError.
  const std::string& text(std::string_view name) const;
  int count(std::string_view name) const;
  GridShape shape(std::string_view name) const;
  bool is(std::string_view name, std::string_view value) const { return text(name) == value; }

 private:
  std::vector<std::pair<std::string, std::string>> entries_;
};

}  // namespace attn2d
