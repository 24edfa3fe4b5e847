#pragma once

#include <cstdint>
#include <string_view>

namespace attn2d::recurrent {

/// A head has a state S of key_dim x value_dim. Token t does S = A S + b k v^T and reads S^T q.
/// The rule says what A is.
enum class Rule : std::uint8_t {
  kNone,    ///< no state: the layer is a short convolution alone
  kMamba2,  ///< a I
  kDelta,   ///< a (I - b k k^T), the gated delta rule
  kKda,     ///< (I - b k k^T) diag(a)
};

struct Shape {
  Rule rule = Rule::kNone;
  int heads = 0;      ///< of values, and so of states
  int key_heads = 0;  ///< of queries and keys; Mamba-2's groups
  int key_dim = 0;    ///< Mamba-2's state size
  int value_dim = 0;
  int conv_width = 1;  ///< the tokens that one output of the causal convolution spans
  int conv_channels = 0;
  int hidden = 0;  ///< the width of the layer's input and output. 0: tokens are never regrouped

  bool operator==(const Shape&) const = default;
};

/// How the ranks share a document's scan. Either way an all-to-all gives each rank some heads.
enum class Way : std::uint8_t {
  kSummaries,  ///< of each run's summary. The rank folds them, and sends the states back
  kHeads,      ///< of each token. The rank scans them, and sends the outputs back
};

const char* name_of(Way way);
/// Both throw InputError, with the nearest match, for an unknown name.
Way parse_way(std::string_view name);
Rule parse_rule(std::string_view name);

/// Throws InputError for a shape that no layer has.
void validate(const Shape& shape);

}  // namespace attn2d::recurrent
