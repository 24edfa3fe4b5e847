#include "attn2d/schedule/lower/latent_calls.hpp"

#include <utility>

namespace attn2d::lowered {

Buffer LatentCalls::expanded(Tensor tensor, const Buffer& q, const Buffer& latent) const {
  const bool of_values = tensor == Tensor::kV || tensor == Tensor::kDV;
  const bool gradient = tensor == Tensor::kDK || tensor == Tensor::kDV;
  return {.slot = first_slot_ + (of_values ? 1 : 0) + (gradient ? 2 : 0),
          .tensor = tensor,
          .type = workload_.type,
          .tokens = latent.tokens,
          .heads = q.heads,
          .batch = q.batch,
          .dim = of_values ? workload_.v_head_dim : workload_.head_dim};
}

bool LatentCalls::expand(const Buffer& q, Buffer& k, Buffer& v) {
  const Buffer latent = std::exchange(k, expanded(Tensor::kK, q, k));
  v = expanded(Tensor::kV, q, latent);
  if (q.elements() == 0 || !any_visible(workload_.mask, q.tokens, k.tokens)) return false;
  Uses uses;
  const Expansion expansion{.first_head = q.heads.begin,
                            .latent = read_view(slots_, latent, uses),
                            .k = written_view(slots_, k, uses),
                            .v = written_view(slots_, v, uses)};
  writer_.add(Stream::kCompute, std::move(uses), expansion);
  return true;
}

void LatentCalls::add(Attend attend) {
  expand(attend.q, attend.k, attend.v);
  calls_.add(attend);
}

void LatentCalls::add(AttendBackward attend) {
  const Buffer latent = attend.k;
  const Buffer d_latent = std::exchange(attend.dk, expanded(Tensor::kDK, attend.q, latent));
  attend.dv = expanded(Tensor::kDV, attend.q, latent);
  const bool sees_any = expand(attend.q, attend.k, attend.v);
  calls_.add(attend);
  if (!sees_any) return slots_.clear(d_latent);
  Uses uses;
  const Expansion projection{.pass = Pass::kBackward,
                             .first_head = attend.q.heads.begin,
                             .latent = read_view(slots_, latent, uses),
                             .k = read_view(slots_, attend.dk, uses),
                             .v = read_view(slots_, attend.dv, uses),
                             .d_latent = written_view(slots_, d_latent, uses)};
  writer_.add(Stream::kCompute, std::move(uses), projection);
}

}  // namespace attn2d::lowered
