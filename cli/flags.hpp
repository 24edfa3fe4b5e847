#pragma once

#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <utility>
#include <vector>

namespace attn2d {

/// Takes one value from the command line. An InputError thrown here gets the flag's name in front.
using FlagReader = std::function<void(const std::string& value)>;

struct Flag {
  std::string name;         ///< as in "--seq"; without dashes for positional arguments
  std::string placeholder;  ///< as in "N"; empty for a switch
  std::string help;
  std::string section;
  FlagReader read;  ///< called for each use, in order, so the last use of a single value wins
  bool required = false;
};

/// parse_count, within bounds.
std::int64_t parse_count_within(const std::string& text, std::int64_t least, std::int64_t most);

/// The flags of one command. Targets must outlive parsing, and keep their value where a flag is
/// left out. A flag that is declared again replaces the earlier one.
class Flags {
 public:
  /// The heading in --help of the flags that follow.
  void section(std::string title) { section_ = std::move(title); }

  Flag& value(std::string name, std::string placeholder, std::string help, FlagReader read);
  /// Reads each item of a list with commas.
  Flag& list(std::string name, const std::string& placeholder, std::string help, FlagReader read);
  Flag& text(std::string name, std::string placeholder, std::string help, std::string& target);
  Flag& toggle(std::string name, std::string help, bool& target);
  /// Every argument that belongs to no flag.
  Flag& positionals(std::string name, std::string help, std::vector<std::string>& target);

  /// `target` is an integer or an optional one.
  template <typename Target>
  Flag& count(const std::string& name, const std::string& help, Target& target, std::int64_t least,
              std::int64_t most) {
    return value(name, "N", help, [=, &target](const std::string& given) {
      target = parse_count_within(given, least, most);
    });
  }

  /// One of `choices`, in either case.
  template <typename Target>
  Flag& choice(const std::string& name, const std::string& help, Target& target,
               const std::vector<std::pair<std::string, Target>>& choices) {
    std::vector<std::string> names;
    names.reserve(choices.size());
    for (const auto& entry : choices) names.push_back(entry.first);
    return one_of(name, help, names,
                  [choices, &target](std::size_t index) { target = choices[index].second; });
  }

  void remove(const std::string& name);
  const std::vector<Flag>& all() const { return flags_; }

 private:
  Flag& one_of(std::string name, std::string help, const std::vector<std::string>& names,
               std::function<void(std::size_t index)> choose);

  std::vector<Flag> flags_;
  std::string section_ = "Options";
};

}  // namespace attn2d
