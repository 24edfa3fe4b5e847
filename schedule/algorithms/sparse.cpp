// Top-k and compressed attention (DeepSeek-V3.2 and V4). A query's best keys may be anywhere, so
// each rank gathers all the keys and index keys, and selects and attends for its own queries. No
// partial softmax is merged. The backward pass keeps the selection, and gathers the keys again.

#include "attn2d/schedule/algorithms/sparse.hpp"

#include <utility>

namespace attn2d {
namespace {

/// Each rank's tokens under another schedule. Large jobs ask for few of them.
class Owners {
 public:
  struct Tokens {
    TokenSet queries, keys;
  };

  explicit Owners(Schedule layout) : layout_(std::move(layout)), known_(layout_.workload.ranks) {}

  const Tokens& of(int rank) {
    Known& known = known_[rank];
    std::call_once(known.asked, [&] {
      for (const Buffer& input : layout_.program(rank).inputs) {
        (is_key_side(input.tensor) ? known.tokens.keys : known.tokens.queries) = input.tokens;
      }
    });
    return known.tokens;
  }

 private:
  struct Known {
    std::once_flag asked;
    Tokens tokens;
  };

  Schedule layout_;
  std::vector<Known> known_;
};

void build_sparse(ProgramBuilder& b, const std::shared_ptr<Owners>& owners) {
  using enum Tensor;
  const Workload& workload = b.workload();
  const Team everyone{{0, 1, workload.ranks},
                      [owners](int rank) { return owners->of(rank).keys; },
                      TokenSet::range(workload.key_positions())};
  const auto& [queries, keys] = owners->of(b.rank());
  const Inputs home = b.own(b.with_all_heads(queries), b.with_all_heads(keys));
  b.forbid_overlap();

  const Block result = b.allocate({kO, kLse}, home.q.shard(), workload.type);
  b.attend(home.q, b.gathered(everyone, home.kv), result);
  b.output(result);

  if (!b.begin_backward()) return;
  const Block kv = b.gathered(everyone, home.kv.only({kK, kV}));
  const Block dq = b.allocate({kDQ}, home.q.shard(), workload.type);
  const Block dkv = b.allocate({kDK, kDV}, kv.shard(), b.partial_type());
  b.attend_backward(b.with_delta(home.q + result + home.d_o), kv, dq, dkv);
  b.output(dq + b.scattered_sums(everyone, dkv));
}

}  // namespace

Build sparse_attention_on(Schedule layout) {
  return [owners = std::make_shared<Owners>(std::move(layout))](ProgramBuilder& builder) {
    build_sparse(builder, owners);
  };
}

}  // namespace attn2d
