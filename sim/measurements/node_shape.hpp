#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "attn2d/topologies/topology.hpp"

namespace attn2d {

/// What `nvidia-smi topo -m` says of a node.
struct NodeShape {
  int gpus = 1;
  Interconnect interconnect = Interconnect::kPcie;
  int nvlinks = 0;  ///< of one GPU, in all
  int gpus_per_switch = 1;
  int gpus_per_socket = 1;
  int nics = 0;  ///< that GPUs would use; 0 if none is listed

  bool operator==(const NodeShape&) const = default;
};

bool is_node_matrix(std::string_view text);

/// Adds a sentence to `warnings` for whatever a NodeShape cannot express. Throws InputError.
NodeShape parse_node_matrix(std::string_view text, const std::string& file_name,
                            std::vector<std::string>& warnings);

}  // namespace attn2d
