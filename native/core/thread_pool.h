#pragma once

#include <atomic>
#include <condition_variable>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <mutex>
#include <thread>
#include <vector>

#include "core/task_shares.h"

namespace dq {

// Persistent helper threads. The caller always works too, so `threads` counts it.
//
// Any number of threads may call run() at once. One of them has the helpers; the others work alone until
// the helpers come free, so a short call never waits behind a long one.
class ThreadPool {
 public:
  // Calls task(closure, 0) to task(closure, count - 1) on someone else's threads, and returns once all have.
  using Executor = std::function<void(size_t count, void (*task)(void* closure, size_t index), void* closure)>;

  // With an executor, it starts no threads of its own.
  explicit ThreadPool(size_t threads, Executor executor = nullptr);
  ~ThreadPool();

  // The process's pool, sized by DQ_THREADS or else by the CPUs that the process may use.
  static ThreadPool& shared();

  size_t threads() const { return threads_; }

  // Calls task(0) to task(count - 1) in any order. The first exception skips the rest and is rethrown.
  template <class Task>
  void run(size_t count, const Task& task) {
    if (count == 1) return task(size_t{0});
    dispatch(count, &task, [](const void* closure, size_t index) { (*static_cast<const Task*>(closure))(index); });
  }

 private:
  struct Batch;
  using Invoke = void (*)(const void* closure, size_t index);

  void dispatch(size_t count, const void* closure, Invoke invoke);
  void runWithHelpers(Batch& batch);
  void runOnExecutor(Batch& batch) const;
  void help(size_t thread);
  void awaitBatch(size_t lastSeen);
  void announce();

  size_t threads_;
  Executor executor_;
  TaskShares shares_;  // of the batch that has the helpers
  std::vector<std::thread> helpers_;
  std::mutex sleepMutex_;
  std::condition_variable wake_;
  alignas(64) std::atomic<size_t> epoch_{0};
  std::atomic<Batch*> batch_{nullptr};
  std::atomic<bool> stopping_{false};
  alignas(64) std::atomic<int32_t> visitors_{0};
  alignas(64) std::atomic<bool> taken_{false};
  std::atomic<size_t> sleepers_{0};
};

}  // namespace dq
