#include "attn2d/runtime/check/scan.hpp"

#include <fmt/core.h>

#include <cmath>
#include <random>
#include <vector>

#include "attn2d/support/errors.hpp"

namespace attn2d {
namespace {

using recurrent::Rule;
using recurrent::Stage;
using Numbers = std::vector<double>;

/// Some numbers for each token and head.
class ScanArray {
 public:
  explicit ScanArray(const Shard& shard)
      : shard_(shard), entries_(shard.tokens.size() * shard.heads.size()) {}

  const Shard& shard() const { return shard_; }
  Numbers& at(std::int64_t token, int head = 0) {
    return entries_.at(shard_.tokens.count_below(token) * shard_.heads.size() + head -
                       shard_.heads.begin);
  }

 private:
  Shard shard_;
  std::vector<Numbers> entries_;
};
using ScanArrays = std::vector<ScanArray>;  ///< one a rank

/// A token's channels are, for each head: q, k and a (key_dim each), v, and b. A state is key_dim
/// rows; where they are longer than v, the other values are zero.
class PlainScan {
 public:
  explicit PlainScan(const recurrent::Layer& layer)
      : layer_(layer),
        shape_(layer.shape()),
        keys_(shape_.key_dim),
        values_(shape_.value_dim),
        head_channels_(3 * keys_ + values_ + 1) {
    for (int rank = 0; rank < layer.layout().ranks(); ++rank)
      ranks_.push_back(layer.schedule(rank));
    for (int tap = 0; tap < shape_.conv_width; ++tap) weights_.push_back(random_channels());
  }

  double error() {
    const TokenSet all = TokenSet::range({0, layer_.layout().document_ends.back()});
    ScanArray inputs({all, {0, 1}});
    for (const std::int32_t token : all.positions()) inputs.at(token) = random_channels();
    ScanArray expected({all, {0, shape_.heads}});
    for (const recurrent::Run& document : layer_.layout().runs_of(all)) {
      convolve(document, inputs, inputs, expected);
    }
    scan_documents(expected);

    ScanArrays outputs = on_ranks(inputs);
    double squares = 0;
    double squared_errors = 0;
    for (int rank = 0; rank < std::ssize(ranks_); ++rank) {
      for (const std::int32_t token : layer_.layout().shards[rank].positions()) {
        const Numbers truth = joined_heads(expected, token);
        for (std::size_t index = 0; index < truth.size(); ++index) {
          squares += std::pow(truth[index], 2);
          squared_errors += std::pow(truth[index] - outputs[rank].at(token).at(index), 2);
        }
      }
    }
    return std::sqrt(squared_errors / squares);
  }

 private:
  ScanArrays on_ranks(ScanArray& whole) const {
    ScanArrays inputs;
    for (const TokenSet& tokens : layer_.layout().shards) {
      ScanArray& own = inputs.emplace_back(Shard{tokens, {0, 1}});
      for (const std::int32_t token : tokens.positions()) own.at(token) = whole.at(token);
    }
    inputs = moved(Stage::kRegroup, inputs);
    ScanArrays halos = moved(Stage::kHalos, inputs);
    ScanArrays scanned;
    for (std::size_t rank = 0; rank < ranks_.size(); ++rank) {
      ScanArray& own = scanned.emplace_back(Shard{ranks_[rank].tokens, {0, shape_.heads}});
      for (const auto& run : ranks_[rank].runs) convolve(run, inputs[rank], halos[rank], own);
      scan_documents(own);
    }
    if (ranks_[0].move(Stage::kToHeads) != nullptr) {
      layer_.way() == recurrent::Way::kHeads ? by_heads(scanned) : by_summaries(scanned);
    }
    for (std::size_t rank = 0; rank < ranks_.size(); ++rank) {
      for (const std::int32_t token : ranks_[rank].tokens.positions()) {
        inputs[rank].at(token) = joined_heads(scanned[rank], token);
      }
    }
    return moved(Stage::kUngroup, inputs);
  }

