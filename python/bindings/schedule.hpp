#pragma once

#include <nanobind/nanobind.h>

namespace attn2d {

/// Workloads, schedules and their tokens.
void bind_schedules(nanobind::module_& core);
/// Read-only, in the form in which attn2d.torch replays them.
void bind_rank_plans(nanobind::module_& core);
/// The probe, and the tolerance of a check.
void bind_measuring(nanobind::module_& core);

}  // namespace attn2d
