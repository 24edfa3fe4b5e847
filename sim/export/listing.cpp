#include "attn2d/sim/export/listing.hpp"

#include <fmt/core.h>

#include "attn2d/schedule/program/ordering.hpp"
#include "attn2d/support/errors.hpp"
#include "attn2d/support/text.hpp"
#include "attn2d/support/units.hpp"

namespace attn2d {
namespace {

std::string waits_remark(const Waits& waits) {
  std::vector<std::string> numbers;
  for (const int index : waits) {
    if (index != kNoOperation) numbers.push_back(std::to_string(index));
  }
  return numbers.empty() ? "" : fmt::format("after {}: ", join(numbers, ", "));
}

}  // namespace

void append_listing(const Schedule& schedule, int rank, std::vector<std::string>& lines) {
  const Program program = schedule.program(rank);
  for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
    const Operations operations = unroll(program, pass);
    if (operations.empty()) continue;
    if (lines.size() + operations.size() > kMaxListingLines) {
      throw InputError(fmt::format("the listing is past the limit of {} lines; print fewer ranks",
                                   format_grouped(kMaxListingLines)));
    }
    lines.push_back(
        fmt::format("rank {}, {}", rank, pass == Pass::kForward ? "forward" : "backward"));
    StreamOrder order(program.slot_count);
    for (std::size_t index = 0; index < operations.size(); ++index) {
      const Operation& operation = operations[index];
      lines.push_back(fmt::format("{:5}  {:<13}  {}{}", index, name_of(operation.stream),
                                  waits_remark(order.add(operation)), to_string(operation)));
    }
  }
}

}  // namespace attn2d
