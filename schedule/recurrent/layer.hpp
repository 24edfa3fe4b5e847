#pragma once

#include <cstdint>
#include <vector>

#include "attn2d/schedule/recurrent/layout.hpp"
#include "attn2d/schedule/recurrent/shape.hpp"

// A recurrent layer, split on the token layout of the model's attention.
//
// A run is an affine map of the state, S_out = M S_in + E, and (M, E) is its summary; M is 0 for a
// document's first run. Folding summaries in order gives the state at each cut. Whatever the way, a
// document that lies on one rank is scanned there, and sends nothing.
namespace attn2d::recurrent {

/// The forward pass's transfers, in order. The backward pass runs them from last to first, each
/// with its sends and receives swapped, and adds up the gradients that reach one place.
enum class Stage : std::uint8_t {
  kRegroup,    ///< the layer's input, to where `regrouped` puts it
  kHalos,      ///< the convolution's inputs round the start of each run
  kToHeads,    ///< a summary for each cut, or the scan's inputs for each token
  kFromHeads,  ///< a state for each cut, or the scan's outputs for each token
  kUngroup,    ///< the layer's output, back to the attention's layout
};
const char* name_of(Stage stage);

struct Message {
  int peer = 0;  ///< the rank itself for what stays
  Shard piece;
};

/// Makes the array `to` from pieces of the ranks' arrays `from`. Where heads play no part there is
/// one. Messages ascend by peer, and none is empty.
struct Move {
  Stage stage = Stage::kRegroup;
  Shard from, to;
  std::vector<Message> sends, receives;
};

/// What one rank does.
struct RankSchedule {
  TokenSet tokens;  ///< once they are regrouped
  std::vector<Run> runs;
  std::vector<Move> moves;  ///< every rank has the same stages

  /// Null if the layer has no such stage.
  const Move* move(Stage stage) const;
};

/// A rank convolves its rows as they lie, which is wrong for the first conv_width - 1 of each run.
/// It does those again in windows, laid end to end, that hold them and as many tokens before.
struct Windows {
  /// Each row's row in the halos' array. One past its last stands for zeros.
  std::vector<std::int64_t> sources;
  std::vector<std::int64_t> results;  ///< the rows whose outputs are wanted
  std::vector<std::int64_t> targets;  ///< the rank's rows that they replace
};
Windows windows_of(const RankSchedule& own, const Shape& shape);

/// The arithmetic of one rank's forward pass, over the whole batch.
struct Work {
  std::int64_t scanned = 0;  ///< tokens x heads
  /// Those of them whose run starts from a state that comes later. The delta rules scan these with
  /// key_dim more columns of values, and all rules add the state's share with one product.
  std::int64_t continued = 0;
  std::int64_t folded = 0;  ///< summaries x heads
  int scan_calls = 0;
};

class Layer {
 public:
  /// Throws InputError for a bad shape.
  Layer(const Shape& shape, Layout layout, Way way);

  const Shape& shape() const { return shape_; }
  const Layout& layout() const { return layout_; }
  Way way() const { return way_; }

  RankSchedule schedule(int rank) const;
  Work work(int rank) const;

  /// Summaries, states and the gates a and b are fp32; the rest has the layout's type.
  std::int64_t bytes(Stage stage, const Shard& piece) const;
  /// What a rank hands its transport in one pass.
  std::int64_t sent_bytes(int rank, Pass pass) const;

 private:
  /// What each rank has before a stage, and after it.
  struct Placement {
    Stage stage;
    std::vector<Shard> from, to;
  };
  void place_halos(const std::vector<std::vector<Run>>& runs);
  void place_scan(const std::vector<std::vector<Run>>& runs);

  Shape shape_;
  Layout layout_;
  Way way_;
  std::vector<TokenSet> shards_;
  std::vector<Placement> placements_;
};

/// The layer's transfers alone, for the counters and the simulator's engines: one Exchange a stage,
/// on the compute stream. `like` gives the ranks, their nodes, and whether it trains.
Schedule transfers_of(const Layer& layer, const Workload& like);

}  // namespace attn2d::recurrent
