#include "attn2d/cli/value.hpp"

#include <nlohmann/json.hpp>

#include "attn2d/schedule/program/operation.hpp"
#include "attn2d/support/text.hpp"

namespace attn2d {
namespace {

using OrderedJson = nlohmann::ordered_json;

OrderedJson json_of(const Value& value) {
  return std::visit(
      Overloaded{[](std::monostate) { return OrderedJson(); },
                 [](const std::string& text) { return OrderedJson(to_valid_utf8(text)); },
                 [](const Value::List& items) {
                   OrderedJson list = OrderedJson::array();
                   for (const Value& item : items) list.push_back(json_of(item));
                   return list;
                 },
                 [](const Record& record) {
                   OrderedJson object = OrderedJson::object();
                   for (const Field& field : record.fields()) {
                     object[to_valid_utf8(field.name)] = json_of(field.value);
                   }
                   return object;
                 },
                 [](auto scalar) { return OrderedJson(scalar); }},
      value.held);
}

}  // namespace

Record::Record() = default;
Record::Record(const Record& other) = default;
Record::Record(Record&& other) noexcept = default;
Record& Record::operator=(const Record& other) = default;
Record& Record::operator=(Record&& other) noexcept = default;
Record::~Record() = default;

Record& Record::set(std::string_view name, Value value) {
  for (Field& field : fields_) {
    if (field.name != name) continue;
    field.value = std::move(value);
    return *this;
  }
  fields_.push_back({std::string(name), std::move(value)});
  return *this;
}

Record& Record::set_all(const Record& other) {
  for (const Field& field : other.fields_) set(field.name, field.value);
  return *this;
}

const Value* Record::find(std::string_view name) const {
  for (const Field& field : fields_) {
    if (field.name == name) return &field.value;
  }
  return nullptr;
}

std::string to_json(const Value& value, bool indented) {
  return json_of(value).dump(indented ? 2 : -1);
}

}  // namespace attn2d
