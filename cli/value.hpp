#pragma once

#include <concepts>
#include <cstdint>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

namespace attn2d {

struct Field;
struct Value;

/// Named values, in the order in which they were first set.
class Record {
 public:
  // Defined where Field is complete, which Clang insists on.
  Record();
  Record(const Record& other);
  Record(Record&& other) noexcept;
  Record& operator=(const Record& other);
  Record& operator=(Record&& other) noexcept;
  ~Record();

  Record& set(std::string_view name, Value value);
  /// Sets each of the other's fields.
  Record& set_all(const Record& other);
  /// Null where there is no such field.
  const Value* find(std::string_view name) const;
  const std::vector<Field>& fields() const { return fields_; }

 private:
  std::vector<Field> fields_;
};

/// What JSON can hold. It spares commands the compile time of a JSON library.
struct Value {
  using List = std::vector<Value>;

  Value() = default;  ///< null
  Value(bool truth) : held(truth) {}
  Value(std::integral auto number) : held(static_cast<std::int64_t>(number)) {}
  Value(double number) : held(number) {}
  Value(const char* text) : held(std::string(text)) {}
  Value(std::string text) : held(std::move(text)) {}
  Value(Record record) : held(std::move(record)) {}
  template <typename Item>
  Value(const std::vector<Item>& items) : held(List(items.begin(), items.end())) {}

  std::variant<std::monostate, bool, std::int64_t, double, std::string, List, Record> held;
};

struct Field {
  std::string name;
  Value value;
};

/// On one line, or indented. Always valid: text is made UTF-8, and NaN and infinity become null.
std::string to_json(const Value& value, bool indented = false);

}  // namespace attn2d
