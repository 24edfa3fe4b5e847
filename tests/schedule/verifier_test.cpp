#include "attn2d/schedule/verifier.hpp"

#include <gmock/gmock.h>

#include "attn2d/schedule/registry.hpp"
#include "schedule/workloads.hpp"

namespace attn2d::schedule_test {
namespace {

/// Whether the algorithm can take the workload.
bool expect_verified(const Spec& spec, const Workload& workload) {
  try {
    verify(make_schedule(spec, workload));
  } catch (const Infeasible&) {
    return false;
  } catch (const std::exception& error) {
    ADD_FAILURE() << to_string(spec) << " on " << workload.ranks << " ranks, " << workload.seq
                  << " tokens, " << workload.heads << '/' << workload.kv_heads
                  << " heads: " << error.what();
  }
  return true;
}

TEST(Verifier, PassesEveryAlgorithmUpTo64Ranks) {
  for (const Algorithm& algorithm : algorithms()) {
    for (const int ranks : {1, 2, 3, 4, 5, 6, 7, 8, 9, 12, 15, 16, 25, 36, 64}) {
      Workload workload = shaped(ranks, 1001, 64, 64);
      workload.training = algorithm.trains;
      EXPECT_TRUE(expect_verified({&algorithm, {}}, workload)) << algorithm.name;
    }
  }
}

TEST(Verifier, PassesEverySettingOnACache) {
  Draw draw(17);
  for (int round = 0; round < 60; ++round) {
    Workload workload =
        shaped(draw.from(1, 12), draw.from(1, round % 2 == 0 ? 3 : 40), 6, draw.from(1, 2));
    workload.training = false;
    workload.cached = draw.from(1, 90);
    if (round % 3 == 0) workload.mask = workload.mask.with_window(draw.from(1, 60));
    for (const char* name : {"ring-zigzag", "ring-queries", "tree", "attn2d-plus"}) {
      EXPECT_TRUE(expect_verified(parse_spec(name), workload)) << name;
    }
    const Algorithm* plus = parse_spec("attn2d-plus").algorithm;
    for (const Options& setting : plus->candidates(workload)) {
      EXPECT_TRUE(expect_verified({plus, setting}, workload)) << to_string(Spec{plus, setting});
    }
    EXPECT_FALSE(expect_verified(parse_spec("usp"), workload));
  }
}

Spec drawn_spec(Draw& draw, const Workload& workload) {
  Spec spec{&algorithms()[draw.from(0, static_cast<int>(algorithms().size()) - 1)], {}};
  if (draw.from(0, 3) == 0) spec = parse_spec("attn2d-plus");  // it has the most settings
  if (spec.algorithm->candidates && draw.from(0, 3) > 0) {
    const std::vector<Options> settings = spec.algorithm->candidates(workload);
    if (!settings.empty())
      spec.options = settings.at(draw.from(0, static_cast<int>(settings.size()) - 1));
  }
  for (const OptionInfo& option : options_of(*spec.algorithm)) {
    if (option.name == "head-chunk" && !spec.options.has("inner"))
      spec.options.set(option.name, std::to_string(draw.from(1, 7)));
    if (option.form != OptionInfo::Form::kChoice || draw.from(0, 1) == 0) continue;
    const int last = static_cast<int>(option.choices.size()) - 1;
    spec.options.set_default(option.name, option.choices[draw.from(0, last)]);
  }
  return spec;
}

TEST(Verifier, PassesDrawnOptionsShapesAndMasks) {
  Draw draw(4);
  int verified = 0;
  for (int trial = 0; trial < 600 && !HasFailure(); ++trial) {
    const int kv_heads = draw.from(1, 6);
    const int seq = draw.from(1, 90);
    Workload workload = shaped(draw.from(1, 18), seq, kv_heads * draw.from(1, 4), kv_heads);
    workload.mask = draw.mask(seq);
    workload.training = draw.from(0, 5) > 0;
    workload.ranks_per_node = draw.from(1, 8);
    verified += expect_verified(drawn_spec(draw, workload), workload) ? 1 : 0;
  }
  EXPECT_GT(verified, 400);
}

TEST(Verifier, PassesLatentAndSparseWorkloads) {
  Draw draw(26);
  int verified = 0;
  for (int trial = 0; trial < 400 && !HasFailure(); ++trial) {
    const int heads = draw.from(1, 8);
    const int seq = draw.from(1, 90);
    Workload workload = shaped(draw.from(1, 12), seq, heads, heads);
    workload.mask = draw.mask(seq);
    workload.ranks_per_node = draw.from(1, 8);
    if (trial % 4 != 3) workload.latent = {32, 8};
    if (trial % 4 >= 2) workload.sparsity = {5, 2, draw.from(0, 1) * 16, draw.from(1, 2)};
    verified += expect_verified(drawn_spec(draw, workload), workload) ? 1 : 0;
  }
  EXPECT_GT(verified, 250);
}

TEST(Verifier, RejectsASelectionAmongSomeKeys) {
  Schedule ring = make_schedule("ring", shaped(4, 64, 4, 4));
  ring.workload.sparsity = {.top_k = 5};
  EXPECT_THAT([&] { verify(ring); },
              testing::ThrowsMessage<VerificationError>(testing::HasSubstr("is missing")));
}

/// Applies `damage` to the first iteration of rank 1's pass that has an operation of this kind.
template <typename Kind, typename Damage>
void expect_rejected(const char* spec, Pass pass, Damage damage, const char* pattern) {
  Schedule schedule = make_schedule(spec, shaped(4, 64, 4, 4));
  schedule.program = [=, original = schedule.program](int rank) {
    Program program = original(rank);
    if (rank != 1) return program;
    for (Loop& loop : pass == Pass::kForward ? program.forward : program.backward) {
      for (int iteration = 0; iteration < loop.count; ++iteration) {
        Operations operations;
        loop.body(iteration, operations);
        const auto found = std::find_if(operations.begin(), operations.end(), [](const auto& op) {
          return std::holds_alternative<Kind>(op.action);
        });
        if (found == operations.end()) continue;
        damage(operations, found, std::get<Kind>(found->action));
        loop.body = [=, body = loop.body](int index, Operations& out) {
          if (index != iteration) return body(index, out);
          out.insert(out.end(), operations.begin(), operations.end());
        };
        return program;
      }
    }
    return program;
  };
  EXPECT_THAT([&] { verify(schedule); },
              testing::ThrowsMessage<VerificationError>(testing::ContainsRegex(pattern)))
      << spec;
}

using Position = Operations::iterator;
constexpr auto kDropStep = [](Operations& all, Position at, auto&) { all.erase(at); };
constexpr auto kRepeatStep = [](Operations& all, Position at, auto&) {
  all.insert(at, Operation(*at));
};

TEST(Verifier, RejectsADroppedSend) {
  for (const char* spec : {"ring-zigzag", "attn2d-no", "attn2d-o"}) {
    expect_rejected<Exchange>(
        spec, Pass::kForward, [](Operations&, Position, Exchange& op) { op.sends.pop_back(); },
        "rank [0-3], forward step [0-9]+");
  }
}

TEST(Verifier, RejectsABlockCountedTwice) {
  for (const char* spec : {"ring-zigzag", "attn2d-no", "attn2d-o"}) {
    expect_rejected<Merge>(spec, Pass::kForward, kRepeatStep,
                           "rank 1, forward step .*counts twice");
  }
  expect_rejected<Accumulate>("ring-zigzag", Pass::kBackward, kRepeatStep,
                              "rank 1, backward step .*counts twice");
}

TEST(Verifier, RejectsAWaitCycle) {
  Schedule schedule = make_schedule("ring", shaped(3, 12, 1, 1));
  schedule.program = [original = schedule.program](int rank) {
    Program program = original(rank);
    for (Loop& loop : program.forward) {
      loop.body = [body = loop.body](int iteration, Operations& out) {
        Operations grouped;
        body(iteration, grouped);
        for (Operation& operation : grouped) {
          if (auto* exchange = std::get_if<Exchange>(&operation.action)) {  // all send first
            out.push_back({operation.stream, Exchange{std::exchange(exchange->sends, {}), {}}});
          }
          out.push_back(operation);
        }
      };
    }
    return program;
  };
  EXPECT_THAT([&] { verify(schedule); },
              testing::ThrowsMessage<VerificationError>(testing::ContainsRegex(
                  "rank 0, forward step 0 waits to send to rank 1.*wait cycle")));
}

TEST(Verifier, RejectsMissingWork) {
  expect_rejected<Merge>("ring-zigzag", Pass::kForward, kDropStep, "rank 1, .*is missing");
  expect_rejected<Attend>("ulysses", Pass::kForward, kDropStep, "before it is written");
  expect_rejected<RowDot>("attn2d-no", Pass::kBackward, kDropStep, "delta.*before it is written");
  expect_rejected<Collective>("attn2d-no", Pass::kBackward, kDropStep, "backward step");
}

TEST(Verifier, RejectsWrongArithmeticAndPieces) {
  expect_rejected<Merge>(
      "ring-zigzag", Pass::kForward,
      [](Operations&, Position at, const Merge& op) {
        at->action = Action(Accumulate{op.from_o, op.to_o});
      },
      "must be merged");
  expect_rejected<Collective>(
      "ulysses", Pass::kForward,
      [](Operations&, Position, Collective& op) {
        op.piece = [piece = op.piece](int from, int to) { return piece(to, from); };
      },
      "disagree on the piece");
}

TEST(Verifier, RejectsAResultAtTheWrongRank) {
  Schedule schedule = make_schedule("attn2d-no", shaped(4, 64, 4, 4));
  schedule.program = [original = schedule.program](int rank) {
    Program program = original(rank);
    Operations last = unroll(program, Pass::kBackward);
    if (const auto* transpose_back = std::get_if<Exchange>(&last.back().action)) {
      program.outputs.back() = transpose_back->sends.back().buffer;
    }
    return program;
  };
  EXPECT_THAT([&] { verify(schedule); },
              testing::ThrowsMessage<VerificationError>(testing::HasSubstr("but owns V")));
}

}  // namespace
}  // namespace attn2d::schedule_test
