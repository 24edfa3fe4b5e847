#pragma once

#include <nanobind/nanobind.h>

namespace attn2d::recurrent {

void bind(nanobind::module_& core);

}  // namespace attn2d::recurrent
