#pragma once

#include <gtest/gtest.h>

#include <algorithm>
#include <cmath>
#include <functional>
#include <random>
#include <vector>

#include "attn2d/kernels/arguments.hpp"
#include "attn2d/kernels/cpu/elements.hpp"

// For the tests of the CPU's and the CUDA kernels alike.
namespace attn2d::kernel_tests {

/// A target or a source. A target's rows are all its own.
struct Part {
  TensorView data, lse;
  std::vector<std::int32_t> own_rows;  ///< by covered row; empty for each in turn
  int first_row = 0;
  int row_step = 1;

  int rows() const { return static_cast<int>(own_rows.empty() ? data.rows : own_rows.size()); }
};

/// The arguments of a Combine of one target, and what they point to.
class Combination {
 public:
  Combination(const Part& target, const std::vector<Part>& sources, bool in_place,
              float nothing = 0)
      : arguments_{.most_vectors = target.data.elements() / target.data.dim,
                   .batch = target.data.batch,
                   .dim = target.data.dim,
                   .merges = target.lse.data != nullptr,
                   .nothing = nothing} {
    add(target, target.data);
    for (const Part& source : sources) add(source, target.data);
    operands_[0].first_source = 1;
    operands_[0].end_source = std::ssize(operands_);
    operands_[0].in_place = in_place ? 1 : 0;
  }

  /// Row i of `to` becomes row rows[i] of `from`.
  static Combination gather(const TensorView& from, const TensorView& to,
                            const std::vector<std::int32_t>& rows) {
    return {{to}, {{from, {}, rows}}, false};
  }
  /// Row i of `from` is added or merged onto row rows[i] of `to`.
  static Combination fold(Part from, const Part& to, const std::vector<std::int32_t>& rows) {
    from.own_rows.assign(to.data.rows, lowered::kNone);
    for (int row = 0; row < std::ssize(rows); ++row) from.own_rows[rows[row]] = row;
    return {to, {from}, true};
  }
  static Combination fill(const TensorView& view, float value) {
    return {{view}, {}, false, value};
  }

  CombineArguments arguments() const {
    CombineArguments arguments = arguments_;
    arguments.operands = operands_.data();
    arguments.tables = tables_.data();
    return arguments;
  }

 private:
  void add(const Part& part, const TensorView& target) {
    const TensorView& data = part.data;
    const int first_head = std::max(data.first_head, target.first_head);
    const int end_head = std::min(data.first_head + data.heads, target.first_head + target.heads);
    const auto strided = [&](const TensorView& view) {
      arguments_.addresses.at(addresses_) = view.data;
      return lowered::Strided{addresses_++, (first_head - view.first_head) * view.head_stride,
                              view.row_stride, view.batch_stride, view.head_stride};
    };
    operands_.push_back({.data = strided(data),
                         .lse = strided(part.lse),
                         .wide = data.type == DataType::kFp32 ? 1 : 0,
                         .first_row = part.first_row,
                         .row_step = part.row_step,
                         .rows = part.rows(),
                         .table = part.own_rows.empty() ? lowered::kNone : std::ssize(tables_),
                         .first_head = first_head - target.first_head,
                         .heads = end_head - first_head});
    tables_.insert(tables_.end(), part.own_rows.begin(), part.own_rows.end());
    if (data.type != DataType::kFp32) arguments_.narrow_type = data.type;
  }

  CombineArguments arguments_;
  int addresses_ = 0;
  std::vector<lowered::Operand> operands_;
  std::vector<std::int32_t> tables_;
};

/// Draws a Combine, and works out in fp64 what it should leave in its target.
class RandomCombine {
 public:
  /// `allocate` gives a dense shape its memory.
  RandomCombine(int seed, std::function<TensorView(TensorView)> allocate)
      : random_(seed), allocate_(std::move(allocate)) {
    target_ = draw_part(from(1, 9), 1, from(1, 4));
    for (int count = from(0, 4); count > 0; --count) {
      const bool alike = from(0, 1) == 0;
      const int first_head = alike ? 1 : from(1, target_.data.heads);
      const int first_row = from(0, target_.rows() - 1);
      const int step = from(1, 3);
      const int rows = from(1, (target_.rows() - first_row + step - 1) / step);
      Part& source = sources_.emplace_back(
          draw_part(rows, first_head, alike ? target_.data.heads : from(1, 3)));
      source.first_row = first_row;
      source.row_step = step;
      for (int row = from(0, 1) * rows; row > 0; --row)
        source.own_rows.push_back(from(-1, rows - 1));
    }
  }

