#include "attn2d/schedule/lower/transfers.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

#include "attn2d/schedule/program/traffic.hpp"
#include "attn2d/support/arithmetic.hpp"

namespace attn2d::lowered {
namespace {

Region region_of(const Array& array) {
  return {array.allocation, array.offset, array.holds.elements()};
}

void append(std::vector<Message>& messages, int peer, const Region& region) {
  if (region.elements > 0) messages.push_back({peer, region});
}

/// Any elements, as rows that are as wide as they allow.
ArrayRef as_rows(const Region& region, DataType type, int dim) {
  const Buffer rows{.tensor = Tensor::kO,
                    .type = type,
                    .tokens = TokenSet::range({0, region.elements / dim}),
                    .heads = {0, 1},
                    .dim = dim};
  return std::make_shared<const Array>(Array{rows, region.allocation, region.offset});
}

}  // namespace

Region Transfers::RingTensor::part(int member) const {
  member = wrap(member, static_cast<int>(starts.size()) - 1);
  return {allocation, starts[member], starts[member + 1] - starts[member]};
}

Transfers::Transfers(PlanWriter& writer, Arrays& arrays, Slots& slots, const Workload& workload,
                     const Target& target, int rank)
    : writer_(writer),
      arrays_(arrays),
      slots_(slots),
      workload_(workload),
      target_(target),
      rank_(rank) {}

void Transfers::add(Stream stream, const Exchange& exchange) {
  stream_ = stream;
  Messages messages{exchange.group.size > 1 ? exchange.group : RankGroup{0, 1, workload_.ranks}};
  for (const Transfer& send : exchange.sends) {
    append(messages.sends, messages.group.member_of(send.peer),
           region_of(*slots_.dense(send.buffer)));
  }
  for (const Transfer& receive : exchange.receives) {
    append(messages.receives, messages.group.member_of(receive.peer),
           region_of(*slots_.to_overwrite(receive.buffer)));
  }
  add_messages(std::move(messages));
}

void Transfers::add(Stream stream, const Collective& collective) {
  stream_ = stream;
  kind_ = collective.kind;
  // A stream reuses its staging memory for as long as that could not be given back anyway.
  for (Staging& staging : staging_[static_cast<int>(stream)]) {
    if (staging.allocation != kNone && writer_.is_idle(staging.allocation)) staging = {};
    staging.taken = 0;
  }
  switch (collective.kind) {
    case CollectiveKind::kAllReduce:
      return all_reduce(collective);
    case CollectiveKind::kAllToAll:
      return all_to_all(collective);
    default:
      return gather_or_scatter(collective);
  }
}

void Transfers::gather_or_scatter(const Collective& collective) {
  const bool gathers = collective.kind == CollectiveKind::kAllGather;
  const int member = collective.group.member_of(rank_);
  std::vector<Shard> shards;
  for (int other = 0; other < collective.group.size && !target_.only_priced; ++other) {
    shards.push_back(collective.piece(other, other));
  }
  const Shard own = collective.piece(member, member);

  std::vector<RingTensor> tensors;
  std::vector<Pieces> arrivals;
  for (std::size_t i = 0; i < collective.inputs.size(); ++i) {
    const ArrayRef input = slots_.readable(collective.inputs[i]);
    const Buffer whole = arrays_.sized(gathers ? collective.outputs[i] : collective.inputs[i]);
    const Buffer own_piece = holding(whole, own, workload_);
    // The pieces fill the whole, so one piece of its size has their price.
    const ArrayRef staged = stage(whole);
    RingTensor& tensor = tensors.emplace_back(RingTensor{staged->allocation, {staged->offset}, {}});
    Pieces pieces = target_.only_priced ? Pieces{staged} : Pieces{};
    Buffer largest = own_piece;
    for (const Shard& shard : shards) {
      const Buffer piece = holding(whole, shard, workload_);
      pieces.push_back(
          std::make_shared<const Array>(Array{piece, staged->allocation, tensor.starts.back()}));
      tensor.starts.push_back(tensor.starts.back() + piece.elements());
      if (piece.elements() > largest.elements()) largest = piece;
    }
    const std::int64_t own_start = tensor.starts[target_.only_priced ? 0 : member];
    const Pieces mine{
        std::make_shared<const Array>(Array{own_piece, staged->allocation, own_start})};
    if (!gathers) tensor.inbox = stage(largest);
    copy_pieces(input, gathers ? mine : pieces, true);
    arrivals.push_back(gathers ? pieces : mine);
  }

  if (is_native(tensors)) {
    NativeCollective native{collective.group, collective.kind};
    std::int64_t sent = 0;
    for (std::size_t i = 0; i < tensors.size(); ++i) {
      const RingTensor& tensor = tensors[i];
      const Buffer whole = arrays_.sized(gathers ? collective.outputs[i] : collective.inputs[i]);
      if (whole.elements() == 0) continue;
      const Region all{tensor.allocation, tensor.starts.front(), whole.elements()};
      const std::int64_t share = all.elements / collective.group.size;
      const Region piece = gathers ? Region{all.allocation, all.offset + member * share, share}
                                   : region_of(*tensor.inbox);
      native.inputs.push_back(gathers ? piece : all);
      native.outputs.push_back(gathers ? all : piece);
      sent += bytes_of(all) - bytes_of(piece);
      if (!gathers) arrivals[i] = {tensor.inbox};
    }
    add_native(std::move(native), sent);
  } else {
    pass_round_ring(collective.group, tensors, !gathers);
  }
  for (std::size_t i = 0; i < tensors.size(); ++i) {
    copy_pieces(slots_.to_change(collective.outputs[i]), arrivals[i], false);
  }
}

void Transfers::all_reduce(const Collective& collective) {
  std::vector<RingTensor> tensors;
  NativeCollective native{collective.group, collective.kind};
  for (const Buffer& buffer : collective.outputs) {
    const Region all = region_of(*slots_.to_change(buffer));
    if (all.elements == 0) continue;
    native.inputs.push_back(all);
    RingTensor& tensor = tensors.emplace_back(RingTensor{all.allocation, {0}, {}});
    if (target_.has_collectives) continue;
    for (int member = 0; member < collective.group.size; ++member) {
      tensor.starts.push_back(even_part(all.elements, collective.group.size, member).end);
    }
    tensor.inbox = stage(as_rows(tensor.part(0), buffer.type, 1)->holds);
  }
  if (target_.has_collectives) {
    native.outputs = native.inputs;
    return add_native(std::move(native), sent_bytes({stream_, collective}, rank_, workload_));
  }
  pass_round_ring(collective.group, tensors, true);
  pass_round_ring(collective.group, tensors, false);
}

void Transfers::all_to_all(const Collective& collective) {
  const RankGroup& group = collective.group;
  const int member = group.member_of(rank_);
  // Every member can tell alike whether pieces go between all of them.
  const bool among_all = !collective.on_job_communicator &&
                         !collective.piece(0, group.size - 1).tokens.empty() &&
                         !collective.piece(group.size - 1, 0).tokens.empty();
  const Placing placing = !target_.stock ? Placing::kStaged
                          : among_all    ? Placing::kBackToBack
                                         : Placing::kEachWhereItLies;
  const bool is_native = placing == Placing::kBackToBack && target_.has_all_to_all;
  std::vector<Shard> given(group.size);
  std::vector<Shard> taken(group.size);
  for (int other = 0; other < group.size; ++other) {
    given[other] = collective.piece(member, other);
    taken[other] = collective.piece(other, member);
  }
  const Shard own = given[member];
  if (placing != Placing::kBackToBack) taken[member] = {};
  if (placing == Placing::kEachWhereItLies) given[member] = {};

  std::vector<ArrayRef> inputs;
  for (const Buffer& input : collective.inputs) inputs.push_back(slots_.readable(input));
  const bool copies = collective.combine == attn2d::Combine::kCopy;
  std::vector<ArrayRef> outputs;
  std::vector<Pieces> sent;
  std::vector<Pieces> received;
  for (std::size_t i = 0; i < inputs.size(); ++i) {
    sent.push_back(place(*inputs[i], given, placing));
    copy_pieces(inputs[i], sent[i], true);
    outputs.push_back(slots_.to_change(collective.outputs[i]));
    received.push_back(place(*outputs[i], taken, copies ? placing : Placing::kStaged));
  }
  if (is_native) {
    add_native_all_to_all(group, inputs, sent, received);
  } else {
    add_pieces(collective, sent, received);
  }

  std::vector<Terms> arrivals(inputs.size());
  for (std::size_t i = 0; i < inputs.size(); ++i) {
    if (!is_native) received[i][member] = sent[i][member];
    arrivals[i].reserve(group.size);
    for (const ArrayRef& piece : received[i]) {
      if (piece) arrivals[i].push_back(arrays_.all_of(piece));
    }
    const Buffer kept = holding(inputs[i]->holds, own, workload_);
    if (placing == Placing::kEachWhereItLies && kept.elements() > 0) {
      arrivals[i].push_back({inputs[i], nullptr, kept.tokens, kept.heads, writer_.operation()});
    }
  }
  if (collective.combine == attn2d::Combine::kMerge) {
    for (std::size_t n = 0; n < arrivals[0].size(); ++n) arrivals[0][n].lse = arrivals[1][n].data;
    return take_in(arrays_.all_of(outputs[0], outputs[1]), std::move(arrivals[0]), false);
  }
  for (std::size_t i = 0; i < inputs.size(); ++i) {
    take_in(arrays_.all_of(outputs[i]), std::move(arrivals[i]), copies);
  }
}

void Transfers::add_pieces(const Collective& collective, const std::vector<Pieces>& sent,
                           const std::vector<Pieces>& received) {
  const RankGroup& group = collective.group;
  Messages messages{collective.on_job_communicator ? RankGroup{0, 1, workload_.ranks} : group};
  messages.in_step = true;
  const auto add = [&](std::vector<Message>& list, const Pieces& pieces, int distance) {
    const int other = wrap(group.member_of(rank_) + distance, group.size);
    if (!pieces[other]) return;
    append(list, messages.group.member_of(group.rank(other)), region_of(*pieces[other]));
  };
  for (auto* list : {&messages.sends, &messages.receives}) list->reserve(sent.size() * group.size);
  for (std::size_t i = 0; i < sent.size(); ++i) {
    for (int distance = 1; distance < group.size; ++distance) {
      add(messages.sends, sent[i], distance);
      add(messages.receives, received[i], -distance);
    }
  }
  add_messages(std::move(messages));
}

void Transfers::add_native_all_to_all(const RankGroup& group, const std::vector<ArrayRef>& inputs,
                                      const std::vector<Pieces>& sent,
                                      const std::vector<Pieces>& received) {
  NativeCollective native{group, CollectiveKind::kAllToAll};
  std::int64_t sent_bytes = 0;
  for (std::size_t i = 0; i < sent.size(); ++i) {
    // A side with no piece is an empty region of any memory of the right type.
    const Region nowhere = region_of(*stage(holding(inputs[i]->holds, {}, workload_)));
    const auto join = [&](const Pieces& pieces, std::vector<std::int64_t>& splits) {
      Region all = nowhere;
      for (const ArrayRef& piece : pieces) {
        if (piece && all.elements == 0) all = {piece->allocation, piece->offset, 0};
        all.elements += splits.emplace_back(piece ? piece->holds.elements() : 0);
      }
      return all;
    };
    native.inputs.push_back(join(sent[i], native.input_splits.emplace_back()));
    native.outputs.push_back(join(received[i], native.output_splits.emplace_back()));
    const ArrayRef& own = sent[i][group.member_of(rank_)];
    sent_bytes += bytes_of(native.inputs.back()) - (own ? own->holds.bytes() : 0);
  }
  add_native(std::move(native), sent_bytes);
}

void Transfers::take_in(const Term& whole, Terms pieces, bool copies) {
  std::vector<Sum> sums;
  sums.reserve(pieces.size());
  for (Term& piece : pieces) {
    if (copies && piece.data->allocation == whole.data->allocation) continue;
    if (copies) {
      sums.push_back({{whole.data, nullptr, piece.tokens, piece.heads}, {}});
    } else if (sums.empty() || !target_.stock) {
      sums.push_back({whole, {}, true});
    }
    sums.back().sources.push_back(std::move(piece));
  }
  combine(sums);
}

Transfers::Pieces Transfers::place(const Array& whole, const std::vector<Shard>& shards,
                                   Placing placing) {
  Pieces pieces(shards.size());
  std::int64_t end = kNone;
  for (std::size_t member = 0; member < shards.size(); ++member) {
    const Buffer piece = holding(whole.holds, shards[member], workload_);
    if (piece.elements() == 0) continue;
    std::optional<View> view;
    if (placing != Placing::kStaged && whole.layout == Layout::kByRow &&
        piece.heads == whole.holds.heads) {
      view = Arrays::view(whole, piece.tokens, piece.heads);
    }
    const bool stays = view && view->strides == Arrays::view(whole).strides;
    if (placing == Placing::kBackToBack && !(stays && (end == kNone || view->offset == end))) {
      return place(whole, shards, Placing::kStaged);
    }
    pieces[member] =
        stays ? std::make_shared<const Array>(Array{piece, view->allocation, view->offset})
              : stage(piece, end != kNone && placing == Placing::kStaged);
    end = pieces[member]->offset + piece.elements();
  }
  return pieces;
}

ArrayRef Transfers::stage(const Buffer& buffer, bool adjoins) {
  Staging& staging = staging_[static_cast<int>(stream_)][buffer.type == DataType::kFp32 ? 1 : 0];
  if (staging.allocation == kNone) staging.allocation = writer_.allocate({buffer.type});
  // Kernels move 16 bytes at a time.
  constexpr std::int64_t kAligned = 8;
  const std::int64_t offset =
      adjoins ? staging.taken : divide_up(staging.taken, kAligned) * kAligned;
  staging.taken = offset + buffer.elements();
  writer_.grow(staging.allocation, staging.taken);
  return std::make_shared<const Array>(Array{buffer, staging.allocation, offset});
}

void Transfers::copy_pieces(const ArrayRef& whole, const Pieces& pieces, bool packs) {
  std::vector<Sum> sums;
  sums.reserve(pieces.size());
  for (const ArrayRef& piece : pieces) {
    if (!piece || piece->allocation == whole->allocation) continue;
    Term apart = arrays_.all_of(piece);
    Term within = apart;
    within.data = whole;
    sums.push_back({std::move(packs ? apart : within), {}});
    sums.back().sources.push_back(std::move(packs ? within : apart));
  }
  combine(sums);
}

void Transfers::combine(std::span<const Sum> sums) {
  if (target_.stock || kind_ != CollectiveKind::kAllToAll) return arrays_.combine(stream_, sums);
  arrays_.combine_each(stream_, sums);
}

/// All members decide alike.
bool Transfers::is_native(const std::vector<RingTensor>& tensors) const {
  const auto has_equal_parts = [](const RingTensor& tensor) {
    for (int member = 1; member + 1 < std::ssize(tensor.starts); ++member) {
      if (tensor.part(member).elements != tensor.part(0).elements) return false;
    }
    return true;
  };
  return target_.only_priced ||
         (target_.has_collectives && std::ranges::all_of(tensors, has_equal_parts));
}

/// The ring form of traffic.hpp.
void Transfers::pass_round_ring(const RankGroup& group, const std::vector<RingTensor>& tensors,
                                bool sums) {
  const int member = group.member_of(rank_);
  for (int step = 0; step < group.size - 1; ++step) {
    const int leaving = member - step - (sums ? 1 : 0);
    Messages messages{.group = group, .in_step = true};
    std::vector<Sum> additions;
    for (const RingTensor& tensor : tensors) {
      const Region part = tensor.part(leaving - 1);
      Region inbox = part;
      if (sums && part.elements > 0) {
        inbox = {tensor.inbox->allocation, tensor.inbox->offset, part.elements};
        constexpr std::int64_t kWidest = 256;
        const auto dim = static_cast<int>(std::gcd(std::gcd(part.elements, part.offset), kWidest));
        const auto rows = [&](const Region& region) {
          return arrays_.all_of(as_rows(region, tensor.inbox->holds.type, dim));
        };
        additions.push_back({rows(part), {rows(inbox)}, true});
      }
      append(messages.sends, (member + 1) % group.size, tensor.part(leaving));
      append(messages.receives, (member + group.size - 1) % group.size, inbox);
    }
    add_messages(std::move(messages));
    arrays_.combine_each(stream_, additions);
  }
}

void Transfers::add_messages(Messages messages) {
  if (messages.sends.empty() && messages.receives.empty()) return;
  Uses uses;
  std::int64_t sent = 0;
  for (const Message& receive : messages.receives) uses.write(receive.region.allocation);
  for (const Message& send : messages.sends) {
    uses.read(send.region.allocation);
    sent += bytes_of(send.region);
  }
  writer_.add(stream_, std::move(uses), std::move(messages)).sent_bytes = sent;
}

void Transfers::add_native(NativeCollective collective, std::int64_t sent_bytes) {
  if (collective.inputs.empty()) return;
  Uses uses;
  for (const Region& output : collective.outputs) uses.write(output.allocation);
  for (const Region& input : collective.inputs) uses.read(input.allocation);
  writer_.add(stream_, std::move(uses), std::move(collective)).sent_bytes = sent_bytes;
}

std::int64_t Transfers::bytes_of(const Region& region) {
  return region.elements * element_bytes(writer_.plan().allocations[region.allocation].type);
}

}  // namespace attn2d::lowered
