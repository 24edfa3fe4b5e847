#include "attn2d/sim/calibrate/robust_fit.hpp"

#include <Eigen/Cholesky>
#include <Eigen/Core>
#include <algorithm>
#include <cmath>
#include <unsupported/Eigen/LevenbergMarquardt>

// Predictions are full of maxima, so an unknown often has no gradient until it becomes the limit.
// Scans along each unknown find those places, and Levenberg-Marquardt steps then refine them.
namespace attn2d {
namespace {

constexpr double kHuberWidth = 0.03;
constexpr double kWorstResidual = 50;
constexpr double kDerivativeStep = 0.02;
constexpr int kScanRounds = 4;
constexpr int kRefiningSteps = 30;
/// An unknown with a larger standard error, on the log scale, is not determined.
constexpr double kLargestStandardError = 0.3;
constexpr double kFarFromBase = 0.2;
/// No measurement is taken to be more exact than this.
constexpr double kLeastNoise = 0.01;

double huber_scale(double residual) { return std::hypot(kHuberWidth, residual); }

/// Its square is in proportion to the loss.
double huber_root(double residual) {
  return residual * std::sqrt(2 * kHuberWidth / (huber_scale(residual) + kHuberWidth));
}

using VectorFunction = std::function<Eigen::VectorXd(const Eigen::VectorXd&)>;

void minimise_squares(Eigen::VectorXd& x, Eigen::Index rows, const VectorFunction& function) {
  // A weak pull towards 0 holds what no row determines, and gives the solver a row for each
  // unknown.
  struct Problem : Eigen::DenseFunctor<double> {
    const VectorFunction* function;
    int operator()(const Eigen::VectorXd& trial, Eigen::VectorXd& out) const {
      out << (*function)(trial), 1e-3 * trial;
      return 0;
    }
  };
  const Problem problem{{static_cast<int>(x.size()), static_cast<int>(rows + x.size())}, &function};
  Eigen::NumericalDiff<Problem, Eigen::Central> with_slopes(problem,
                                                            kDerivativeStep * kDerivativeStep);
  Eigen::LevenbergMarquardt solver(with_slopes);
  solver.setExternalScaling(true);
  solver.diag().setOnes(x.size());
  solver.setFactor(1);  // the length of the first step
  solver.setFtol(1e-6);
  solver.setMaxfev(kRefiningSteps * (2 * x.size() + 1));
  solver.minimize(x);
}

class RobustFitter {
 public:
  RobustFitter(const std::vector<Unknown>& unknowns, const LogResiduals& residuals)
      : unknowns_(unknowns), residuals_(residuals), free_(unknowns.size(), true) {}

  std::vector<Estimate> fit() {
    Point best = search(&Unknown::base);
    const Point other = search(&Unknown::neutral);
    if (clearly_better(other, best)) best = other;

    std::vector<Estimate> estimates(unknowns_.size());
    Eigen::VectorXd errors = standard_errors(best);
    for (int vague = last_vague(errors); vague >= 0; vague = last_vague(errors)) {
      free_[vague] = false;
      const Point at_base = refine(with_value(best, vague, unknowns_[vague].base));
      if (clearly_better(best, at_base)) {
        estimates[vague].finding = Finding::kLoose;
      } else {
        best = at_base;
      }
      errors = standard_errors(best);
    }
    // A standard error sees only nearby values. Where limits compete, the base may do as well.
    for (int i = size() - 1; i >= 0; --i) {
      if (!free_[i] || std::abs(std::log(best.values[i] / unknowns_[i].base)) < kFarFromBase)
        continue;
      free_[i] = false;
      const Point at_base = refine(with_value(best, i, unknowns_[i].base));
      free_[i] = clearly_better(best, at_base);
      if (!free_[i]) best = at_base;
    }
    errors = standard_errors(best);
    for (int i = 0; i < size(); ++i) {
      estimates[i].value = best.values[i];
      if (free_[i]) estimates[i] = {best.values[i], Finding::kDetermined, errors[i]};
    }
    return estimates;
  }

 private:
  struct Point {
    std::vector<double> values;
    Eigen::VectorXd residuals;
    double loss = 0;  ///< the mean
  };

  int size() const { return static_cast<int>(unknowns_.size()); }

  /// By more than an extra unknown would gain from noise alone.
  static bool clearly_better(const Point& point, const Point& other) {
    const auto rows = static_cast<double>(point.residuals.size());
    return other.loss - point.loss > (point.loss + kLeastNoise) / std::min(rows, 100.0);
  }

  Point evaluate(std::vector<double> values) const {
    const std::vector<double> found = residuals_(values);
    Point point{std::move(values), Eigen::VectorXd(found.size()), 0};
    for (Eigen::Index row = 0; row < point.residuals.size(); ++row) {
      const double residual = std::isfinite(found[row]) ? found[row] : kWorstResidual;
      point.residuals[row] = residual;
      point.loss += (huber_scale(residual) - kHuberWidth) / static_cast<double>(found.size());
    }
    return point;
  }

