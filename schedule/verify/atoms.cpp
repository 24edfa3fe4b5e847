#include "attn2d/schedule/verify/atoms.hpp"

#include <fmt/core.h>

#include <algorithm>

#include "attn2d/schedule/verifier.hpp"

namespace attn2d::verification {
namespace {

HeadRange query_heads_of(const Buffer& buffer, const Workload& workload) {
  const int scale = is_key_side(buffer.tensor) ? workload.group_size() : 1;
  return {buffer.heads.begin * scale, buffer.heads.end * scale};
}

std::uint64_t bit_of(int atom) { return std::uint64_t{1} << (atom % 64); }

}  // namespace

Atoms::Atoms(const Workload& workload, const std::vector<Program>& programs)
    : workload_(workload), is_head_cut_(workload.heads + 1) {
  is_head_cut_.front() = is_head_cut_.back() = true;
  for (const Program& program : programs) {
    for (const Buffer& buffer : program.inputs) note(buffer);
    for (const Buffer& buffer : program.outputs) note(buffer);
    for (const Pass pass : {Pass::kForward, Pass::kBackward}) {
      for_each_operation(program, pass, [&](const Operation& operation) {
        for_each_buffer(operation, [this](const Buffer& buffer, Access) { note(buffer); });
        const auto* collective = std::get_if<Collective>(&operation.action);
        if (collective && collective->piece) note_pieces(*collective, program.rank);
      });
    }
  }
  for (int head = 0; head <= workload.heads; ++head) {
    if (is_head_cut_[head]) head_cuts_.push_back(head);
  }
  cut_tokens();
  find_partners();
}

Atoms::Key Atoms::key_of(const TokenSet& tokens) {
  Key key;
  for (const Progression& part : tokens.progressions()) {
    key.insert(key.end(), {part.first, part.width, part.stride, part.size});
  }
  return key;
}

void Atoms::note(const Buffer& buffer) {
  const HeadRange heads = query_heads_of(buffer, workload_);
  const Interval span = buffer.tokens.span();
  const bool heads_exist =
      heads.size() == 0 || (heads.begin >= 0 && heads.size() > 0 && heads.end <= workload_.heads);
  const std::int64_t first =
      is_key_side(buffer.tensor) || buffer.tokens.empty() ? 0 : workload_.cached;
  if (!heads_exist || span.begin < first || span.end > workload_.total_tokens()) {
    throw VerificationError(fmt::format("{} lies outside the workload", to_string(buffer)));
  }
  seen_.try_emplace(key_of(buffer.tokens), buffer.tokens);
  if (heads.size() > 0) is_head_cut_[heads.begin] = is_head_cut_[heads.end] = true;
}

void Atoms::note_pieces(const Collective& collective, int rank) {
  const int member = collective.group.member_of(rank);
  if (member < 0 || member >= collective.group.size) return;  // reported when the step runs
  for (int to = 0; to < collective.group.size; ++to) {
    const Shard piece = collective.piece(member, to);
    for (const Buffer& input : collective.inputs) note(holding(input, piece, workload_));
  }
}

void Atoms::cut_tokens() {
  atom_of_token_.assign(workload_.total_tokens(), 0);
  std::fill_n(atom_of_token_.begin(), workload_.cached, 1);  // no atom is both cached and new
  int labels = 2;
  for (const auto& entry : seen_) {
    std::map<int, int> inside;  // each atom that the set touches splits off its members
    for (const std::int32_t token : entry.second.positions()) {
      const auto split_off = inside.try_emplace(atom_of_token_[token], labels);
      if (split_off.second) ++labels;
      atom_of_token_[token] = split_off.first->second;
    }
  }
  std::vector<int> atom_of_label(labels, -1);
  for (std::int64_t token = 0; token < workload_.total_tokens(); ++token) {
    int& atom = atom_of_label[atom_of_token_[token]];
    if (atom < 0) {
      atom = token_atoms();
      first_token_.push_back(token);
    }
    atom_of_token_[token] = atom;
  }
  for (const auto& entry : seen_) {
    std::vector<int>& atoms = sets_[entry.first];
    for (int atom = 0; atom < token_atoms(); ++atom) {
      if (entry.second.contains(first_token_[atom])) atoms.push_back(atom);
    }
  }
}

// Slides each query's visible interval along the sequence, keeping count of the atoms within it.
void Atoms::find_partners() {
  keys_seen_.assign(token_atoms() * words(), 0);
  seen_by_queries_ = keys_seen_;
  std::vector<int> tokens_in_view(token_atoms());
  std::vector<std::uint64_t> in_view(words());
  Interval view;
  for (std::int64_t query = workload_.cached; query < workload_.total_tokens(); ++query) {
    const Interval keys = workload_.mask.keys_of(query);
    for (; view.end < std::min(keys.end, workload_.total_tokens()); ++view.end) {
      const int atom = atom_of_token_[view.end];
      if (tokens_in_view[atom]++ == 0) in_view[atom / 64] |= bit_of(atom);
    }
    for (; view.begin < keys.begin; ++view.begin) {
      const int atom = atom_of_token_[view.begin];
      if (--tokens_in_view[atom] == 0) in_view[atom / 64] &= ~bit_of(atom);
    }
    for (int word = 0; word < words(); ++word) {
      keys_seen_[atom_of_token_[query] * words() + word] |= in_view[word];
    }
  }
  for (int query = 0; query < token_atoms(); ++query) {
    for (int key = 0; key < token_atoms(); ++key) {
      if ((keys_seen_[query * words() + key / 64] & bit_of(key)) == 0) continue;
      seen_by_queries_[key * words() + query / 64] |= bit_of(query);
    }
  }
}

HeadRange Atoms::heads_of(const Buffer& buffer) const {
  const HeadRange heads = query_heads_of(buffer, workload_);
  if (heads.size() == 0) return {};
  const auto atom_at = [&](int head) {
    return static_cast<int>(std::lower_bound(head_cuts_.begin(), head_cuts_.end(), head) -
                            head_cuts_.begin());
  };
  return {atom_at(heads.begin), atom_at(heads.end)};
}

AtomBits Atoms::partners(int atom, bool key_side) const {
  return AtomBits(key_side ? seen_by_queries_ : keys_seen_).subspan(atom * words(), words());
}

}  // namespace attn2d::verification
