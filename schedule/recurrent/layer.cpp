#include "attn2d/schedule/recurrent/layer.hpp"

#include <algorithm>
#include <array>
#include <memory>
#include <utility>

namespace attn2d::recurrent {
namespace {

constexpr HeadRange kOneHead{0, 1};
constexpr std::int64_t kFloatBytes = element_bytes(DataType::kFp32);

std::vector<Shard> with_one_head(const std::vector<TokenSet>& shards) {
  std::vector<Shard> all;
  all.reserve(shards.size());
  for (const TokenSet& tokens : shards) all.push_back({tokens, kOneHead});
  return all;
}

/// With fewer heads than ranks, those that have one are spread over the job, and so over its nodes.
HeadRange head_share(std::int64_t heads, int ranks, int rank) {
  return {static_cast<int>(rank * heads / ranks), static_cast<int>((rank + 1) * heads / ranks)};
}

std::vector<Message> messages_with(const Shard& own, const std::vector<Shard>& others) {
  std::vector<Message> messages;
  for (int peer = 0; peer < std::ssize(others); ++peer) {
    const HeadRange heads = common_heads(own.heads, others[peer].heads);
    if (heads.size() <= 0) continue;
    const TokenSet tokens = common_tokens(own.tokens, others[peer].tokens);
    if (!tokens.empty()) messages.push_back({peer, {tokens, heads}});
  }
  return messages;
}

}  // namespace

const char* name_of(Stage stage) {
  constexpr std::array kNames{"regroup", "halos", "to heads", "from heads", "ungroup"};
  return kNames.at(static_cast<std::size_t>(stage));
}

const Move* RankSchedule::move(Stage stage) const {
  const auto found = std::ranges::find(moves, stage, &Move::stage);
  return found == moves.end() ? nullptr : &*found;
}

Windows windows_of(const RankSchedule& own, const Shape& shape) {
  const Move* halos = own.move(Stage::kHalos);
  if (halos == nullptr) return {};
  const TokenSet& held = halos->to.tokens;
  const int reach = shape.conv_width - 1;
  Windows windows{{held.size()}, {}, {}};  // never empty, which kernels refuse
  for (const auto& [positions, document] : own.runs) {
    const std::int64_t end = std::min(positions.begin + reach, positions.end);
    for (std::int64_t token = positions.begin - reach; token < end; ++token) {
      if (token >= positions.begin) {
        windows.results.push_back(std::ssize(windows.sources));
        windows.targets.push_back(own.tokens.count_below(token));
      }
      windows.sources.push_back(token < document.begin ? held.size() : held.count_below(token));
    }
  }
  return windows;
}

Layer::Layer(const Shape& shape, Layout layout, Way way)
    : shape_(shape), layout_(std::move(layout)), way_(way), shards_(layout_.shards) {
  validate(shape);
  if (shape.hidden > 0) {
    const TokenSet one = TokenSet::range({0, 1});
    std::int64_t bytes_a_cut = (shape.conv_width - 1) * bytes(Stage::kHalos, {one, kOneHead});
    if (way == Way::kSummaries && shape.rule != Rule::kNone) {
      const Shard cut{one, {0, shape.heads}};
      bytes_a_cut += bytes(Stage::kToHeads, cut) + bytes(Stage::kFromHeads, cut);
    }
    shards_ = regrouped(layout_, bytes_a_cut, 2 * bytes(Stage::kRegroup, {one, kOneHead}));
  }
  std::vector<std::vector<Run>> runs;
  runs.reserve(shards_.size());
  for (const TokenSet& tokens : shards_) runs.push_back(layout_.runs_of(tokens));

  const bool regroups = shards_ != layout_.shards;
  const std::vector<Shard> before = with_one_head(layout_.shards);
  const std::vector<Shard> after = with_one_head(shards_);
  if (regroups) placements_.push_back({Stage::kRegroup, before, after});
  if (shape.conv_width > 1) place_halos(runs);
  if (shape.rule != Rule::kNone) place_scan(runs);
  if (regroups) placements_.push_back({Stage::kUngroup, after, before});
}

void Layer::place_halos(const std::vector<std::vector<Run>>& runs) {
  const int reach = shape_.conv_width - 1;
  std::vector<TokenSet> windows(runs.size());
  for (std::size_t rank = 0; rank < runs.size(); ++rank) {
    std::int64_t end = 0;
    for (const Run& run : runs[rank]) {
      const std::int64_t begin = std::max({run.positions.begin - reach, run.document.begin, end});
      end = std::min(run.positions.begin + reach, run.positions.end);
      windows[rank].extend(Interval{begin, end});
    }
  }
  placements_.push_back({Stage::kHalos, with_one_head(shards_), with_one_head(windows)});
}

void Layer::place_scan(const std::vector<std::vector<Run>>& runs) {
  std::vector<TokenSet> given(runs.size());
  std::vector<TokenSet> taken(runs.size());
  for (std::size_t rank = 0; rank < runs.size(); ++rank) {
    for (const Run& run : runs[rank]) {
      const auto [begin, end] = run.positions;
      if (way_ == Way::kSummaries) {
        if (run.is_continued()) given[rank].extend(Interval{end - 1, end});
        if (run.continues()) taken[rank].extend(Interval{begin - 1, begin});
      } else if (!run.is_whole()) {
        given[rank].extend(run.positions);
        taken[rank].extend(run.positions);
      }
    }
  }
  const TokenSet all = TokenSet::union_of(given);
  if (all.empty()) return;
  Placement there{Stage::kToHeads, {}, {}};
  Placement back{Stage::kFromHeads, {}, {}};
  for (int rank = 0; rank < layout_.ranks(); ++rank) {
    there.from.push_back({given[rank], {0, shape_.heads}});
    there.to.push_back({all, head_share(shape_.heads, layout_.ranks(), rank)});
    back.to.push_back({taken[rank], {0, shape_.heads}});
  }
  back.from = there.to;
  placements_.push_back(std::move(there));
  placements_.push_back(std::move(back));
}

RankSchedule Layer::schedule(int rank) const {
  RankSchedule own{shards_.at(rank), layout_.runs_of(shards_.at(rank)), {}};
  for (const auto& [stage, from, to] : placements_) {
    own.moves.push_back({stage, from[rank], to[rank], messages_with(from[rank], to),
                         messages_with(to[rank], from)});
  }
  return own;
}

Work Layer::work(int rank) const {
  Work work;
  if (shape_.rule == Rule::kNone) return work;
  bool has_whole_documents = false;
  for (const Run& run : layout_.runs_of(shards_.at(rank))) {
    has_whole_documents |= run.is_whole();
    if (!run.is_whole() && way_ == Way::kHeads) continue;
    const std::int64_t size = run.size() * layout_.batch * shape_.heads;
    work.scanned += size;
    work.continued += run.continues() ? size : 0;
    work.scan_calls += run.is_whole() ? 0 : 1;
  }
  work.scan_calls += has_whole_documents ? 1 : 0;
  const auto shared = std::ranges::find(placements_, Stage::kToHeads, &Placement::stage);
  if (shared == placements_.end()) return work;
  const Shard& share = shared->to[rank];
  const std::int64_t size = share.tokens.size() * layout_.batch * share.heads.size();
  (way_ == Way::kHeads ? work.scanned : work.folded) += size;
  work.scan_calls += way_ == Way::kHeads && size > 0 ? 1 : 0;
  return work;
}

std::int64_t Layer::bytes(Stage stage, const Shard& piece) const {
  const std::int64_t rows = piece.tokens.size() * layout_.batch;
  const std::int64_t element = element_bytes(layout_.type);
  if (stage == Stage::kHalos) return rows * shape_.conv_channels * element;
  if (stage == Stage::kRegroup || stage == Stage::kUngroup) return rows * shape_.hidden * element;

  const std::int64_t heads = piece.heads.size();
  const std::int64_t key_dim = shape_.key_dim;
  if (way_ == Way::kSummaries) {
    const std::int64_t transition = shape_.rule == Rule::kMamba2 ? 1 : key_dim * key_dim;
    return rows * heads * kFloatBytes *
           (key_dim * shape_.value_dim + (stage == Stage::kToHeads ? transition : 0));
  }
  const std::int64_t values = heads * shape_.value_dim * element;
  if (stage == Stage::kFromHeads) return rows * values;
  const int key_heads = kv_heads_read_by(piece.heads, shape_.heads / shape_.key_heads).size();
  // Mamba-2's b follows from its a.
  const std::int64_t gates =
      (shape_.rule == Rule::kKda ? key_dim : 1) + (shape_.rule == Rule::kMamba2 ? 0 : 1);
  return rows * (2 * key_heads * key_dim * element + values + heads * gates * kFloatBytes);
}

std::int64_t Layer::sent_bytes(int rank, Pass pass) const {
  std::int64_t sent = 0;
  for (const Move& move : schedule(rank).moves) {
    for (const auto& [peer, piece] : pass == Pass::kForward ? move.sends : move.receives) {
      sent += peer == rank ? 0 : bytes(move.stage, piece);
    }
  }
  return sent;
}

Schedule transfers_of(const Layer& layer, const Workload& like) {
  const Workload workload{.seq = layer.layout().document_ends.back(),
                          .type = DataType::kBf16,
                          .training = like.training,
                          .ranks = like.ranks,
                          .ranks_per_node = like.ranks_per_node};
  const auto program_of = [shared = std::make_shared<const Layer>(layer), workload](int rank) {
    Program program{.rank = rank};
    // A message's tensors travel together, so they are one buffer of as many bytes.
    const auto transfers = [&](Stage stage, const std::vector<Message>& messages) {
      std::vector<Transfer> all;
      for (const auto& [peer, piece] : messages) {
        if (peer == rank) continue;
        const std::int64_t row_bytes = shared->bytes(stage, piece) / piece.tokens.size();
        const Buffer buffer{.slot = program.slot_count++,
                            .type = workload.type,
                            .tokens = piece.tokens,
                            .heads = kOneHead,
                            .dim = static_cast<int>(row_bytes / element_bytes(workload.type))};
        all.push_back({peer, program.inputs.emplace_back(buffer)});
      }
      return all;
    };
    const auto once = [](const Exchange& exchange) {
      return Loop{1, [exchange](int, Operations& out) {
                    out.push_back({Stream::kCompute, exchange});
                  }};
    };
    for (const auto& [stage, from, to, sends, receives] : shared->schedule(rank).moves) {
      program.forward.push_back(once({transfers(stage, sends), transfers(stage, receives), {}}));
      if (!workload.training) continue;
      program.backward.push_back(once({transfers(stage, receives), transfers(stage, sends), {}}));
    }
    std::ranges::reverse(program.backward);
    return program;
  };
  return {name_of(layer.way()), workload, program_of};
}

}  // namespace attn2d::recurrent