  void expect_right(const std::function<void(const CombineArguments&)>& kernel) const {
    const TensorView& to = target_.data;
    std::vector<Expected> expected(to.elements() / dim_);
    for (int vector = 0; vector < std::ssize(expected); ++vector) {
      expected[vector] = work_out(place_of(vector));
    }
    kernel(Combination(target_, sources_, in_place_, merges_ ? 0 : kNothing).arguments());
    for (int vector = 0; vector < std::ssize(expected); ++vector) {
      if (merges_) expect_close(at(target_.lse, place_of(vector)), expected[vector].lse, 1e-6);
      for (int i = 0; i < dim_; ++i) {
        expect_close(at(to, place_of(vector), i), expected[vector].values[i],
                     to.type == DataType::kFp32 ? 1e-5 : 0x1p-8);
      }
    }
  }

 private:
  static constexpr float kNothing = 7;
  struct Place {
    int row, batch, head;  ///< the head is global
  };
  struct Expected {
    std::vector<double> values;
    double lse = -INFINITY;
  };

  static void expect_close(double found, double expected, double tolerance) {
    if (found == expected || (std::isnan(found) && std::isnan(expected))) return;
    ASSERT_NEAR(found, expected, tolerance * (1 + std::abs(expected)));
  }
  static std::int64_t index_of(const TensorView& view, Place place) {
    return place.row * view.row_stride + place.batch * view.batch_stride +
           (place.head - view.first_head) * view.head_stride;
  }
  static double at(const TensorView& view, Place place, int column = 0) {
    return cpu::load_element(view.data, view.type, index_of(view, place) + column);
  }
  int from(int least, int most) { return std::uniform_int_distribution(least, most)(random_); }
  Place place_of(int vector) const {
    const int heads = target_.data.heads;
    return {vector / heads / batch_, vector / heads % batch_, 1 + vector % heads};
  }

  /// Some log-sum-exps are far apart, and some are -inf with NaN for O.
  Part draw_part(int rows, int first_head, int heads) {
    Part part{allocate_({nullptr, from(0, 1) == 0 ? narrow_ : DataType::kFp32, rows, batch_,
                         first_head, heads, dim_})};
    if (merges_) part.lse = allocate_({nullptr, DataType::kFp32, rows, batch_, first_head, heads});
    if (merges_ && from(0, 1) == 0) {
      part.lse.row_stride = 1;
      part.lse.head_stride = rows;
      part.lse.batch_stride = heads * rows;
    }
    for (int vector = 0; vector < rows * batch_ * heads; ++vector) {
      const Place place{vector / heads / batch_, vector / heads % batch_,
                        first_head + vector % heads};
      const float lse = std::array{-INFINITY, 300.0F, -300.0F, 0.0F, 1.0F, 2.5F}[from(0, 5)];
      if (merges_)
        cpu::store_element(part.lse.data, DataType::kFp32, index_of(part.lse, place), lse);
      for (int i = 0; i < dim_; ++i) {
        cpu::store_element(part.data.data, part.data.type, index_of(part.data, place) + i,
                           merges_ && std::isinf(lse) ? NAN : from(-64, 64) / 16.0F);
      }
    }
    return part;
  }

  Expected work_out(Place place) const {
    std::vector<std::pair<const Part*, Place>> terms;
    for (const Part& source : sources_) {
      const int head = place.head - source.data.first_head;
      for (int i = 0; i < source.rows() && head >= 0 && head < source.data.heads; ++i) {
        const int own = source.own_rows.empty() ? i : source.own_rows[i];
        if (source.first_row + i * source.row_step != place.row || own < 0) continue;
        terms.push_back({&source, {own, place.batch, place.head}});
      }
    }
    Expected sum{std::vector<double>(dim_, terms.empty() && !merges_ ? kNothing : 0)};
    if (in_place_ && terms.empty()) {
      for (int i = 0; i < dim_; ++i) sum.values[i] = at(target_.data, place, i);
      if (merges_) sum.lse = at(target_.lse, place);
      return sum;
    }
    if (in_place_) terms.emplace_back(&target_, place);
    double mass = 0;
    for (const auto& [part, own] : terms) mass += merges_ ? std::exp(at(part->lse, own)) : 0;
    for (const auto& [part, own] : terms) {
      const double weight = merges_ ? std::exp(at(part->lse, own)) / mass : 1;
      for (int i = 0; i < dim_ && weight > 0; ++i) sum.values[i] += weight * at(part->data, own, i);
    }
    sum.lse = std::log(mass);
    return sum;
  }

  std::mt19937 random_;
  std::function<TensorView(TensorView)> allocate_;
  bool merges_ = from(0, 1) == 0;
  bool in_place_ = from(0, 1) == 0;
  int batch_ = from(1, 2);
  int dim_ = std::array{1, 5, 8, 24, 67, 128, 192, 520}[from(0, 7)];
  DataType narrow_ = from(0, 1) == 0 ? DataType::kBf16 : DataType::kFp16;
  Part target_;
  std::vector<Part> sources_;
};

}  // namespace attn2d::kernel_tests
