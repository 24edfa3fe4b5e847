// Verifies the new algorithm, and simulates it beside Ring.

#include <fmt/core.h>

#include <attn2d/cli/command.hpp>
#include <attn2d/schedule/counters.hpp>
#include <attn2d/schedule/verifier.hpp>
#include <attn2d/sim/engine/simulate.hpp>
#include <attn2d/topologies/reader.hpp>

#include "gather_queries.hpp"

namespace {

void compare_with_ring() {
  attn2d::register_algorithm(gather_queries());
  const attn2d::Topology topology = attn2d::load_topology("ethernet64");
  const attn2d::Workload workload{
      .seq = 32768, .heads = 32, .kv_heads = 32, .head_dim = 128, .v_head_dim = 128, .ranks = 16};

  for (const char* spec : {"gather-queries", "ring-zigzag"}) {
    const attn2d::Schedule schedule = attn2d::make_schedule(spec, workload);
    attn2d::verify(schedule);
    fmt::print("{}: verified, {} bytes sent per rank, {:.3f} s\n", spec,
               attn2d::count_busiest(schedule).sent_bytes,
               attn2d::simulate(schedule, topology).attention_s());
  }
}

}  // namespace

int main() { return attn2d::exit_status_of("study", compare_with_ring); }
