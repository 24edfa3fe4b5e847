#pragma once

#include <array>
#include <chrono>
#include <condition_variable>
#include <deque>
#include <exception>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "attn2d/runtime/device.hpp"

namespace attn2d {

/// Streams and events as a GPU has them, with a thread for each stream. See Device for the terms.
class HostStreams {
 public:
  HostStreams();
  ~HostStreams();

  void enqueue(Stream stream, std::function<void()> work);
  void reserve_events(int count);
  void record(Stream stream, Event event);
  void wait(Stream stream, Event event);
  double seconds_between(Event earlier, Event later);

  /// Waits until the streams are empty. Once work has thrown, the rest is dropped, and the
  /// exception comes out here.
  void drain();

 private:
  struct Entry {
    std::function<void()> work;  ///< if unset, the entry records or waits
    bool records = false;
    Event event = 0;
    std::int64_t record_number = 0;
  };
  struct Lane {
    std::deque<Entry> entries;  ///< the running one included
    std::condition_variable_any changed;
  };
  struct EventState {
    std::int64_t records_queued = 0;
    std::int64_t records_reached = 0;
    std::chrono::steady_clock::time_point time;
  };

  void push(Stream stream, Entry entry);
  void serve(Lane& lane, const std::stop_token& stop);
  void perform(const Entry& entry, Lane& lane, std::unique_lock<std::mutex>& lock,
               const std::stop_token& stop);

  std::mutex mutex_;  ///< guards everything below
  std::array<Lane, kStreamCount> lanes_;
  std::vector<EventState> events_;
  std::condition_variable lane_emptied_;
  std::exception_ptr failure_;
  std::vector<std::jthread> threads_;  ///< last, so that they end first
};

}  // namespace attn2d
