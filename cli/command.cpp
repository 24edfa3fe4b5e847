#include "attn2d/cli/command.hpp"

#include <fmt/core.h>

#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>
#include <algorithm>
#include <csignal>
#include <cstdio>
#include <map>
#include <optional>

#include "attn2d/cli/console.hpp"
#include "attn2d/cli/help.hpp"
#include "attn2d/cli/spellings.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/interrupts.hpp"
#include "attn2d/support/names.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/warnings.hpp"

namespace attn2d {
namespace {

using Words = std::vector<std::string>;

bool has_word(const Words& words, std::string_view word) {
  return std::find(words.begin(), words.end(), word) != words.end();
}

/// Takes the subcommand's name, if there is one, off the front of `words`.
const Command& choose_command(const std::vector<Command>& commands, Words& words) {
  if (words.empty() || words.front().starts_with('-')) return commands.front();
  Words names;
  for (auto command = commands.begin() + 1; command != commands.end(); ++command) {
    if (command->name == words.front()) {
      words.erase(words.begin());
      return *command;
    }
    names.push_back(command->name);
  }
  names.emplace_back("help");
  throw InputError(unknown_name_message("command", words.front(), names));
}

/// The command that the user chose, among those of a program.
struct Invocation {
  const std::vector<Command>& commands;
  const Command& command;

