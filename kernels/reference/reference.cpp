#include "attn2d/kernels/reference/reference.hpp"

#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <limits>
#include <numeric>
#include <random>
#include <utility>

namespace attn2d::reference {
namespace {

using Rows = Eigen::Matrix<double, Eigen::Dynamic, Eigen::Dynamic, Eigen::RowMajor>;
using Tokens = std::span<const std::int64_t>;

/// Scores are made for this many tokens at a time, against everything that they see.
constexpr std::size_t kTokensAtOnce = 32;

/// Eigen's product in one place, since each form of it takes seconds to compile.
Rows times(const Eigen::Ref<const Rows>& left, const Eigen::Ref<const Rows>& right) {
  return left * right;
}
Rows times_transposed(const Eigen::Ref<const Rows>& left, const Eigen::Ref<const Rows>& right) {
  return left * right.transpose();
}

/// The errors of Arithmetic::rounding_seed. Without a seed it changes nothing.
class Rounding {
 public:
  Rounding(DataType type, std::optional<std::uint64_t> seed)
      : type_(type), active_(seed.has_value()), random_(seed.value_or(0)) {}

  Rows stored(Rows values) { return stored_as(type_, std::move(values)); }

  Rows stored_as(DataType type, Rows values) {
    if (!active_) return values;
    const bool is_fp16 = type == DataType::kFp16;
    const double half_unit = is_fp16 ? 0x1p-11 : 0x1p-8;
    const double unit = type == DataType::kFp32 ? kSumUnit : half_unit;
    const double least_normal = is_fp16 ? 0x1p-14 : 0x1p-126;
    for (double& value : std::span(values.data(), values.size())) {
      const double size = std::abs(value);
      value += error_within(std::min(size, unit * std::max(size, least_normal)));
    }
    return values;
  }

  /// Of every row of `left` with every row of `right`. A sum errs in proportion to its terms.
  Rows dots(const Rows& left, const Eigen::Ref<const Rows>& right) {
    Rows sums = times_transposed(left, right);
    if (!active_) return sums;
    const Rows terms = times_transposed(Rows(left.cwiseAbs()), Rows(right.cwiseAbs()));
    for (Eigen::Index i = 0; i < sums.size(); ++i) {
      sums.data()[i] += error_within(kSumUnit * terms.data()[i]);
    }
    return sums;
  }

  /// A backward pass forms exp(score - lse) anew, so its errors do not cancel those in O.
  void recompute(Rows& probabilities, const Rows& lse) {
    if (!active_) return;
    for (Eigen::Index row = 0; row < probabilities.rows(); ++row) {
      for (double& value : std::span(&probabilities(row, 0), probabilities.cols())) {
        value += error_within(kSumUnit * std::abs(lse(row, 0)) * value);
      }
    }
  }

 private:
  /// fp32 rounds to 2^-24, and the roundings of a sum's many terms add as noise.
  static constexpr double kSumUnit = 0x1p-21;

  double error_within(double bound) {
    return bound * static_cast<double>(static_cast<std::int64_t>(random_())) * 0x1p-63;
  }

  DataType type_;
  bool active_;
  std::mt19937_64 random_;
};

std::vector<std::int64_t> every_token(Interval positions) {
  std::vector<std::int64_t> tokens(positions.end - positions.begin);
  std::iota(tokens.begin(), tokens.end(), positions.begin);
  return tokens;
}

Results zero_results(const Workload& workload, std::int64_t kv_rows) {
  const std::int64_t query_rows = kv_rows * workload.group_size();
  const auto gradient = [&](std::int64_t size) {
    return std::vector<double>(workload.training ? size : 0);
  };
  return {.o = std::vector<double>(query_rows * workload.v_head_dim),
          .lse = std::vector<double>(query_rows),
          .dq = gradient(query_rows * workload.head_dim),
          .dk = gradient(kv_rows * workload.head_dim),
          .dv = gradient(kv_rows * workload.v_head_dim)};
}

/// Adds row i of `rows` to row first + i * step of a dense array.
void add_strided(const Rows& rows, std::vector<double>& to, std::int64_t first, std::int64_t step) {
  for (Eigen::Index row = 0; row < rows.rows(); ++row) {
    for (Eigen::Index column = 0; column < rows.cols(); ++column) {
      to[(first + row * step) * rows.cols() + column] += rows(row, column);
    }
  }
}

/// The results of a sample, with S = scale Q K^T, P = softmax(S), O = P V,
/// dS = P * (dO V^T - rowsum(dO * O)), dQ = scale dS K, dK = scale dS^T Q and dV = P^T dO.
class SampleSolver {
 public:
  /// Token i of the sample goes to row first_row + i * row_step of dK and dV, and to the matching
  /// group of rows of the other results.
  SampleSolver(const Workload& workload, const Sample& sample, const Arithmetic& arithmetic,
               Results& results, std::int64_t first_row, std::int64_t row_step)
      : workload_(workload),
        sample_(sample),
        results_(results),
        first_row_(first_row),
        row_step_(row_step),
        scale_(arithmetic.scale.value_or(1 / std::sqrt(workload.head_dim))),
        rounding_(workload.type, arithmetic.rounding_seed) {}

