#include "core/thread_pool.h"

#include <algorithm>
#include <chrono>
#include <exception>
#include <system_error>
#include <utility>

#include "core/thread_count.h"

#if defined(__x86_64__) || defined(_M_X64)
#include <emmintrin.h>
#endif

namespace dq {
namespace {

// Long enough to bridge the gap between two layers of a model, short enough not to eat a CPU quota.
constexpr std::chrono::microseconds kSpinTime{200};

// Many executors deadlock if one of their tasks waits for more.
thread_local bool inExecutorTask = false;

void relax() {
#if defined(__x86_64__) || defined(_M_X64)
  _mm_pause();
#elif defined(__aarch64__)
  asm volatile("yield");
#endif
}

template <class Condition>
bool spinUntil(const Condition& condition) {
  if (condition()) return true;
  const auto deadline = std::chrono::steady_clock::now() + kSpinTime;
  do {
    for (int spin = 0; spin < 128; ++spin) {
      if (condition()) return true;
      relax();
    }
    // With more threads than CPUs, the thread that we wait for may need this one.
    std::this_thread::yield();
  } while (std::chrono::steady_clock::now() < deadline);
  return false;
}

}  // namespace

struct ThreadPool::Batch {
  size_t count;
  const void* closure;
  Invoke invoke;
  size_t next = 0;  // the first task that the caller has not run alone
  TaskShares* shares = nullptr;
  std::atomic<bool> failed{false};
  std::exception_ptr failure{};

  bool isWorthSharing() const { return count - next > 1 && count - next <= UINT32_MAX; }

  void share(TaskShares& among, size_t threads) {
    shares = &among;
    among.deal(static_cast<uint32_t>(count - next), threads);
  }

  void drain(size_t thread) {
    try {
      for (std::optional<size_t> task; !failed.load(std::memory_order_relaxed) && (task = shares->take(thread));)
        invoke(closure, next + *task);
    } catch (...) {
      if (!failed.exchange(true)) failure = std::current_exception();
    }
  }
};

ThreadPool::ThreadPool(size_t threads, Executor executor)
    : threads_(threads), executor_(std::move(executor)), shares_(executor_ ? 0 : threads) {
  if (executor_) return;
  helpers_.reserve(threads);
  try {
    while (helpers_.size() + 1 < threads) helpers_.emplace_back([this, thread = helpers_.size() + 1] { help(thread); });
  } catch (const std::system_error&) {
    // A process limit leaves fewer threads, which threads() reports. Results do not depend on the count.
  }
  threads_ = helpers_.size() + 1;
}

ThreadPool::~ThreadPool() {
  stopping_ = true;
  announce();
  for (std::thread& helper : helpers_) helper.join();
}

ThreadPool& ThreadPool::shared() {
  // Never destroyed: a call may be in flight when the process exits.
  static auto* pool = new ThreadPool(configuredThreadCount());
  return *pool;
}

void ThreadPool::dispatch(size_t count, const void* closure, Invoke invoke) {
  Batch batch{count, closure, invoke};
  for (; batch.next < count; invoke(closure, batch.next++)) {
    if (threads_ == 1 || !batch.isWorthSharing()) continue;
    if (executor_ && !inExecutorTask) {
      runOnExecutor(batch);
      break;
    }
    if (!executor_ && !taken_.exchange(true, std::memory_order_acquire)) {
      runWithHelpers(batch);
      taken_.store(false, std::memory_order_release);
      break;
    }
  }
  if (batch.failure) std::rethrow_exception(batch.failure);
}

void ThreadPool::runWithHelpers(Batch& batch) {
  batch.share(shares_, threads_);
  batch_ = &batch;
  announce();
  batch.drain(0);
  // A helper counts itself before it reads batch_, so none can reach the batch once the count is zero.
  batch_ = nullptr;
  if (spinUntil([this] { return visitors_ == 0; })) return;
  while (const int32_t visitors = visitors_) visitors_.wait(visitors);
}

void ThreadPool::runOnExecutor(Batch& batch) const {
  const size_t threads = std::min(batch.count, threads_);
  TaskShares shares(threads);
  batch.share(shares, threads);
  const auto task = [](void* shared, size_t thread) {
    const bool outer = std::exchange(inExecutorTask, true);
    static_cast<Batch*>(shared)->drain(thread);
    inExecutorTask = outer;
  };
  executor_(threads, task, &batch);
  // For an executor that dropped its tasks.
  task(&batch, 0);
}

void ThreadPool::announce() {
  ++epoch_;
  if (sleepers_ == 0) return;
  // Taking the lock closes the gap between a helper's last check and its sleep.
  sleepMutex_.lock();
  sleepMutex_.unlock();
  wake_.notify_all();
}

void ThreadPool::awaitBatch(size_t lastSeen) {
  const auto announced = [&] { return epoch_ != lastSeen; };
  if (spinUntil(announced)) return;
  std::unique_lock lock(sleepMutex_);
  ++sleepers_;
  wake_.wait(lock, announced);
  --sleepers_;
}

void ThreadPool::help(size_t thread) {
  for (size_t seen = 0;;) {
    awaitBatch(seen);
    seen = epoch_;
    if (stopping_) return;
    ++visitors_;
    if (Batch* batch = batch_) batch->drain(thread);
    if (--visitors_ == 0) visitors_.notify_all();
  }
}

}  // namespace dq
