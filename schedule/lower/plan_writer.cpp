#include "attn2d/schedule/lower/plan_writer.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "attn2d/support/arithmetic.hpp"

namespace attn2d::lowered {
namespace {

constexpr auto kComputeIndex = static_cast<int>(Stream::kCompute);

bool comes_after(const Waits& follows, const Waits& steps) {
  return std::ranges::equal(follows, steps, std::greater_equal());
}

}  // namespace

std::int64_t Allocation::bytes() const {
  return divide_up(elements * element_bytes(type), kAlignmentBytes) * kAlignmentBytes;
}

std::int64_t RankPlan::peak_bytes() const {
  std::vector<std::int64_t> change(2 * steps.size() + 1);
  for (const Allocation& allocation : allocations) {
    if (allocation.born == kNone) continue;
    change[allocation.born] += allocation.bytes();
    change[allocation.dies] -= allocation.bytes();
  }
  std::partial_sum(change.begin(), change.end(), change.begin());
  return std::ranges::max(change);
}

int Uses::add(Use use) {
  auto known = std::ranges::find(uses_, use.allocation, &Use::allocation);
  if (known == uses_.end()) {
    constexpr std::size_t kUsual = 10;
    uses_.reserve(kUsual);
    known = uses_.insert(uses_.end(), use);
  }
  if (use.access == Access::kWrite) known->access = Access::kWrite;
  return static_cast<int>(known - uses_.begin());
}

PlanWriter::PlanWriter() { last_steps_.fill(kNoOperation); }

int PlanWriter::allocate(const Allocation& allocation) {
  order_.add_slot();
  plan_.allocations.push_back(allocation);
  return static_cast<int>(plan_.allocations.size()) - 1;
}

void PlanWriter::grow(int allocation, std::int64_t elements) {
  std::int64_t& held = plan_.allocations[allocation].elements;
  held = std::max(held, elements);
}

bool PlanWriter::is_idle(int allocation) const {
  return comes_after(follows_[last_steps_[kComputeIndex]], order_.last_uses(allocation + 1));
}

Step& PlanWriter::add(Stream stream, Uses uses, Work work) {
  const auto index = static_cast<int>(plan_.steps.size());
  const auto own = static_cast<int>(stream);
  order_.use(stream, 0, std::holds_alternative<Barrier>(work) ? Access::kWrite : Access::kRead);
  // A step takes a kilobyte, so a small plan that only doubled would spend its time on moving them.
  constexpr std::size_t kGrowth = 8, kMostStepsOfSmallPlan = 1024;
  if (plan_.steps.size() == plan_.steps.capacity() && plan_.steps.size() < kMostStepsOfSmallPlan) {
    plan_.steps.reserve(kGrowth * (plan_.steps.size() + 1));
  }
  Step& step = plan_.steps.emplace_back(
      Step{stream, {}, false, operation_, operation_, 0, 0, 1, uses.take(), std::move(work)});
  for (const Use& use : step.uses) order_.use(stream, use.allocation + 1, use.access);
  step.waits = order_.close(stream);

  Waits follows{kNoOperation, kNoOperation, kNoOperation};
  if (last_steps_[own] != kNoOperation) follows = follows_[last_steps_[own]];
  // The compute stream is first, whose barrier makes any wait for the earlier pass needless.
  for (int other = 0; other < kStreamCount; ++other) {
    int& earlier = step.waits[other];
    if (earlier <= follows[other]) {
      earlier = kNoOperation;
      continue;
    }
    plan_.steps[earlier].awaited = true;
    std::ranges::transform(follows, follows_[earlier], follows.begin(), std::ranges::max);
  }
  follows[own] = last_steps_[own] = index;
  follows_.push_back(follows);
  if (stream == Stream::kCompute) compute_steps_.push_back(index);

  for (const Use& use : step.uses) {
    int& born = plan_.allocations[use.allocation].born;
    if (born == kNone) born = 2 * follows[kComputeIndex] + (stream == Stream::kCompute ? 0 : 1);
  }
  return step;
}

int PlanWriter::end_of_life(int allocation) const {
  const Waits& uses = order_.last_uses(allocation + 1);
  const int step = *std::ranges::partition_point(
      compute_steps_, [&](int index) { return !comes_after(follows_[index], uses); });
  return 2 * step + (step == uses[kComputeIndex] ? 1 : 0);
}

RankPlan PlanWriter::finish() {
  for (int index = 0; index < std::ssize(plan_.allocations); ++index) {
    Allocation& allocation = plan_.allocations[index];
    if (allocation.born == kNone) continue;
    allocation.dies = end_of_life(index);
    if (plan_.is_saved(allocation)) allocation.dies = 2 * static_cast<int>(plan_.steps.size()) - 1;
  }
  return std::move(plan_);
}

}  // namespace attn2d::lowered