  std::string words_for(const Command& any) const {
    return &any == &commands.front() ? any.name
                                     : fmt::format("{} {}", commands.front().name, any.name);
  }
  std::string example() const {
    return command.examples.empty() ? words_for(command) + " --help" : command.examples.front();
  }
  [[noreturn]] void refuse(std::string_view problem) const {
    throw InputError(fmt::format("{}; see {} --help", problem, words_for(command)));
  }
};

Words flag_names(const Command& command) {
  Words names = {"--help", "--version"};
  for (const Flag& flag : command.flags.all()) names.push_back(flag.name);
  return names;
}

std::string flag_in(const std::string& word) { return word.substr(0, word.find('=')); }

/// Other frameworks' names of flags become ours. Some have both --cp and --sp, whose product is
/// meant, so two names for one flag are refused unless their values agree.
Words with_usual_flags(Words words, const Invocation& invocation) {
  struct Use {
    std::string typed, value;
  };
  const Words names = flag_names(invocation.command);
  std::map<std::string, Use> uses;
  for (std::size_t i = 0; i < words.size() && words[i] != "--"; ++i) {
    if (!words[i].starts_with("--")) continue;
    Use use{flag_in(words[i]), i + 1 < words.size() ? words[i + 1] : ""};
    words[i] = usual_flag(words[i], names);
    const std::string name = flag_in(words[i]);
    if (name != words[i]) use.value = words[i].substr(name.size() + 1);
    const Use& first = uses.try_emplace(name, use).first->second;
    if (first.typed != use.typed && first.value != use.value) {
      invocation.refuse(fmt::format("{} and {} both set {}, so keep one", quote(first.typed),
                                    quote(use.typed), name));
    }
  }
  return words;
}

[[noreturn]] void refuse_flag(const std::string& word, const Invocation& invocation) {
  const std::string name = flag_in(word);
  Words takers;
  for (const Command& other : invocation.commands) {
    const Words names = flag_names(other);
    if (has_word(names, flag_in(usual_flag(word, names))))
      takers.push_back(invocation.words_for(other));
  }
  if (!takers.empty()) {
    invocation.refuse(fmt::format("{} is a flag only of {}", name, join(takers, " and ")));
  }
  if (const std::optional<std::string> advice = advice_for_flag(name)) {
    invocation.refuse(fmt::format("unknown flag {}; {}", quote(name), *advice));
  }
  const std::string hint = hint_for(name, flag_names(invocation.command));
  throw InputError(fmt::format("unknown flag {}{} See {} --help", quote(name),
                               hint.empty() ? "." : hint,
                               invocation.words_for(invocation.command)));
}

void read_flag(const Flag& flag, const Words& values, const Invocation& invocation) {
  for (const std::string& value : values) {
    if (flag.placeholder.empty() && value != "true") {
      throw InputError(fmt::format("{} takes no value; give it alone or leave it out", flag.name));
    }
    if (trim(value).empty() || value.starts_with("--")) {
      invocation.refuse(flag.name + " needs a value");
    }
    try {
      flag.read(usual_value(flag, value));
    } catch (const InputError& error) {
      throw InputError(fmt::format("{}: {}", flag.name, error.what()));
    }
  }
}

CLI::Option* add_to_parser(CLI::App& parser, const Flag& flag) {
  if (flag.placeholder.empty()) return parser.add_flag(flag.name);
  CLI::Option* option = parser.add_option(flag.name)->take_all()->type_name(flag.placeholder);
  return flag.name.starts_with('-') ? option : option->expected(0, -1)->allow_extra_args();
}

void parse_flags(const Words& words, const Invocation& invocation) {
  const std::vector<Flag>& flags = invocation.command.flags.all();
  CLI::App parser;
  parser.allow_extras()->set_help_flag();
  std::vector<const CLI::Option*> options;
  options.reserve(flags.size());
  for (const Flag& flag : flags) options.push_back(add_to_parser(parser, flag));
  try {
    parser.parse(Words(words.rbegin(), words.rend()));
  } catch (const CLI::ArgumentMismatch&) {
    // Anywhere but at the end, a flag takes the next word for its value.
    invocation.refuse(words.back() + " needs a value");
  } catch (const CLI::Error& error) {
    invocation.refuse(error.what());
  }
  // A flag that lacks its value takes the next flag for it, so stray words are the lesser clue.
  Words strays = parser.remaining();
  std::erase(strays, "--");
  for (const std::string& word : strays) {
    if (word.starts_with('-')) refuse_flag(word, invocation);
  }
  for (std::size_t i = 0; i < flags.size(); ++i) {
    read_flag(flags[i], options[i]->results(), invocation);
  }
  if (!strays.empty()) {
    invocation.refuse(quote(strays.front()) +
                      " follows no flag: a command comes first, and a list takes commas");
  }
  for (std::size_t i = 0; i < flags.size(); ++i) {
    if (!flags[i].required || options[i]->count() > 0) continue;
    throw InputError(fmt::format("{} is required, as in: {}", flags[i].name, invocation.example()));
  }
}

}  // namespace

void dispatch(const std::vector<Command>& commands, int argc, const char* const* argv) {
  Words words(argv + std::min(argc, 1), argv + argc);
  if (!words.empty() && words.front() == "help") {
    words.erase(words.begin());
    words.emplace_back("--help");
  }
  const std::string& program = commands.front().name;
  const Command& command = choose_command(commands, words);
  const bool main_job = &command == &commands.front();
  const Invocation invocation{commands, command};
  if (has_word(words, "--help") || has_word(words, "-h")) {
    print_output(help_text(invocation.words_for(command), command,
                           std::span(commands).subspan(main_job ? 1 : commands.size())));
  } else if (has_word(words, "--version")) {
    print_output(fmt::format("{} {}\n", program, ATTN2D_VERSION));
  } else {
    const HeldWarnings for_the_report;
    parse_flags(with_usual_flags(words, invocation), invocation);
    command.run();
  }
}

int exit_status_of(std::string_view program, const std::function<void()>& body) {
  // A failed write then returns an error, and drafts of output files are cleaned up.
  std::signal(SIGPIPE, SIG_IGN);
  std::signal(SIGXFSZ, SIG_IGN);
  handle_interrupts();
  const auto fail = [&](int status, std::string_view message) {
    print_note(fmt::format("{}: {}", program, message));
    return status;
  };
  try {
    body();
    return 0;
  } catch (const OutputClosed&) {
    return 1;
  } catch (const InputError& error) {
    return fail(2, error.what());
  } catch (const std::bad_alloc&) {
    return fail(2, "out of memory; try fewer ranks, tokens or heads");
  } catch (const std::exception& error) {
    return fail(1, error.what());
  }
}

}  // namespace attn2d
