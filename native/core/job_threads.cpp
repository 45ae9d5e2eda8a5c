#include "core/job_threads.h"

#include <chrono>
#include <condition_variable>
#include <deque>
#include <mutex>
#include <system_error>
#include <thread>

#include "core/error.h"

namespace dq {
namespace {

constexpr std::chrono::seconds kIdleTime{20};

class JobThreads {
 public:
  void add(std::function<void()> job) {
    std::unique_lock lock(mutex_);
    jobs_.push_back(std::move(job));
    if (jobs_.size() > idle_) startThread();
    lock.unlock();
    wake_.notify_one();
  }

 private:
  void startThread() {
    try {
      std::thread([this] { serve(); }).detach();
      ++threads_;
    } catch (const std::exception&) {
      // At a process limit, the job waits for one of the threads that there are.
      if (threads_ > 0) return;
      jobs_.pop_back();
      fail(code::kOutOfMemory, "could not start a thread");
    }
  }

  void serve() {
    std::unique_lock lock(mutex_);
    for (;;) {
      ++idle_;
      const bool hasJob = wake_.wait_for(lock, kIdleTime, [this] { return !jobs_.empty(); });
      --idle_;
      if (!hasJob) break;
      std::function<void()> job = std::move(jobs_.front());
      jobs_.pop_front();
      lock.unlock();
      job();
      job = nullptr;
      lock.lock();
    }
    --threads_;
  }

  std::mutex mutex_;
  std::condition_variable wake_;
  std::deque<std::function<void()>> jobs_;
  size_t threads_ = 0;
  size_t idle_ = 0;
};

}  // namespace

void runOnJobThread(std::function<void()> job) {
  // It is never destroyed, since its threads may be waiting when the process exits.
  static auto* threads = new JobThreads;
  threads->add(std::move(job));
}

}  // namespace dq
