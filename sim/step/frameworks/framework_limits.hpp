#pragma once

#include "attn2d/sim/step/layout.hpp"

namespace attn2d {

/// Why the layout's framework cannot train with this setting, as a clause that follows its name;
/// null if it can. The text is static.
const char* framework_objection(const Setting& setting, const Layout& layout);

}  // namespace attn2d
