#include "attn2d/cli/help.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/cli/table.hpp"

namespace attn2d {
namespace {

std::string help_entry(const std::string& term, const std::string& meaning) {
  constexpr std::size_t kTermWidth = 30;
  const std::string lead = fmt::format("  {:<{}} ", term, kTermWidth);
  if (term.size() <= kTermWidth) return paragraph(meaning, lead);
  return fmt::format("  {}\n{}", term, paragraph(meaning, std::string(kTermWidth + 3, ' ')));
}

std::string usage_of(const Flag& flag) {
  return fmt::format("{}{}{}", flag.name, flag.name.starts_with('-') ? " " : "", flag.placeholder);
}

std::string flag_sections(const std::vector<Flag>& flags) {
  std::string text;
  std::vector<std::string> done;
  for (const Flag& first : flags) {
    if (std::find(done.begin(), done.end(), first.section) != done.end()) continue;
    done.push_back(first.section);
    text += fmt::format("\n{}:\n", first.section);
    for (const Flag& flag : flags) {
      if (flag.section == first.section) text += help_entry(usage_of(flag), flag.help);
    }
  }
  return text;
}

}  // namespace

std::string help_text(const std::string& invocation, const Command& command,
                      std::span<const Command> subcommands) {
  std::string text = fmt::format("{}\nUsage: {}", paragraph(command.summary), invocation);
  for (const Flag& flag : command.flags.all()) {
    if (flag.required) text += fmt::format(" {}", usage_of(flag));
  }
  text += " [FLAGS]\n";
  if (!subcommands.empty()) {
    text += fmt::format("       {} COMMAND [FLAGS]\n\nCommands, each with its own --help:\n",
                        invocation);
  }
  for (const Command& subcommand : subcommands) {
    text += help_entry(subcommand.name, subcommand.summary);
  }
  text += flag_sections(command.flags.all());
  text += "\n";
  text += help_entry("-h, --help, --version", "Print this text, or the version");
  if (!command.examples.empty()) text += "\nExamples:\n";
  for (const std::string& example : command.examples) text += fmt::format("  {}\n", example);
  return text + "\nExit status: 0 done, 1 a check or a run failed, 2 bad input.\n";
}

}  // namespace attn2d