  /// O, log-sum-exp and dQ.
  void solve_queries(const RowReader& read) {
    const Rows k = read_rows(read, Tensor::kK, all_tokens_, sample_.kv_head);
    const Rows v = read_rows(read, Tensor::kV, all_tokens_, sample_.kv_head);
    for (int member = 0; member < group_; ++member) {
      for (std::size_t index = 0; index < sample_.tokens.size(); index += kTokensAtOnce) {
        solve_query_block(read, k, v, member, index);
      }
    }
  }

  /// dK and dV. `read` also gives O and log-sum-exp.
  void solve_keys(const RowReader& read) {
    for (int member = 0; member < group_; ++member) {
      const int head = sample_.kv_head * group_ + member;
      QueryHead queries{.q = read_rows(read, Tensor::kQ, all_tokens_, head),
                        .d_o = read_rows(read, Tensor::kDO, all_tokens_, head),
                        .lse = rounding_.stored_as(
                            DataType::kFp32, read_rows(read, Tensor::kLse, all_tokens_, head))};
      queries.delta =
          row_dots(queries.d_o, rounding_.stored(read_rows(read, Tensor::kO, all_tokens_, head)));
      for (std::size_t index = 0; index < sample_.tokens.size(); index += kTokensAtOnce) {
        solve_key_block(read, queries, index);
      }
    }
  }

 private:
  struct QueryHead {
    Rows q, d_o, lse, delta;
  };

  /// Scaled scores of a few tokens against those of the other side from `first` on; -inf if hidden.
  struct Scores {
    std::int64_t first = 0;
    Rows values;

    auto rows_met(const Rows& other_side) const {
      return other_side.middleRows(first, values.cols());
    }
  };

  static Rows row_dots(const Rows& left, const Rows& right) {
    return left.cwiseProduct(right).rowwise().sum();
  }

  Tokens block_at(std::size_t index) const {
    return Tokens(sample_.tokens)
        .subspan(index, std::min(kTokensAtOnce, sample_.tokens.size() - index));
  }

  Rows read_rows(const RowReader& read, Tensor tensor, Tokens tokens, int head) const {
    int dim =
        tensor == Tensor::kQ || tensor == Tensor::kK ? workload_.head_dim : workload_.v_head_dim;
    if (tensor == Tensor::kLse) dim = 1;
    Rows rows(tokens.size(), dim);
    for (Eigen::Index row = 0; row < rows.rows(); ++row) {
      read(tensor, {tokens[row], sample_.batch, head},
           {&rows(row, 0), static_cast<std::size_t>(dim)});
    }
    return rows;
  }

  Scores score(Tokens tokens, const Rows& rows, const Rows& other_side,
               Interval (Mask::*seen_by)(std::int64_t) const) {
    const Mask& mask = workload_.mask;
    const auto [lowest, highest] = std::minmax_element(tokens.begin(), tokens.end());
    const std::int64_t first = (mask.*seen_by)(*lowest).begin;
    const std::int64_t end = std::min((mask.*seen_by)(*highest).end, workload_.total_tokens());
    Scores scores{first, rounding_.dots(rows, other_side.middleRows(first, end - first))};
    for (Eigen::Index row = 0; row < rows.rows(); ++row) {
      const Interval seen = (mask.*seen_by)(tokens[row]);
      for (std::int64_t other = first; other < end; ++other) {
        double& value = scores.values(row, other - first);
        const bool visible = seen.begin <= other && other < seen.end;
        value = visible ? value * scale_ : -std::numeric_limits<double>::infinity();
      }
    }
    return scores;
  }

  /// Turns each row of scores into probabilities, and returns its log-sum-exp.
  static Rows softmax(Rows& scores) {
    Rows lse(scores.rows(), 1);
    for (Eigen::Index row = 0; row < scores.rows(); ++row) {
      const std::span values(&scores(row, 0), scores.cols());
      const double max = *std::max_element(values.begin(), values.end());
      double sum = 0;
      for (double& value : values) sum += value = std::exp(value - max);
      for (double& value : values) value /= sum;
      lse(row, 0) = max + std::log(sum);
    }
    return lse;
  }

