#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <string>
#include <vector>

#include "attn2d/schedule/program/workload.hpp"

namespace attn2d {

/// The lengths of one packed sequence's documents, none of them 0.
using Pack = std::vector<std::int64_t>;

/// The sequences that a job meets in turn, each as likely as any other.
struct PackSample {
  std::vector<Pack> packs;
  std::string origin;  ///< as in "drawn from lengths.csv with seed 0"
};
/// Null where every sequence has the workload's own mask.
using Packs = std::shared_ptr<const PackSample>;

std::int64_t tokens_of(const Pack& pack);
/// The pack that stands for all where one is needed: the longest of those with several documents,
/// and of those the one with most work.
const Pack& leading_pack(const PackSample& sample);
/// At most `most` of them, spread evenly from the lightest to the heaviest.
Packs thinned(const Packs& packs, std::size_t most);

/// The workload with each pack's documents and length; without packs, itself alone.
std::vector<Workload> on_each_pack(const Workload& workload, const Packs& packs);

double mean_on_packs(const Workload& workload, const Packs& packs,
                     const std::function<double(const Workload&)>& measure);

/// By what share of their mean the longest of `draws` times, drawn from these, exceeds it on
/// average.
double excess_of_slowest(std::vector<double> times, int draws);

}  // namespace attn2d
