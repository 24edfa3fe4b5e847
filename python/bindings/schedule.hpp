#pragma once

#include <nanobind/nanobind.h>

namespace attn2d {

/// Buffers and operations, read-only.
void bind_operations(nanobind::module_& core);
/// Workloads, schedules, their programs, and the cutting of blocks into calls.
void bind_schedules(nanobind::module_& core);

}  // namespace attn2d
