#pragma once

#include <string>
#include <vector>

#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// Hosts are in the order of the file.
struct Platform {
  RouteTable routes;
  std::vector<double> host_flops_per_s;
};

/// Has SimGrid parse and route a platform, in a child process. Whatever SimGrid makes of a bad one,
/// an abort included, becomes an InputError that names `source`.
Platform read_platform(const std::string& xml, const std::string& source);

}  // namespace attn2d
