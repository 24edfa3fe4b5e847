#include "attn2d/schedule/counters.hpp"
#include "attn2d/schedule/registry.hpp"
#include "fuzz.hpp"

/// Any spec that is accepted must build a program, and resolve to a spec that resolves to itself.
void attn2d::fuzz_one(std::string_view input) {
  const Workload workload{.seq = 50, .heads = 6, .kv_heads = 3, .ranks = 12, .ranks_per_node = 4};
  const Schedule schedule = make_schedule(input, workload);
  require(count_program(schedule.program(5), workload).sent_bytes >= 0);
  require(make_schedule(schedule.spec, workload).spec == schedule.spec);
}
