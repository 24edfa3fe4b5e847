#include <gmock/gmock.h>

#include <atomic>
#include <future>

#include "attn2d/runtime/cpu/host_streams.hpp"
#include "attn2d/runtime/transport/thread_world.hpp"
#include "runtime/runs.hpp"

namespace attn2d::runtime_test {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

constexpr double kPatientS = 120;

TEST(World, SharesStringsOfAnyLength) {
  for (const int ranks : {1, 2, 3, 7}) {
    run_on_threads(ranks, kPatientS, [&](World& world) {
      const auto word_of = [](int rank) {
        return std::string(rank, static_cast<char>('a' + rank));
      };
      std::vector<std::string> words(ranks);
      for (int rank = 0; rank < ranks; ++rank) words[rank] = word_of(rank);
      const std::string& own = words[world.rank()];

      EXPECT_EQ(broadcast(world, world.rank() == 0 ? "root" : own), "root");
      EXPECT_EQ(gather(world, own), world.rank() == 0 ? words : std::vector<std::string>());
      EXPECT_EQ(all_gather(world, own), words);
      EXPECT_EQ(all_to_all(world, words), std::vector<std::string>(ranks, own));
      EXPECT_THAT(largest_over_ranks(world, {1.0 * world.rank(), -1.0 * world.rank()}),
                  testing::ElementsAre(ranks - 1, 0));
    });
  }
}

TEST(World, NoRankPassesABarrierBeforeAllHaveReachedIt) {
  std::atomic<int> arrived = 0;
  run_on_threads(7, kPatientS, [&](World& world) {
    std::this_thread::sleep_for(std::chrono::milliseconds(world.rank() == 4 ? 20 : 0));
    ++arrived;
    barrier(world);
    EXPECT_EQ(arrived, 7);
  });
}

TEST(World, AllRanksAgreeOnTheLowestRanksError) {
  run_on_threads(4, kPatientS, [](World& world) {
    const auto fail_from_rank_2 = [&](auto error) {
      return [&world, error] {
        agree(world, [&] {
          if (world.rank() == 2) throw decltype(error)(error);
          if (world.rank() == 3) throw InputError("later");
        });
      };
    };
    EXPECT_THAT(fail_from_rank_2(Infeasible("a")), ThrowsMessage<Infeasible>(testing::StrEq("a")));
    EXPECT_THAT(fail_from_rank_2(InputError("b")), ThrowsMessage<InputError>(testing::StrEq("b")));
    EXPECT_THAT(fail_from_rank_2(RunError("c")),
                ThrowsMessage<AgreedFailure>(testing::StrEq("rank 2: c")));
  });
}

TEST(World, AFailedRankWakesTheOthers) {
  const auto job = [] {
    run_on_threads(5, 3600, [](World& world) {
      if (world.rank() == 3) throw RunError("the cause");
      barrier(world);
    });
  };
  EXPECT_THAT(job, ThrowsMessage<RunError>(testing::StrEq("the cause")));
}

TEST(World, ADeadlineNamesTheRankAtTheEndOfTheChain) {
  std::promise<void> gave_up;
  const auto job = [&] {
    run_on_threads(3, 3600, [&](World& world) {
      if (world.rank() == 2) return gave_up.get_future().wait();
      if (world.rank() == 0) world.set_timeout(0.3);
      char byte = 0;
      const Message from_next{world.rank() + 1, &byte, 1};
      try {
        world.exchange(0, {}, {&from_next, 1});
      } catch (const RunError&) {
        if (world.rank() == 0) gave_up.set_value();
        throw;
      }
    });
  };
  EXPECT_THAT(job, ThrowsMessage<RunError>(testing::StrEq(
                       "rank 0 waited 0.3 s (--timeout) for rank 1; rank 2 is still busy")));
}

TEST(World, MessagesOfUnlikeSizesAreAnError) {
  const auto job = [] {
    run_on_threads(2, kPatientS, [](World& world) {
      std::int64_t out = 0;
      std::int64_t in = 0;
      const Message send{1 - world.rank(), &out, 8};
      const Message receive{1 - world.rank(), &in, world.rank() == 0 ? 4 : 8};
      world.exchange(0, {&send, 1}, {&receive, 1});
    });
  };
  EXPECT_THAT(job,
              ThrowsMessage<RunError>(HasSubstr("rank 1 sent 8 bytes where rank 0 expected 4")));
}

TEST(HostStreams, RunAtOnceAndKeepTheOrderOfEvents) {
  HostStreams streams;
  streams.reserve_events(1);
  std::promise<void> transferred;
  std::vector<int> order;
  // The kernel ends only after a transfer that was queued behind it on another stream.
  streams.enqueue(Stream::kCompute, [&] {
    transferred.get_future().wait();
    order.push_back(2);
  });
  streams.record(Stream::kCompute, 0);
  streams.wait(Stream::kSide, 0);
  streams.enqueue(Stream::kSide, [&] { order.push_back(3); });
  streams.enqueue(Stream::kCommunication, [&] {
    std::this_thread::sleep_for(std::chrono::milliseconds(10));
    order.push_back(1);
    transferred.set_value();
  });
  streams.drain();
  EXPECT_THAT(order, testing::ElementsAre(1, 2, 3));
}

TEST(HostStreams, DropWorkAfterAFailureAndThenServeAgain) {
  HostStreams streams;
  int runs = 0;
  streams.enqueue(Stream::kCompute, [] { throw RunError("broken"); });
  streams.enqueue(Stream::kCompute, [&] { ++runs; });
  EXPECT_THROW(streams.drain(), RunError);
  streams.enqueue(Stream::kCompute, [&] { ++runs; });
  streams.drain();
  EXPECT_EQ(runs, 1);
}

}  // namespace
}  // namespace attn2d::runtime_test
