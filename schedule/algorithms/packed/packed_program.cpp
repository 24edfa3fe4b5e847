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
      jobs_.emplace_back(builder, job);
      if (job.has_loans) continue;
      for (const auto& hosted : job.hosted_tokens)
        owned.push_back(hosted[b_.rank() - job.first_rank]);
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
    heavy_.tokens = TokenSet::union_of(halves[0]);
    light_.tokens = TokenSet::union_of(halves[1]);
    home_ = b_.with_all_heads(TokenSet::union_of(owned));
    annex_ = b_.with_all_heads(TokenSet::union_of(annexed));
  }

  void write() {
    using enum Tensor;
    const DataType type = b_.workload().type;
    const Inputs inputs = b_.own(home_);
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
  /// Whole documents that share a kernel.
  struct Local {
    TokenSet tokens;
    Block qkv, inputs;
  };

  /// Keys take longest to come and their gradients to go. So forward, the work that needs least
  /// comes first, and backward last. The order of the transfers is the same on all ranks, so none
  /// can wait in a cycle.
  void write_pass(Pass pass, const Hosted& home) {
    const bool forward = pass == Pass::kForward;
    Local& first = forward || jobs_.empty() ? heavy_ : light_;
    Local& last = forward || jobs_.empty() ? light_ : heavy_;
    std::vector<std::reference_wrapper<JobSteps>> jobs(jobs_.begin(), jobs_.end());
    if (!forward) std::ranges::reverse(jobs);
    int waves = 1;
    for (const Job& job : layout_.jobs) waves = std::max(waves, job.segments());
    // Backward, a job of few segments takes the last waves.
    const auto own_wave = [&](const JobSteps& job, int wave) {
      return forward ? wave : wave - (waves - job.job().segments());
    };

    const Hosted annex = borrow(home);
    const auto hosted = [&](const JobSteps& job) { return job.job().has_loans ? annex : home; };
    if (!jobs_.empty()) b_.clear(home.key_results);
    // Even a buffer without tokens must be written before it is read.
    if (home_.tokens.empty()) b_.clear(home.query_results + home.key_results);
    take_local(first, home, Stream::kCompute);
    for (JobSteps& job : jobs) job.fetch(pass, own_wave(job, 0), hosted(job));
    attend_local(pass, first, home, jobs_.empty() ? Stream::kCompute : Stream::kCommunication);
    for (int wave = 0; wave < waves; ++wave) {
      for (JobSteps& job : jobs) job.fetch(pass, own_wave(job, wave + 1), hosted(job));
      if (wave == waves - 1) take_local(last, home, Stream::kCommunication);
      for (JobSteps& job : jobs) job.attend(pass, own_wave(job, wave), hosted(job));
    }
    move_loans(annex.query_results + annex.key_results, home.query_results + home.key_results,
               /*to_hosts=*/false);
    attend_local(pass, last, home, Stream::kCompute);
  }

  /// The blocks that stand in for `home` in jobs with loans.
  Hosted borrow(const Hosted& home) {
    const Hosted annex{b_.allocate_like(home.queries, annex_), b_.allocate_like(home.keys, annex_),
                       b_.allocate_like(home.query_results, annex_),
                       b_.allocate_like(home.key_results, annex_)};
    move_loans(home.queries + home.keys, annex.queries + annex.keys, /*to_hosts=*/true);
    const auto has_loans = [](const JobSteps& job) { return job.job().has_loans; };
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

  bool is_all_of_home(const Local& local) const {
    return local.tokens.size() == home_.tokens.size();
  }

  void take_local(Local& local, const Hosted& home, Stream stream) {
    if (local.tokens.empty()) return;
    local.inputs = home.queries + home.keys;
    if (is_all_of_home(local)) return;
    const Block all = local.inputs;
    local.inputs = b_.allocate_like(all, b_.with_all_heads(local.tokens));
    b_.transfers_on(stream).copy_for_transfer(all, local.inputs);
  }

  void attend_local(Pass pass, Local& local, const Hosted& home, Stream results_stream) {
    if (local.tokens.empty()) return;
    const Block all = home.query_results + home.key_results;
    const Block results = is_all_of_home(local) ? all : b_.allocate_like(all, local.inputs.shard());
    if (pass == Pass::kForward) {
      local.qkv = local.inputs;
      b_.attend(local.qkv, local.qkv, results);
    } else {
      b_.attend_backward(local.qkv + local.inputs, local.qkv, results, results);
    }
    if (!is_all_of_home(local)) b_.transfers_on(results_stream).copy_for_transfer(results, all);
  }

  ProgramBuilder& b_;
  const PackLayout& layout_;
  const RankPart& part_;
  std::vector<JobSteps> jobs_;
  Local heavy_, light_;  ///< one runs before the jobs' kernels, and one after them
  Shard home_;
  Shard annex_;  ///< what this rank hosts for jobs with loans
};

}  // namespace

void write_program(ProgramBuilder& builder, const PackLayout& layout) {
  PackedProgram(builder, layout).write();
}

}  // namespace attn2d::packed
