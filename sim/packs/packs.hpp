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

/// When a pack runs, and on which neighbouring replicas.
struct Place {
  int step = 0;
  int micro_batch = 0;
  int first = 0;
  int width = 1;
};

struct PackSample;
/// Null where every sequence has the workload's own mask.
using Packs = std::shared_ptr<const PackSample>;

/// The sequences that a job meets in turn: at random, or as its steps were laid out.
struct PackSample {
  std::vector<Pack> packs;
  std::string origin;  ///< as in "drawn from lengths.csv with seed 0"
  /// Where set, these few packs are simulated in its place, and its times are estimated from
  /// theirs.
  Packs whole;

  // Only where steps were laid out.
  std::vector<Place> places;  ///< of each pack, in order
  int steps = 0;
  int micro_batches = 0;  ///< of the step that has most
  int replicas = 0;
  bool is_dynamic = false;  ///< see dynamic_groups.hpp

  /// The replicas that share a pack.
  int width(std::size_t index) const { return places.empty() ? 1 : places[index].width; }
  /// The share of all replicas' micro-batches that a pack takes.
  double share(std::size_t index) const;
  /// Over all replicas' micro-batches, of a value for each pack.
  double mean_of(const std::vector<double>& values) const;
};

inline const Packs& whole_of(const Packs& packs) {
  return packs && packs->whole ? packs->whole : packs;
}

/// Twice the pairs that a causal mask shows, roughly. A window of 0 is none.
double attention_work(const Pack& pack, std::int64_t window = 0);
std::int64_t tokens_of(const Pack& pack);
/// The pack that stands for all where one is needed: the longest of those with several documents,
/// and of those the one with most work.
const Pack& leading_pack(const PackSample& sample);
/// At most `most` of them, spread evenly from the lightest to the heaviest.
Packs thinned(const Packs& packs, std::size_t most);
/// The same, with PackSample::whole. A single pack is the one nearest the mean work. Dynamic groups
/// differ too much to be thinned.
Packs standing_for(const Packs& packs, std::size_t most);

/// The workload with each pack's documents, length and ranks; without packs, itself alone.
std::vector<Workload> on_each_pack(const Workload& workload, const Packs& packs);

double mean_on_packs(const Workload& workload, const Packs& packs,
                     const std::function<double(const Workload&)>& measure);

/// By what share of their mean the longest of `draws` times, drawn from these, exceeds it on
/// average.
double excess_of_slowest(std::vector<double> times, int draws);

}  // namespace attn2d
