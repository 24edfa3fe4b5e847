#include "attn2d/schedule/algorithms/packed/job_steps.hpp"

#include "attn2d/schedule/algorithms/parts/layouts.hpp"

namespace attn2d::packed {

JobSteps::JobSteps(ProgramBuilder& builder, const Job& job, int ranks_per_node)
    : builder_(builder), job_(job), ranks_per_node_(ranks_per_node) {
  const GroupShape shape = job.shape;
  const int index = builder.rank() - job.first_rank;
  const int cell = shape.cell_of(index);
  member_ = index / shape.member_stride() % shape.members;
  column_ = cell % shape.grid.columns;
  row_ = cell / shape.grid.columns;
  heads_ = head_share(builder.workload().heads, shape.members, member_);
  for (int segment = job.queries.segments() - 1; segment >= 0; --segment) {
    query_ways_.push_back(query_way(segment));
  }
  for (int segment = 0; segment < job.keys.segments(); ++segment) {
    key_ways_.push_back(key_way(segment));
  }
}

JobSteps::Hop JobSteps::head_hop(const JobTokens& side, int segment) const {
  const GroupShape shape = job_.shape;
  const RankGroup group{builder_.rank() - member_ * shape.member_stride(), shape.member_stride(),
                        shape.members};
  auto hosted = std::make_shared<std::vector<TokenSet>>();
  for (int member = 0; member < group.size; ++member) {
    hosted->push_back(side.by_host[segment][group.rank(member) - job_.first_rank]);
  }
  return {group, [hosted, heads = builder_.workload().heads](int from, int to) {
            return Shard{(*hosted)[from], head_share(heads, static_cast<int>(hosted->size()), to)};
          }};
}

JobSteps::Way JobSteps::query_way(int segment) const {
  const int stride = job_.shape.cell_stride();
  const int columns = job_.shape.grid.columns;
  const auto first = job_.queries.by_cell[segment].begin() + std::ptrdiff_t{row_} * columns;
  auto cells = std::make_shared<const std::vector<TokenSet>>(first, first + columns);
  const Hop line{{builder_.rank() - column_ * stride, stride, columns},
                 [cells, heads = heads_](int from, int) {
                   return Shard{(*cells)[from], heads};
                 }};
  return {head_hop(job_.queries, segment),
          line,
          {(*cells)[column_], heads_},
          {TokenSet::union_of(*cells), heads_}};
}

JobSteps::Way JobSteps::key_way(int segment) const {
  const GridShape grid = job_.shape.grid;
  const int stride = job_.shape.cell_stride() * grid.columns;
  auto cells = std::make_shared<std::vector<TokenSet>>();
  for (int row = 0; row < grid.rows; ++row) {
    cells->push_back(job_.keys.by_cell[segment][row * grid.columns + column_]);
  }
  auto wanted = std::make_shared<const std::vector<Interval>>(job_.wanted_keys);
  const Hop line{{builder_.rank() - row_ * stride, stride, grid.rows},
                 [cells, wanted, heads = heads_](int from, int to) {
                   return Shard{(*cells)[from].within((*wanted)[to]), heads};
                 }};
  return {head_hop(job_.keys, segment),
          line,
          {(*cells)[row_], heads_},
          {TokenSet::union_of(*cells).within(job_.wanted_keys[row_]), heads_}};
}

Steps JobSteps::transfers_for(const Hop& hop) const {
  const int last = hop.group.rank(hop.group.size - 1);
  const bool in_one_node = hop.group.first / ranks_per_node_ == last / ranks_per_node_;
  return builder_.on_job_communicator().transfers_on(in_one_node ? Stream::kCommunication
                                                                 : Stream::kSide);
}

Block JobSteps::to_cell(const Block& hosted, const Way& way) {
  if (way.heads.group.size == 1 && way.line.group.size > 1) return hosted;
  Block cell = builder_.allocate_like(hosted, way.at_cell);
  Steps transfers = transfers_for(way.heads);
  if (way.heads.group.size == 1) {
    transfers.copy_for_transfer(hosted, cell);
  } else {
    transfers.all_to_all(way.heads.group, hosted, cell, way.heads.piece, Combine::kCopy);
  }
  return cell;
}

Block JobSteps::to_kernel(const Block& cell, const Way& way) {
  if (way.line.group.size == 1) return cell;
  Block target = builder_.allocate_like(cell, way.at_kernel);
  transfers_for(way.line).all_to_all(way.line.group, cell, target, way.line.piece, Combine::kCopy);
  return target;
}

void JobSteps::send_back(Block results, const Way& way, const Block& hosted) {
  const auto reverse = [&](const Hop& hop, const Block& target, Combine combine) {
    transfers_for(hop).all_to_all(
        hop.group, results, target,
        [piece = hop.piece](int from, int to) { return piece(to, from); }, combine);
  };
  const Buffer first = results.buffers().front();
  if (way.line.group.size > 1) {
    const Block cell = builder_.allocate_like(results, way.at_cell);
    transfers_for(way.line).clear_for_transfer(cell);
    reverse(way.line, cell, first.tensor == Tensor::kO ? Combine::kMerge : Combine::kAdd);
    results = cell;
  }
  Steps transfers = transfers_for(way.heads);
  if (way.heads.group.size == 1) {
    transfers.copy_for_transfer(results, hosted);
    return;
  }
  if (first.type != hosted.buffers().front().type) {
    const Block converted = builder_.allocate_like(hosted, results.shard());
    transfers.copy_for_transfer(results, converted);
    results = converted;
  }
  // Members that share a kv head each hold only a part of its gradient.
  reverse(way.heads, hosted, is_key_side(first.tensor) ? Combine::kAdd : Combine::kCopy);
}

DataType JobSteps::query_result_type() const {
  return job_.shape.grid.columns > 1 ? builder_.partial_type() : builder_.workload().type;
}

void JobSteps::start_keys(const Hosted& hosted) {
  for (const Way& way : key_ways_) kv_.push_back(to_cell(hosted.keys, way));
}

// The side that is one segment goes first, since every kernel needs it.
void JobSteps::fetch(Pass pass, const Hosted& hosted) {
  const auto fetch_keys = [&] {
    for (std::size_t segment = 0; segment < kv_.size() && pass == Pass::kForward; ++segment) {
      kv_[segment] = to_kernel(kv_[segment], key_ways_[segment]);
    }
  };
  if (kv_.size() == 1) fetch_keys();
  for (const Way& way : query_ways_) {
    (pass == Pass::kForward ? q_ : incoming_)
        .push_back(to_kernel(to_cell(hosted.queries, way), way));
  }
  if (kv_.size() > 1) fetch_keys();
}

void JobSteps::attend_forward(const Hosted& hosted) {
  using enum Tensor;
  for (std::size_t segment = 0; segment < q_.size(); ++segment) {
    const Block& q = q_[segment];
    const DataType sum_type = kv_.size() > 1 ? DataType::kFp32 : query_result_type();
    const Block total = builder_.allocate({kO, kLse}, q.shard(), sum_type);
    builder_.attend(q, kv_.front(), total);
    for (const Block& kv : std::span(kv_).subspan(1)) {
      const Block partial = builder_.allocate({kO, kLse}, q.shard(), builder_.partial_type());
      builder_.attend(q, kv, partial);
      builder_.merge(partial, total);
    }
    send_back(builder_.converted(total, query_result_type()), query_ways_[segment],
              hosted.query_results);
  }
}

// Late keys have least work, so they go first: their gradients then travel during the rest.
void JobSteps::attend_backward(const Hosted& hosted) {
  using enum Tensor;
  const bool by_keys = kv_.size() > 1;
  const std::size_t kernels = std::max(q_.size(), kv_.size());
  const DataType dq_type = query_result_type();
  const DataType dkv_type = builder_.partial_type();
  Block total;  // of the side that is one segment
  for (std::size_t kernel = 0; kernel < kernels; ++kernel) {
    const std::size_t queries = by_keys ? 0 : kernel;
    const std::size_t keys = by_keys ? kernels - 1 - kernel : 0;
    const bool starts_sum = kernel == 0 && kernels > 1;
    const Block dq = builder_.allocate({kDQ}, q_[queries].shard(),
                                       starts_sum && by_keys ? DataType::kFp32 : dq_type);
    const Block dkv = builder_.allocate({kDK, kDV}, kv_[keys].shard(),
                                        starts_sum && !by_keys ? DataType::kFp32 : dkv_type);
    builder_.attend_backward(q_[queries] + incoming_[queries], kv_[keys], dq, dkv);
    if (by_keys) {
      send_back(dkv, key_ways_[keys], hosted.key_results);
    } else {
      send_back(dq, query_ways_[queries], hosted.query_results);
    }
    if (kernel == 0) {
      total = by_keys ? dq : dkv;
    } else {
      builder_.add(by_keys ? dq : dkv, total);
    }
  }
  if (by_keys) {
    send_back(builder_.converted(total, dq_type), query_ways_.front(), hosted.query_results);
  } else {
    send_back(builder_.converted(total, dkv_type), key_ways_.front(), hosted.key_results);
  }
}

}  // namespace attn2d::packed
