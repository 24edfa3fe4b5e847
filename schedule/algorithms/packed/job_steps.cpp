#include "attn2d/schedule/algorithms/packed/job_steps.hpp"

#include "attn2d/schedule/algorithms/parts/layouts.hpp"

namespace attn2d::packed {

JobSteps::JobSteps(ProgramBuilder& builder, const Job& job)
    : builder_(builder),
      job_(job),
      member_((builder.rank() - job.first_rank) % job.shape.members),
      column_((builder.rank() - job.first_rank) / job.shape.members % job.shape.grid.columns),
      row_((builder.rank() - job.first_rank) / job.shape.members / job.shape.grid.columns),
      heads_(head_share(builder.workload().heads, job.shape.members, member_)),
      q_(job.segments()),
      kv_(job.segments()),
      incoming_(job.segments()) {}

JobSteps::Hop JobSteps::head_hop(int segment) const {
  const int members = job_.shape.members;
  const RankGroup group{builder_.rank() - member_, 1, members};
  const auto first = job_.hosted_tokens[segment].begin() + (group.first - job_.first_rank);
  auto hosted = std::make_shared<const std::vector<TokenSet>>(first, first + members);
  return {group, [hosted, members, heads = builder_.workload().heads](int from, int to) {
            return Shard{(*hosted)[from], head_share(heads, members, to)};
          }};
}

JobSteps::Hop JobSteps::row_hop(int segment) const {
  const int members = job_.shape.members;
  const int columns = job_.shape.grid.columns;
  const auto first = job_.cell_tokens[segment].begin() + row_ * columns;
  auto cells = std::make_shared<const std::vector<TokenSet>>(first, first + columns);
  return {{builder_.rank() - column_ * members, members, columns},
          [cells, heads = heads_](int from, int) {
            return Shard{(*cells)[from], heads};
          }};
}

JobSteps::Hop JobSteps::column_hop(int segment) const {
  const GridShape grid = job_.shape.grid;
  const int stride = job_.shape.members * grid.columns;
  auto rows = std::make_shared<std::vector<std::pair<TokenSet, Interval>>>();
  for (int row = 0; row < grid.rows; ++row) {
    rows->emplace_back(job_.cell_tokens[segment][row * grid.columns + column_],
                       job_.wanted_keys[row]);
  }
  return {{builder_.rank() - row_ * stride, stride, grid.rows},
          [rows, heads = heads_](int from, int to) {
            return Shard{(*rows)[from].first.within((*rows)[to].second), heads};
          }};
}

Shard JobSteps::cell_shard(int segment) const {
  return {job_.cell_tokens[segment][row_ * job_.shape.grid.columns + column_], heads_};
}

Shard JobSteps::query_shard(int segment) const {
  const int columns = job_.shape.grid.columns;
  return {TokenSet::union_of(std::span(job_.cell_tokens[segment]).subspan(row_ * columns, columns)),
          heads_};
}

Shard JobSteps::key_shard(int segment) const {
  const GridShape grid = job_.shape.grid;
  std::vector<TokenSet> parts;
  for (int earlier = 0; earlier <= segment; ++earlier) {
    for (int row = 0; row < grid.rows; ++row) {
      parts.push_back(job_.cell_tokens[earlier][row * grid.columns + column_]);
    }
  }
  return {TokenSet::union_of(parts).within(job_.wanted_keys[row_]), heads_};
}

Block JobSteps::fetched(const Block& hosted, int segment, const Hop& line, const Shard& at_kernel) {
  Steps transfers = builder_.on_job_communicator();
  Block target = builder_.allocate_like(hosted, at_kernel);
  Block cell = hosted;
  if (job_.shape.members > 1) {
    const Hop heads = head_hop(segment);
    cell = line.group.size > 1 ? builder_.allocate_like(hosted, cell_shard(segment)) : target;
    transfers.all_to_all(heads.group, hosted, cell, heads.piece, Combine::kCopy);
  } else if (line.group.size == 1) {
    transfers.copy_for_transfer(hosted, target);
  }
  if (line.group.size > 1)
    transfers.transfers_on(Stream::kSide)
        .all_to_all(line.group, cell, target, line.piece, Combine::kCopy);
  return target;
}

void JobSteps::send_back(Block results, int segment, const Hop& line, const Block& hosted) {
  const auto reverse = [&](Steps& steps, const Hop& hop, const Block& target, Combine combine) {
    steps.all_to_all(
        hop.group, results, target,
        [piece = hop.piece](int from, int to) { return piece(to, from); }, combine);
  };
  const Buffer first = results.buffers().front();
  if (line.group.size > 1) {
    const Block cell = builder_.allocate_like(results, cell_shard(segment));
    Steps along_line = builder_.on_job_communicator().transfers_on(Stream::kSide);
    along_line.clear_for_transfer(cell);
    reverse(along_line, line, cell, first.tensor == Tensor::kO ? Combine::kMerge : Combine::kAdd);
    results = cell;
  }
  Steps transfers = builder_.on_job_communicator();
  if (job_.shape.members == 1) {
    transfers.copy_for_transfer(results, hosted);
    return;
  }
  if (first.type != hosted.buffers().front().type) {
    const Block converted = builder_.allocate_like(hosted, results.shard());
    transfers.copy_for_transfer(results, converted);
    results = converted;
  }
  // Members that share a kv head each hold only a part of its gradient.
  reverse(transfers, head_hop(segment), hosted,
          is_key_side(first.tensor) ? Combine::kAdd : Combine::kCopy);
}

void JobSteps::fetch(Pass pass, int wave, const Hosted& hosted) {
  if (wave < 0 || wave >= job_.segments()) return;
  if (pass == Pass::kForward) {
    kv_[wave] = fetched(hosted.keys, wave, column_hop(wave), key_shard(wave));
    q_[wave] = fetched(hosted.queries, wave, row_hop(wave), query_shard(wave));
    return;
  }
  const int segment = job_.segments() - 1 - wave;
  incoming_[segment] = fetched(hosted.queries, segment, row_hop(segment), query_shard(segment));
}

void JobSteps::attend(Pass pass, int wave, const Hosted& hosted) {
  using enum Tensor;
  if (wave < 0 || wave >= job_.segments()) return;
  const DataType type =
      job_.shape.grid.columns > 1 ? builder_.partial_type() : builder_.workload().type;
  if (pass == Pass::kForward) {
    if (wave > 0) builder_.copy(kv_[wave - 1], kv_[wave]);
    const Block result = builder_.allocate({kO, kLse}, q_[wave].shard(), type);
    builder_.attend(q_[wave], kv_[wave], result);
    send_back(result, wave, row_hop(wave), hosted.query_results);
    return;
  }
  const int segment = job_.segments() - 1 - wave;
  Block kv = kv_.back();  // the only keys that are kept from the forward pass
  if (wave > 0) {
    kv = builder_.allocate_like(kv, kv_[segment].shard());
    builder_.copy(kv_.back(), kv);
  }
  const Block dq = builder_.allocate({kDQ}, q_[segment].shard(), type);
  const Block dkv = builder_.allocate({kDK, kDV}, kv.shard(), builder_.partial_type());
  builder_.attend_backward(q_[segment] + incoming_[segment], kv, dq, dkv);
  if (wave > 0) builder_.add(later_dkv_, dkv);
  later_dkv_ = dkv;
  send_back(dq, segment, row_hop(segment), hosted.query_results);
  send_back(dkv, segment, column_hop(segment), hosted.key_results);
}

}  // namespace attn2d::packed
