#include "attn2d/schedule/recurrent/verifier.hpp"

#include <fmt/core.h>

#include <algorithm>
#include <map>
#include <string>

namespace attn2d::recurrent {
namespace {

bool same(const Shard& left, const Shard& right) {
  return left.heads == right.heads && left.tokens == right.tokens;
}

bool holds(const TokenSet& tokens, const TokenSet& part) {
  return common_tokens(tokens, part).size() == part.size();
}

bool holds(const Shard& shard, const Shard& part) {
  return common_heads(shard.heads, part.heads) == part.heads && holds(shard.tokens, part.tokens);
}

void require(bool condition, int rank, const std::string& fault) {
  if (!condition) throw VerificationError(fmt::format("rank {}: {}", rank, fault));
}

/// Whether the pieces, which all lie in `whole`, cover each of its tokens and heads once.
bool tile(const std::vector<Message>& messages, const Shard& whole) {
  std::int64_t covered = 0;
  for (auto one = messages.begin(); one != messages.end(); ++one) {
    covered += one->piece.tokens.size() * one->piece.heads.size();
    for (auto other = messages.begin(); other != one; ++other) {
      if (common_heads(one->piece.heads, other->piece.heads).size() > 0 &&
          !common_tokens(one->piece.tokens, other->piece.tokens).empty()) {
        return false;
      }
    }
  }
  return covered == whole.tokens.size() * whole.heads.size();
}

bool lists(const std::vector<Message>& messages, int peer, const Shard& piece) {
  return std::ranges::count(messages, peer, &Message::peer) == 1 &&
         same(std::ranges::find(messages, peer, &Message::peer)->piece, piece);
}

class Verifier {
 public:
  Verifier(const Layer& layer, const std::vector<RankSchedule>& ranks)
      : shape_(layer.shape()), layout_(layer.layout()), way_(layer.way()), ranks_(ranks) {}

  void run() {
    for (int rank = 0; rank < layout_.ranks(); ++rank) {
      require(std::ranges::equal(ranks_.at(rank).moves, ranks_[0].moves, {}, &Move::stage,
                                 &Move::stage),
              rank, "its stages are not rank 0's");
      check_runs(rank);
    }
    std::int64_t end = 0;
    for (const auto& [begin, run] : runs_) {
      require(begin == end, 0, fmt::format("token {} is in no run, or in two", end));
      end = run.positions.end;
    }
    require(end == layout_.document_ends.back(), 0, fmt::format("token {} is in no run", end));
    for (int rank = 0; rank < layout_.ranks(); ++rank) {
      for (const Move& move : ranks_[rank].moves) check_messages(rank, move);
      check_regrouping(rank);
      if (shape_.conv_width > 1) check_halos(rank);
      if (shape_.rule != Rule::kNone) check_scan(rank);
    }
  }

 private:
  void check_runs(int rank) {
    TokenSet covered;
    for (const Run& run : ranks_[rank].runs) {
      const auto [begin, end] = run.positions;
      const Interval document = layout_.document_of(begin);
      require(begin >= covered.span().end && begin < end && end <= document.end &&
                  run.document.begin == document.begin && run.document.end == document.end &&
                  runs_.emplace(begin, run).second,
              rank, fmt::format("the run at {} is out of order, or not of one document", begin));
      covered.extend(run.positions);
    }
    require(covered == ranks_[rank].tokens, rank, "its runs are not its tokens");
  }

  void check_messages(int rank, const Move& move) const {
    const auto fault = [&](const char* what, int peer) {
      return fmt::format("{}: {} rank {}", name_of(move.stage), what, peer);
    };
    for (const auto& [peer, piece] : move.sends) {
      require(holds(move.from, piece), rank, fault("it does not have what it sends to", peer));
      require(lists(ranks_.at(peer).move(move.stage)->receives, rank, piece), rank,
              fault("no receive meets its send to", peer));
    }
    for (const auto& [peer, piece] : move.receives) {
      require(holds(move.to, piece), rank, fault("it has no place for what comes from", peer));
      require(lists(ranks_.at(peer).move(move.stage)->sends, rank, piece), rank,
              fault("no send meets its receive from", peer));
    }
    require(tile(move.receives, move.to), rank, fault("not all comes once to", rank));
  }

