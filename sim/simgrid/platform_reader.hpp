#pragma once

#include <string>

#include "attn2d/sim/engine/simgrid_client.hpp"

namespace attn2d {

/// Has SimGrid parse and route a platform. That uses up the process, and a bad one may abort it.
Platform read_platform(const std::string& xml);

}  // namespace attn2d
