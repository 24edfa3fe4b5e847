#include "attn2d/support/json.hpp"

#include <fmt/core.h>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/nesting.hpp"

namespace attn2d {

Json with_fields(Json record, const Json& fields) {
  record.update(fields);
  return record;
}

std::string dump_json(const Json& value, bool indented) {
  return value.dump(indented ? 2 : -1, ' ', /*ensure_ascii=*/false, Json::error_handler_t::replace);
}

nlohmann::json parse_json(std::string_view text, std::string_view source) {
  check_nesting(text, Syntax::kJson, source);
  try {
    return nlohmann::json::parse(text, nullptr, /*allow_exceptions=*/true,
                                 /*ignore_comments=*/true);
  } catch (const nlohmann::json::parse_error& error) {
    std::string_view reason = error.what();
    reason.remove_prefix(reason.find("] ") + 2);  // the library's error code
    reason = reason.substr(0, reason.find("; last read"));
    throw InputError(fmt::format("{} is not valid JSON: {}", source, reason));
  } catch (const nlohmann::json::out_of_range&) {
    throw InputError(fmt::format("{} holds a number too large to read", source));
  }
}

}  // namespace attn2d