  Point with_value(const Point& point, int unknown, double value) const {
    std::vector<double> values = point.values;
    values[unknown] = value;
    return evaluate(std::move(values));
  }

  Point search(double Unknown::*start) const {
    std::vector<double> values;
    values.reserve(unknowns_.size());
    for (const Unknown& unknown : unknowns_) values.push_back(unknown.*start);
    Point point = evaluate(std::move(values));
    for (int round = 0; round < kScanRounds; ++round) {
      const Point before = point;
      for (int i = 0; i < size(); ++i) point = scan(point, i);
      point = refine(point);
      if (!clearly_better(point, before)) break;
    }
    return point;
  }

  /// The best value of one unknown over its whole range, the others staying as they are.
  Point scan(const Point& from, int index) const {
    const Unknown& unknown = unknowns_[index];
    Point best = from;
    const auto consider = [&](double value) {
      Point trial = with_value(from, index, std::clamp(value, unknown.least, unknown.most));
      if (trial.loss < best.loss * (1 - 1e-6)) best = std::move(trial);
    };
    // A cap only bites close to the rate that it caps, so the grid has to be fine.
    constexpr double kGridRatio = 1.5;
    const auto points = std::log(unknown.most / unknown.least) / std::log(kGridRatio);
    for (int i = 0; i <= points; ++i) consider(unknown.least * std::pow(kGridRatio, i));
    const double limit = onset_of_effect(from, index);
    for (const double share : {0.8, 0.9, 0.96}) consider(limit * share);
    return best;
  }

  /// The largest value at which an unknown that has no effect now would start to have one.
  double onset_of_effect(const Point& point, int index) const {
    double low = unknowns_[index].least;
    double high = std::clamp(point.values[index], low, unknowns_[index].most);
    while (high > low * 1.02) {
      const double middle = std::sqrt(low * high);
      (with_value(point, index, middle).loss == point.loss ? high : low) = middle;
    }
    return high;
  }

  bool can_move(const Point& point, int unknown) const {
    return free_[unknown] && std::isnormal(point.values[unknown]);
  }

  Eigen::MatrixXd jacobian(const Point& point) const {
    Eigen::MatrixXd matrix = Eigen::MatrixXd::Zero(point.residuals.size(), size());
    const double factor = std::exp(kDerivativeStep);
    for (int i = 0; i < size(); ++i) {
      if (!can_move(point, i)) continue;
      const double value = point.values[i];
      matrix.col(i) = (with_value(point, i, value * factor).residuals -
                       with_value(point, i, value / factor).residuals) /
                      (2 * kDerivativeStep);
    }
    return matrix;
  }

  /// The nearest minimum, over the logarithms of the unknowns that can move.
  Point refine(const Point& start) const {
    std::vector<int> moving;
    for (int i = 0; i < size(); ++i) {
      if (can_move(start, i)) moving.push_back(i);
    }
    const auto moved_by = [&](const Eigen::VectorXd& logs) {
      std::vector<double> values = start.values;
      for (Eigen::Index at = 0; at < logs.size(); ++at) {
        const int i = moving[at];
        values[i] =
            std::clamp(values[i] * std::exp(logs[at]), unknowns_[i].least, unknowns_[i].most);
      }
      return evaluate(std::move(values));
    };
    Eigen::VectorXd logs = Eigen::VectorXd::Zero(std::ssize(moving));
    minimise_squares(logs, start.residuals.size(), [&](const Eigen::VectorXd& trial) {
      return Eigen::VectorXd(moved_by(trial).residuals.unaryExpr(&huber_root));
    });
    const Point end = moved_by(logs);
    return end.loss < start.loss ? end : start;
  }

  Eigen::VectorXd standard_errors(const Point& point) const {
    std::vector<double> sizes;
    for (const double residual : point.residuals) sizes.push_back(std::abs(residual));
    std::sort(sizes.begin(), sizes.end());
    const double noise = std::max(kLeastNoise, 1.4826 * sizes[sizes.size() / 2]);
    const Eigen::MatrixXd slopes = jacobian(point);
    const Eigen::MatrixXd identity = Eigen::MatrixXd::Identity(size(), size());
    const Eigen::MatrixXd normal = slopes.transpose() * slopes + 1e-9 * identity;
    return noise * normal.ldlt().solve(identity).diagonal().cwiseAbs().cwiseSqrt();
  }

  /// The last free unknown that the data leave vague, or -1.
  int last_vague(const Eigen::VectorXd& errors) const {
    for (int i = size() - 1; i >= 0; --i) {
      if (free_[i] && errors[i] > kLargestStandardError) return i;
    }
    return -1;
  }

  const std::vector<Unknown>& unknowns_;
  const LogResiduals& residuals_;
  std::vector<bool> free_;
};

}  // namespace

std::vector<Estimate> robust_fit(const std::vector<Unknown>& unknowns,
                                 const LogResiduals& residuals) {
  return RobustFitter(unknowns, residuals).fit();
}

}  // namespace attn2d