  void solve_query_block(const RowReader& read, const Rows& k, const Rows& v, int member,
                         std::size_t index) {
    const Tokens tokens = block_at(index);
    const int head = sample_.kv_head * group_ + member;
    const std::int64_t first = (first_row_ + index * row_step_) * group_ + member;
    const std::int64_t step = row_step_ * group_;

    Scores p = score(tokens, read_rows(read, Tensor::kQ, tokens, head), k, &Mask::keys_of);
    const Rows lse = softmax(p.values);
    add_strided(lse, results_.lse, first, step);
    const Rows o = rounding_.stored(times(rounding_.stored(p.values), p.rows_met(v)));
    add_strided(o, results_.o, first, step);
    if (!workload_.training) return;

    const Rows d_o = read_rows(read, Tensor::kDO, tokens, head);
    const Rows delta = row_dots(d_o, o);
    rounding_.recompute(p.values, lse);
    Rows d_s = rounding_.dots(d_o, p.rows_met(v));
    for (Eigen::Index query = 0; query < d_s.rows(); ++query) {
      for (Eigen::Index key = 0; key < d_s.cols(); ++key) {
        d_s(query, key) = scale_ * p.values(query, key) * (d_s(query, key) - delta(query, 0));
      }
    }
    add_product(std::move(d_s), p.rows_met(k), results_.dq, first, step);
  }

  /// Adds weights x rows to a result.
  void add_product(Rows weights, const Eigen::Ref<const Rows>& rows, std::vector<double>& to,
                   std::int64_t first, std::int64_t step) {
    add_strided(rounding_.stored(times(rounding_.stored(std::move(weights)), rows)), to, first,
                step);
  }

  /// Here P and dS are transposed.
  void solve_key_block(const RowReader& read, const QueryHead& queries, std::size_t index) {
    const Tokens tokens = block_at(index);
    const Rows k = read_rows(read, Tensor::kK, tokens, sample_.kv_head);
    const Rows v = read_rows(read, Tensor::kV, tokens, sample_.kv_head);
    Scores p = score(tokens, k, queries.q, &Mask::queries_of);
    Rows d_s = rounding_.dots(v, p.rows_met(queries.d_o));
    for (Eigen::Index key = 0; key < d_s.rows(); ++key) {
      for (Eigen::Index query = 0; query < d_s.cols(); ++query) {
        double& probability = p.values(key, query);
        probability = std::exp(std::min(0.0, probability - queries.lse(p.first + query, 0)));
        d_s(key, query) =
            scale_ * probability * (d_s(key, query) - queries.delta(p.first + query, 0));
      }
    }
    const std::int64_t first = first_row_ + index * row_step_;
    add_product(std::move(d_s), p.rows_met(queries.q), results_.dk, first, row_step_);
    add_product(p.values, p.rows_met(queries.d_o), results_.dv, first, row_step_);
  }

  const Workload& workload_;
  const Sample& sample_;
  Results& results_;
  std::int64_t first_row_, row_step_;
  int group_ = workload_.group_size();
  double scale_;
  Rounding rounding_;
  std::vector<std::int64_t> all_tokens_ = every_token(workload_.key_positions());
};

}  // namespace

Results attend(const Workload& workload, const RowReader& read, const Arithmetic& arithmetic) {
  const std::int64_t kv_rows_per_token = std::int64_t{workload.batch} * workload.kv_heads;
  Results results = zero_results(workload, workload.seq * kv_rows_per_token);
  const RowReader read_with_results = [&](Tensor tensor, RowAddress at, std::span<double> row) {
    if (tensor != Tensor::kO && tensor != Tensor::kLse) return read(tensor, at, row);
    const std::vector<double>& values = tensor == Tensor::kO ? results.o : results.lse;
    const std::int64_t index = (at.token * workload.batch + at.batch) * workload.heads + at.head;
    std::copy_n(&values[index * row.size()], row.size(), row.begin());
  };
  Sample sample{.tokens = every_token(workload.query_positions())};
  for (std::int64_t row = 0; row < kv_rows_per_token; ++row) {
    sample.batch = static_cast<int>(row / workload.kv_heads);
    sample.kv_head = static_cast<int>(row % workload.kv_heads);
    SampleSolver solver(workload, sample, arithmetic, results, row, kv_rows_per_token);
    solver.solve_queries(read);
    if (workload.training) solver.solve_keys(read_with_results);
  }
  return results;
}

Results attend_sample(const Workload& workload, const RowReader& read, const Sample& sample,
                      const Arithmetic& arithmetic) {
  Results results = zero_results(workload, static_cast<std::int64_t>(sample.tokens.size()));
  SampleSolver solver(workload, sample, arithmetic, results, 0, 1);
  solver.solve_queries(read);
  if (workload.training) solver.solve_keys(read);
  return results;
}

}  // namespace attn2d::reference
