#include "attn2d/cli/flags.hpp"

#include <fmt/core.h>

#include "attn2d/support/errors.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {

std::int64_t parse_count_within(const std::string& text, std::int64_t least, std::int64_t most) {
  const std::int64_t count = parse_count(text);
  if (count < least) {
    throw InputError(fmt::format("{} is too small; it must be at least {}", quote(text), least));
  }
  if (count > most) {
    throw InputError(fmt::format("{} is past the limit of {}", quote(text), format_grouped(most)));
  }
  return count;
}

Flag& Flags::value(std::string name, std::string placeholder, std::string help, FlagReader read) {
  Flag flag{std::move(name), std::move(placeholder), std::move(help), section_, std::move(read)};
  for (Flag& earlier : flags_) {
    if (earlier.name != flag.name) continue;
    flag.section = earlier.section;
    return earlier = std::move(flag);
  }
  return flags_.emplace_back(std::move(flag));
}

Flag& Flags::list(std::string name, const std::string& placeholder, std::string help,
                  FlagReader read) {
  return value(std::move(name), placeholder + ",...", std::move(help),
               [read = std::move(read)](const std::string& given) {
                 for (const std::string& item : parse_list(given)) read(item);
               });
}

Flag& Flags::text(std::string name, std::string placeholder, std::string help,
                  std::string& target) {
  return value(std::move(name), std::move(placeholder), std::move(help),
               [&target](const std::string& given) { target = given; });
}

Flag& Flags::toggle(std::string name, std::string help, bool& target) {
  return value(std::move(name), "", std::move(help),
               [&target](const std::string&) { target = true; });
}

Flag& Flags::positionals(std::string name, std::string help, std::vector<std::string>& target) {
  return value(std::move(name), "...", std::move(help),
               [&target](const std::string& given) { target.push_back(given); });
}

Flag& Flags::one_of(std::string name, std::string help, const std::vector<std::string>& names,
                    std::function<void(std::size_t)> choose) {
  return value(std::move(name), join(names, "|"), std::move(help),
               [names, choose = std::move(choose)](const std::string& given) {
                 const std::optional<std::size_t> found = find_name(given, names);
                 if (!found) throw InputError(unknown_name_message("value", given, names));
                 choose(*found);
               });
}

void Flags::remove(const std::string& name) {
  std::erase_if(flags_, [&](const Flag& flag) { return flag.name == name; });
}

}  // namespace attn2d
