#include "attn2d/schedule/algorithms/packed/packed_program.hpp"

#include <algorithm>
#include <array>
#include <functional>

#include "attn2d/schedule/algorithms/packed/job_steps.hpp"

namespace attn2d::packed {
namespace {

class PackedProgram {
 public:
  PackedProgram(ProgramBuilder& builder, const PackLayout& layout)
      : b_(builder), layout_(layout), part_(layout.ranks[builder.rank()]) {
    std::vector<TokenSet> owned, annexed;
    for (const int index : part_.jobs) {
      const Job& job = layout.jobs[index];
      jobs_.emplace_back(builder, job, layout.ranks_per_node);
      if (!job.has_loans) owned.push_back(job.all_hosted()[b_.rank() - job.first_rank]);
    }
    for (const int index : part_.loans) {
      const Loan& loan = layout.loans[index];
      if (loan.lender == b_.rank()) owned.push_back(loan.tokens);
      if (loan.host == b_.rank()) annexed.push_back(loan.tokens);
    }
    // The longest have about half of the tokens, and most of the work.
    std::array<std::vector<TokenSet>, 2> halves;
    std::int64_t tokens_left = 0;
    for (const Interval document : part_.whole) tokens_left += document.end - document.begin;
    const std::int64_t most_in_light_half = jobs_.empty() ? 0 : tokens_left / 2;
    for (const Interval document : part_.whole) {
      owned.push_back(TokenSet::range(document));
      halves[tokens_left > most_in_light_half ? 0 : 1].push_back(owned.back());
      tokens_left -= owned.back().size();
    }
    heavy_ = TokenSet::union_of(halves[0]);
    light_ = TokenSet::union_of(halves[1]);
    home_ = b_.with_all_heads(TokenSet::union_of(owned));
    annex_ = b_.with_all_heads(TokenSet::union_of(annexed));
  }

  void write() {
    using enum Tensor;
    const DataType type = b_.workload().type;
    const Inputs inputs = b_.own(home_);
    q_ = inputs.q;
    kv_ = inputs.kv;
    const Block result = b_.allocate({kO, kLse}, home_, type);
    write_pass(Pass::kForward, {inputs.q, inputs.kv, result});
    b_.output(result);
    if (!b_.begin_backward()) return;
    const Hosted home{b_.with_delta(inputs.q + result + inputs.d_o).only({kDO, kLse, kDelta}),
                      {},
                      b_.allocate({kDQ}, home_, type),
                      b_.allocate({kDK, kDV}, home_, b_.partial_type())};
    write_pass(Pass::kBackward, home);
    b_.output(home.query_results + home.key_results);
  }

 private:
  /// Keys take longest to come and their gradients to go. So forward, the work that needs least
  /// comes first, and backward last. The order of the transfers is the same on all ranks, so none
  /// can wait in a cycle.
  void write_pass(Pass pass, const Hosted& home) {
    const bool forward = pass == Pass::kForward;
    std::vector<std::reference_wrapper<JobSteps>> jobs(jobs_.begin(), jobs_.end());
    if (!forward) std::ranges::reverse(jobs);
    const auto after_payback = std::stable_partition(
        jobs.begin(), jobs.end(),
        [&](const JobSteps& job) { return has_loans(job) || !layout_.pays_back_early; });
    const bool heavy_first = forward || jobs_.empty();

    const Hosted annex = borrow(home);
    const auto hosted = [&](const JobSteps& job) { return has_loans(job) ? annex : home; };
    if (!jobs_.empty()) b_.clear(home.key_results);
    // Even a buffer without tokens must be written before it is read.
    if (home_.tokens.empty()) b_.clear(home.query_results + home.key_results);
    if (forward) {
      std::for_each(jobs_.rbegin(), jobs_.rend(),
                    [&](JobSteps& job) { job.start_keys(hosted(job)); });
    }
    for (JobSteps& job : jobs) job.fetch(pass, hosted(job));
    const Block last =
        picked(forward ? q_ + kv_ : q_ + kv_ + home.queries, heavy_first ? light_ : heavy_);

    attend_first(pass, heavy_first ? heavy_ : light_, home);
    const auto attend = [&](JobSteps& job) {
      forward ? job.attend_forward(hosted(job)) : job.attend_backward(hosted(job));
    };
    std::for_each(jobs.begin(), after_payback, attend);
    move_loans(annex.query_results + annex.key_results, home.query_results + home.key_results,
               /*to_hosts=*/false);
    std::for_each(after_payback, jobs.end(), attend);
    attend_last(pass, last, home);
  }

