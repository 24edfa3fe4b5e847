#include <cmath>

#include "attn2d/sim/measurements/nccl_log.hpp"
#include "fuzz.hpp"

void attn2d::fuzz_one(std::string_view input) {
  const NcclLog log = parse_nccl_log(input, "all_gather.log");
  require(!log.runs.empty());
  for (const NcclRun& run : log.runs) {
    require(run.nodes > 0 && run.gpus_per_node() * run.nodes == run.ranks);
    for (const NcclRow& row : run.rows) {
      require(row.bytes > 0 && row.seconds > 0 && std::isfinite(row.seconds));
    }
  }
}
