#include "attn2d/runtime/cpu/host_streams.hpp"

#include <algorithm>
#include <utility>

namespace attn2d {

HostStreams::HostStreams() {
  for (Lane& lane : lanes_) {
    threads_.emplace_back([this, &lane](const std::stop_token& stop) { serve(lane, stop); });
  }
}

HostStreams::~HostStreams() {
  for (std::jthread& thread : threads_) thread.request_stop();  // all, before any is waited for
}

void HostStreams::push(Stream stream, Entry entry) {
  Lane& lane = lanes_[static_cast<int>(stream)];
  lane.entries.push_back(std::move(entry));
  if (lane.entries.size() == 1) lane.changed.notify_one();
}

void HostStreams::enqueue(Stream stream, std::function<void()> work) {
  const std::lock_guard lock(mutex_);
  push(stream, {.work = std::move(work)});
}

void HostStreams::reserve_events(int count) {
  const std::lock_guard lock(mutex_);
  if (count > std::ssize(events_)) events_.resize(count);
}

void HostStreams::record(Stream stream, Event event) {
  const std::lock_guard lock(mutex_);
  push(stream, {.records = true, .event = event, .record_number = ++events_[event].records_queued});
}

void HostStreams::wait(Stream stream, Event event) {
  const std::lock_guard lock(mutex_);
  push(stream, {.event = event, .record_number = events_[event].records_queued});
}

double HostStreams::seconds_between(Event earlier, Event later) {
  const std::lock_guard lock(mutex_);
  return std::chrono::duration<double>(events_[later].time - events_[earlier].time).count();
}

void HostStreams::drain() {
  std::unique_lock lock(mutex_);
  lane_emptied_.wait(lock, [this] {
    return std::all_of(lanes_.begin(), lanes_.end(),
                       [](const Lane& lane) { return lane.entries.empty(); });
  });
  if (failure_) std::rethrow_exception(std::exchange(failure_, nullptr));
}

void HostStreams::serve(Lane& lane, const std::stop_token& stop) {
  std::unique_lock lock(mutex_);
  while (lane.changed.wait(lock, stop, [&] { return !lane.entries.empty(); }) &&
         !stop.stop_requested()) {
    perform(lane.entries.front(), lane, lock, stop);
    lane.entries.pop_front();
    if (lane.entries.empty()) lane_emptied_.notify_one();
  }
}

void HostStreams::perform(const Entry& entry, Lane& lane, std::unique_lock<std::mutex>& lock,
                          const std::stop_token& stop) {
  if (entry.work) {
    if (failure_) return;
    std::exception_ptr thrown;
    lock.unlock();
    try {
      entry.work();
    } catch (...) {
      thrown = std::current_exception();
    }
    lock.lock();
    if (!failure_) failure_ = thrown;
  } else if (entry.records) {
    EventState& event = events_[entry.event];
    event.records_reached = std::max(event.records_reached, entry.record_number);
    event.time = std::chrono::steady_clock::now();
    for (Lane& other : lanes_) {
      if (!other.entries.empty()) other.changed.notify_one();
    }
  } else {
    lane.changed.wait(lock, stop,
                      [&] { return events_[entry.event].records_reached >= entry.record_number; });
  }
}

}  // namespace attn2d
