#pragma once

#include <nanobind/nanobind.h>

namespace attn2d {

void bind_simulator(nanobind::module_& core);

}  // namespace attn2d