  void check_regrouping(int rank) const {
    const RankSchedule& own = ranks_[rank];
    const Move* there = own.move(Stage::kRegroup);
    const Move* back = own.move(Stage::kUngroup);
    const TokenSet& home = layout_.shards[rank];
    require(
        there ? there->from.tokens == home && there->to.tokens == own.tokens : own.tokens == home,
        rank, "it works on tokens that it never gets");
    require(back ? back->from.tokens == own.tokens && back->to.tokens == home : own.tokens == home,
            rank, "its outputs do not end where its inputs began");
  }

  void check_halos(int rank) const {
    const Move* halos = ranks_[rank].move(Stage::kHalos);
    require(halos != nullptr && halos->from.tokens == ranks_[rank].tokens, rank,
            "halos do not come from its tokens");
    const int reach = shape_.conv_width - 1;
    for (const auto& [positions, document] : ranks_[rank].runs) {
      const Interval window{std::max(positions.begin - reach, document.begin),
                            std::min(positions.begin + reach, positions.end)};
      require(holds(halos->to.tokens, TokenSet::range(window)), rank,
              fmt::format("the halo of the run at {} lacks a token", positions.begin));
    }
  }

  void check_scan(int rank) const {
    Shard given{{}, {0, shape_.heads}};
    Shard taken = given;
    for (const Run& run : ranks_[rank].runs) {
      if (run.is_whole()) continue;
      const auto [begin, end] = run.positions;
      const bool by_heads = way_ == Way::kHeads;
      if (by_heads || run.is_continued()) {
        given.tokens.extend(Interval{by_heads ? begin : end - 1, end});
      }
      if (by_heads || run.continues()) {
        taken.tokens.extend(by_heads ? run.positions : Interval{begin - 1, begin});
      }
    }
    const Move* there = ranks_[rank].move(Stage::kToHeads);
    const Move* back = ranks_[rank].move(Stage::kFromHeads);
    if (there == nullptr || back == nullptr) {
      require(given.tokens.empty() && taken.tokens.empty(), rank, "no state crosses its cuts");
      return;
    }
    require(same(there->from, given) && same(back->to, taken), rank,
            "what it gives to the heads, or takes back, is not of its runs");
    require(same(there->to, back->from), rank, "it gives back other heads than it was given");
    if (way_ == Way::kSummaries) return check_fold(rank, there->to.tokens);
    for (const Run& run : layout_.runs_of(there->to.tokens)) {
      require(run.is_whole(), rank,
              fmt::format("it scans only a part of the document at {}", run.document.begin));
    }
  }

  /// A summary or a state stands for the interval of tokens that went into it, and a gradient for
  /// those whose outputs did. Two intervals join only where they meet, so order is proved too.
  void check_fold(int rank, const TokenSet& cuts) const {
    std::vector<std::int32_t> marks = cuts.positions();
    const auto before = [&](std::int32_t cut) { return std::prev(runs_.upper_bound(cut))->second; };
    Interval state;
    for (const std::int32_t cut : marks) {
      const Run run = before(cut);
      require(!run.continues() || state.end == run.positions.begin, rank,
              fmt::format("the state after token {} skips a run", cut));
      state = {run.continues() ? state.begin : run.positions.begin, run.positions.end};
      require(state.begin == run.document.begin && state.end == cut + 1 && run.is_continued(), rank,
              fmt::format("the state after token {} is not its document's so far", cut));
    }
    Interval gradient;
    std::ranges::reverse(marks);
    for (const std::int32_t cut : marks) {
      const Run& run = runs_.at(cut + 1);
      require(!run.is_continued() || gradient.begin == run.positions.end, rank,
              fmt::format("the gradient of the state after token {} skips a run", cut));
      gradient = {run.positions.begin, run.is_continued() ? gradient.end : run.positions.end};
    }
  }

  const Shape& shape_;
  const Layout& layout_;
  Way way_;
  const std::vector<RankSchedule>& ranks_;
  std::map<std::int64_t, Run> runs_;  ///< of all ranks, by their first token
};

}  // namespace

void verify(const Layer& layer, const std::vector<RankSchedule>& ranks) {
  Verifier(layer, ranks).run();
}

void verify(const Layer& layer) {
  std::vector<RankSchedule> ranks;
  ranks.reserve(layer.layout().ranks());
  for (int rank = 0; rank < layer.layout().ranks(); ++rank) ranks.push_back(layer.schedule(rank));
  verify(layer, ranks);
}

}  // namespace attn2d::recurrent
