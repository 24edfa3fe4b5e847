#pragma once

#include <cstdint>
#include <optional>
#include <string>

#include "attn2d/cli/workload_flags.hpp"
#include "attn2d/sim/commands/command_list.hpp"
#include "attn2d/sim/packs/packs.hpp"

namespace attn2d {

/// The flags that describe a data set, as typed.
struct PackFlags {
  std::optional<std::string> packs, lengths, column;
  std::optional<int> samples;
  std::optional<std::uint64_t> seed;
};

void declare_pack_flags(Flags& flags, PackFlags& target);

/// Reads or draws the packs; null where no flag asks for any. Throws InputError.
Packs choose_packs(const PackFlags& flags, const WorkloadFlags& workload, std::int64_t default_seq,
                   const GivenFiles& files);

}  // namespace attn2d