  void by_heads(ScanArrays& tokens) const {
    ScanArrays shares = moved(Stage::kToHeads, tokens);
    for (ScanArray& share : shares) scan_documents(share);
    ScanArrays outputs = moved(Stage::kFromHeads, shares);
    for (std::size_t rank = 0; rank < ranks_.size(); ++rank) {
      copy(outputs[rank].shard(), outputs[rank], tokens[rank]);
    }
  }

  /// From the state [0 | I], the last state is [E | M] and an output is [from zero | R].
  void by_summaries(ScanArrays& tokens) const {
    const int width = values_ + keys_;
    ScanArrays summaries;
    for (const auto& rank : ranks_) summaries.emplace_back(rank.move(Stage::kToHeads)->from);
    for_each_shared_run([&](int rank, const recurrent::Run& run, int head) {
      Numbers state(keys_ * width);
      for (int row = 0; row < keys_; ++row) state[row * width + values_ + row] = run.continues();
      scan(run.positions, head, state, tokens[rank]);
      if (run.is_continued()) summaries[rank].at(run.positions.end - 1, head) = state;
    });
    summaries = moved(Stage::kToHeads, summaries);
    for (ScanArray& share : summaries) {
      for (int head = share.shard().heads.begin; head < share.shard().heads.end; ++head) {
        Numbers state(keys_ * values_);
        for (const std::int32_t cut : share.shard().tokens.positions()) {
          state = share.at(cut, head) = applied(share.at(cut, head), state);
        }
      }
    }
    ScanArrays states = moved(Stage::kFromHeads, summaries);
    const Numbers zeros(keys_ * values_);
    for_each_shared_run([&](int rank, const recurrent::Run& run, int head) {
      const auto [begin, end] = run.positions;
      const Numbers& state = run.continues() ? states[rank].at(begin - 1, head) : zeros;
      for (std::int64_t token = begin; token < end; ++token) {
        tokens[rank].at(token, head) = applied(tokens[rank].at(token, head), state);
      }
    });
  }

  template <typename Visit>
  void for_each_shared_run(Visit visit) const {
    for (int rank = 0; rank < std::ssize(ranks_); ++rank) {
      for (const recurrent::Run& run : ranks_[rank].runs) {
        for (int head = 0; head < shape_.heads && !run.is_whole(); ++head) visit(rank, run, head);
      }
    }
  }

  /// E + M S, of the rows [E | M].
  Numbers applied(const Numbers& map, const Numbers& state) const {
    Numbers result;
    for (auto row = map.begin(); row != map.end(); row += values_ + keys_) {
      for (int column = 0; column < values_; ++column) {
        double& sum = result.emplace_back(row[column]);
        for (int key = 0; key < keys_; ++key) {
          sum += row[values_ + key] * state[key * values_ + column];
        }
      }
    }
    return result;
  }

  /// As they were, if the layer has no such stage.
  ScanArrays moved(Stage stage, ScanArrays& from) const {
    if (ranks_[0].move(stage) == nullptr) return from;
    ScanArrays to;
    for (const auto& rank : ranks_) to.emplace_back(rank.move(stage)->to);
    for (std::size_t rank = 0; rank < ranks_.size(); ++rank) {
      for (const auto& [peer, piece] : ranks_[rank].move(stage)->sends) {
        copy(piece, from[rank], to[peer]);
      }
    }
    return to;
  }

  static void copy(const Shard& piece, ScanArray& from, ScanArray& to) {
    for (const std::int32_t token : piece.tokens.positions()) {
      for (int head = piece.heads.begin; head < piece.heads.end; ++head) {
        to.at(token, head) = from.at(token, head);
      }
    }
  }