  static bool has_loans(const JobSteps& job) { return job.job().has_loans; }

  /// The blocks that stand in for `home` in jobs with loans.
  Hosted borrow(const Hosted& home) {
    Hosted annex{b_.allocate_like(home.queries, annex_), b_.allocate_like(home.keys, annex_),
                 b_.allocate_like(home.query_results, annex_),
                 b_.allocate_like(home.key_results, annex_)};
    move_loans(home.queries + home.keys, annex.queries + annex.keys, /*to_hosts=*/true);
    if (std::ranges::none_of(jobs_, has_loans)) return annex;
    Steps transfers = b_.transfers_on(Stream::kSide);
    transfers.clear_for_transfer(annex.key_results);
    if (annex_.tokens.empty()) transfers.clear_for_transfer(annex.queries + annex.keys);
    return annex;
  }

  void move_loans(const Block& from, const Block& to, bool to_hosts) {
    Steps transfers = b_.transfers_on(Stream::kSide);
    Messages messages;
    std::vector<Block> arrivals;
    for (const int index : part_.loans) {
      const Loan& loan = layout_.loans[index];
      const int sender = to_hosts ? loan.lender : loan.host;
      const int receiver = to_hosts ? loan.host : loan.lender;
      const Block parcel = b_.allocate_like(from, b_.with_all_heads(loan.tokens));
      if (sender == b_.rank()) transfers.copy_for_transfer(from, parcel);
      if (receiver == b_.rank()) arrivals.push_back(parcel);
      if (sender != b_.rank()) messages.receive(parcel, sender);
      if (receiver != b_.rank()) messages.send(parcel, receiver);
    }
    transfers.exchange(messages);
    for (const Block& parcel : arrivals) transfers.copy_for_transfer(parcel, to);
  }

  /// A copy of some tokens, made on the transfers' stream. Without tokens it has no buffers.
  Block picked(const Block& all, const TokenSet& tokens) {
    if (tokens.empty()) return {};
    Block part = b_.allocate_like(all, b_.with_all_heads(tokens));
    b_.copy_for_transfer(all, part);
    return part;
  }

  void attend_local(Pass pass, const Block& queries, const Block& kv, const Block& results) {
    if (pass == Pass::kForward) {
      b_.attend(queries, kv, results);
    } else {
      b_.attend_backward(queries, kv, results, results);
    }
  }

  /// Takes all the queries where they lie: those of other documents see none of these keys, and
  /// get their results later.
  void attend_first(Pass pass, const TokenSet& tokens, const Hosted& home) {
    if (tokens.empty()) return;
    const Block queries = pass == Pass::kForward ? q_ : q_ + home.queries;
    if (tokens.size() == home_.tokens.size()) {
      attend_local(pass, queries, kv_, home.query_results + home.key_results);
      return;
    }
    const Block kv = b_.allocate_like(kv_, b_.with_all_heads(tokens));
    const Block key_results = b_.allocate_like(home.key_results, kv.shard());
    b_.copy(kv_, kv);
    attend_local(pass, queries, kv, home.query_results + key_results);
    b_.copy(key_results, home.key_results);
  }

  void attend_last(Pass pass, const Block& inputs, const Hosted& home) {
    if (inputs.buffers().empty()) return;
    const Block all = home.query_results + home.key_results;
    const Block results = b_.allocate_like(all, inputs.shard());
    attend_local(pass, inputs, inputs, results);
    b_.copy(results, all);
  }

  ProgramBuilder& b_;
  const PackLayout& layout_;
  const RankPart& part_;
  std::vector<JobSteps> jobs_;
  TokenSet heavy_, light_;  ///< whole documents, for the kernels before and after those of the jobs
  Block q_, kv_;
  Shard home_;
  Shard annex_;  ///< what this rank hosts for jobs with loans
};

}  // namespace

void write_program(ProgramBuilder& builder, const PackLayout& layout) {
  PackedProgram(builder, layout).write();
}

}  // namespace attn2d::packed
