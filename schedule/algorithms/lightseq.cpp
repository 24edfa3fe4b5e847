// LightSeq (Li et al.): contiguous shards in P/2 + 1 steps. At step t a rank borrows a block from
// the rank t places before it. That is K/V; but where the count wraps round, a causal mask hides
// those, so it borrows the queries instead and works for their owner.

#include "attn2d/schedule/algorithms/built_in.hpp"
#include "attn2d/schedule/algorithms/parts/layouts.hpp"
#include "attn2d/schedule/builder.hpp"

namespace attn2d {
namespace {

enum class Borrows : std::uint8_t { kNothing, kKeys, kQueries };

class LightseqPlan {
 public:
  explicit LightseqPlan(const Workload& workload)
      : mask_(workload.mask), seq_(workload.seq), ranks_(workload.ranks) {}

  /// Without a causal mask no rank is idle, and every step borrows keys.
  int last_step() const { return mask_.is_causal() ? ranks_ / 2 : ranks_ - 1; }
  int lender(int rank, int step) const { return wrap(rank - step, ranks_); }
  int borrower(int rank, int step) const { return wrap(rank + step, ranks_); }
  TokenSet tokens_of(int rank) const { return contiguous_share(seq_, ranks_, rank); }

  Borrows borrows(int rank, int step) const {
    if (step < 1 || step > last_step()) return Borrows::kNothing;
    const TokenSet own = tokens_of(rank);
    const TokenSet lent = tokens_of(lender(rank, step));
    if (rank >= step || !mask_.is_causal()) {
      return any_visible(mask_, own, lent) ? Borrows::kKeys : Borrows::kNothing;
    }
    const bool lender_does_it = 2 * step == ranks_;
    return !lender_does_it && any_visible(mask_, lent, own) ? Borrows::kQueries : Borrows::kNothing;
  }

 private:
  Mask mask_;
  std::int64_t seq_;
  int ranks_;
};

/// The queries or the keys of one pass: what a rank lends, and what comes back for it.
struct Loan {
  Block own;
  Block total;  ///< empty where nothing comes back
  DoubleBuffer borrowed;
  Block partial;  ///< a step's contribution to the rank's own total
  DoubleBuffer made_for_lender;
  Block returned;
};

Loan make_loan(ProgramBuilder& b, const Block& own, std::initializer_list<Tensor> results) {
  return {own,
          b.allocate(results, own.shard(), DataType::kFp32),
          b.double_buffer(own),
          b.allocate(results, own.shard(), b.partial_type()),
          b.double_buffer(results, own.shard(), b.partial_type()),
          b.allocate(results, own.shard(), b.partial_type())};
}

/// While a step computes, the next step's block arrives and the last step's result goes home.
/// `kernel` takes queries, keys and a result for each; `fold` takes a partial result and a total.
template <typename Kernel, typename Fold>
void borrow_and_compute(ProgramBuilder& b, const Loan& queries, const Loan& keys, Kernel kernel,
                        Fold fold) {
  const LightseqPlan plan(b.workload());
  b.loop(plan.last_step() + 2, [=, rank = b.rank()](Steps& steps, int step) {
    const auto loan_of = [&](int of_rank, int at_step) -> const Loan* {
      const Borrows borrows = plan.borrows(of_rank, at_step);
      if (borrows == Borrows::kNothing) return nullptr;
      return borrows == Borrows::kKeys ? &keys : &queries;
    };
    const auto lent_tokens = [&](int at_step) {
      return plan.tokens_of(plan.lender(rank, at_step));
    };
    const int next = step + 1;
    const int previous = step - 1;

    Messages messages;
    if (const Loan* loan = loan_of(plan.borrower(rank, next), next)) {
      messages.send(loan->own, plan.borrower(rank, next));
    }
    if (const Loan* loan = loan_of(rank, next)) {
      messages.receive(loan->borrowed.at(next, lent_tokens(next)), plan.lender(rank, next));
    }
    if (const Loan* loan = loan_of(rank, previous)) {
      messages.send(loan->made_for_lender.at(previous, lent_tokens(previous)),
                    plan.lender(rank, previous));
    }
    const Loan* repaid = loan_of(plan.borrower(rank, previous), previous);
    if (repaid) messages.receive(repaid->returned, plan.borrower(rank, previous));
    steps.exchange(messages);

    if (step == 0) kernel(steps, queries.own, keys.own, queries.total, keys.total);
    if (const Loan* loan = loan_of(rank, step)) {
      const Block borrowed = loan->borrowed.at(step, lent_tokens(step));
      const Block for_lender = loan->made_for_lender.at(step, lent_tokens(step));
      const Loan& kept = loan == &keys ? queries : keys;
      if (loan == &keys) {
        kernel(steps, kept.own, borrowed, kept.partial, for_lender);
      } else {
        kernel(steps, borrowed, kept.own, for_lender, kept.partial);
      }
      fold(steps, kept.partial, kept.total);
    }
    if (repaid) fold(steps, repaid->returned, repaid->total);
  });
}

void build_lightseq(ProgramBuilder& b, const Options& /*options*/) {
  using enum Tensor;
  const Inputs home = b.own(b.with_all_heads(LightseqPlan(b.workload()).tokens_of(b.rank())));

  const Loan q = make_loan(b, home.q, {kO, kLse});
  borrow_and_compute(
      b, q, make_loan(b, home.kv, {}),
      [](Steps& steps, const Block& queries, const Block& kv, const Block& result, const Block&) {
        steps.attend(queries, kv, result);
      },
      [](Steps& steps, const Block& partial, const Block& total) {
        if (!total.buffers().empty()) steps.merge(partial, total);
      });
  const Block result = b.converted(q.total, b.workload().type);
  b.output(result);

  if (!b.begin_backward()) return;
  const Loan queries = make_loan(b, b.with_delta(home.q + result + home.d_o), {kDQ});
  const Loan keys = make_loan(b, home.kv, {kDK, kDV});
  borrow_and_compute(b, queries, keys, std::mem_fn(&Steps::attend_backward),
                     std::mem_fn(&Steps::add));
  b.output(queries.total + keys.total);
}

}  // namespace

Algorithm lightseq() {
  return {.name = "lightseq",
          .summary = "Contiguous shards in P/2 + 1 steps; idle ranks work for busy ones",
          .build = build_lightseq};
}

}  // namespace attn2d