  void convolve(const recurrent::Run& run, ScanArray& own, ScanArray& halos, ScanArray& out) const {
    for (std::int64_t token = run.positions.begin; token < run.positions.end; ++token) {
      Numbers sums(weights_[0].size());
      for (int tap = 0; tap < shape_.conv_width && token - tap >= run.document.begin; ++tap) {
        const Numbers& input = (token - tap < run.positions.begin ? halos : own).at(token - tap);
        for (std::size_t i = 0; i < sums.size(); ++i) sums[i] += weights_[tap][i] * input.at(i);
      }
      for (double& sum : sums) sum = std::tanh(sum);
      for (int head = 0; head < shape_.heads; ++head) {
        const auto first = sums.begin() + head * head_channels_;
        out.at(token, head).assign(first, first + head_channels_);
      }
    }
  }

  /// Those that lie whole in the array.
  void scan_documents(ScanArray& tokens) const {
    const auto [first, last] = tokens.shard().heads;
    for (const recurrent::Run& run : layer_.layout().runs_of(tokens.shard().tokens)) {
      for (int head = first; head < last && run.is_whole(); ++head) {
        Numbers state(keys_ * values_);
        scan(run.positions, head, state, tokens);
      }
    }
  }

  /// Replaces each token's channels by its outputs.
  void scan(Interval positions, int head, Numbers& state, ScanArray& tokens) const {
    const std::int64_t width = std::ssize(state) / keys_;
    for (std::int64_t token = positions.begin; token < positions.end; ++token) {
      Numbers& channels = tokens.at(token, head);
      const double* q = channels.data();
      const double* k = q + keys_;
      const double* a = k + keys_;
      const double* v = a + keys_;
      // A small step and a slow decay, so that a state lasts for many runs.
      const double b = (1 + v[values_]) / (16 * keys_);
      Numbers out(width);
      for (int column = 0; column < width; ++column) {
        double change = column < values_ ? v[column] : 0;
        for (int row = 0; row < keys_; ++row) {
          double& entry = state[row * width + column];
          entry *= 0.99 + 0.01 * a[shape_.rule == Rule::kKda ? row : 0];
          change -= shape_.rule == Rule::kMamba2 ? 0 : k[row] * entry;
        }
        for (int row = 0; row < keys_; ++row) {
          out[column] += q[row] * (state[row * width + column] += b * k[row] * change);
        }
      }
      channels = out;
    }
  }

  Numbers joined_heads(ScanArray& array, std::int64_t token) const {
    Numbers all;
    for (int head = 0; head < shape_.heads; ++head) {
      all.insert(all.end(), array.at(token, head).begin(), array.at(token, head).end());
    }
    return all;
  }

  Numbers random_channels() {
    Numbers numbers(shape_.heads * head_channels_);
    for (double& number : numbers) number = std::uniform_real_distribution(-1.0, 1.0)(random_);
    return numbers;
  }

  const recurrent::Layer& layer_;
  const recurrent::Shape& shape_;
  int keys_, values_, head_channels_;
  std::vector<recurrent::RankSchedule> ranks_;
  std::vector<Numbers> weights_;  ///< of each tap of the convolution
  std::mt19937 random_;
};

}  // namespace

double scan_error(const recurrent::Layer& layer) {
  constexpr double kMostStateNumbers = 0x1p27;  // even if each token has a summary, they fit
  const recurrent::Shape& shape = layer.shape();
  if (shape.rule == Rule::kNone) throw InputError("a scan needs a rule: mamba2, delta or kda");
  const double numbers = static_cast<double>(layer.layout().document_ends.back()) * shape.heads *
                         (shape.key_dim + 8) * (shape.key_dim + shape.value_dim + 8);
  if (numbers > kMostStateNumbers) {
    throw InputError(fmt::format(
        "this is {:.1f} times what the plain scan takes; lower --seq, --heads or --head-dim",
        numbers / kMostStateNumbers));
  }
  return PlainScan(layer).error();
}

}  // namespace attn2d
