#include "addon/job.h"

#include <condition_variable>
#include <exception>
#include <memory>
#include <mutex>
#include <utility>
#include <vector>

#include "addon/values.h"
#include "core/job_threads.h"
#include "cpu/isa/isa.h"

namespace dq::addon {
namespace {

struct Job {
  const cpu::Kernels& kernels;
  Work work;
  Finish finish;
  Control control{};
  std::exception_ptr failure{};
};

using JobHandle = Napi::External<std::shared_ptr<Job>>;

// A job is the array of its arguments, with its native state as the last element.
const std::shared_ptr<Job>& jobFrom(Napi::Value value) {
  const auto array = value.As<Napi::Array>();
  return *array.Get(array.Length() - 1).As<JobHandle>().Data();
}

void check(napi_status status) {
  if (status != napi_ok) fail(code::kInternal, "could not queue work: Node-API status ", static_cast<int>(status));
}

// The running jobs of one JavaScript environment. That keeps their arguments alive, and does not end before they have.
class Runner {
 public:
  static std::shared_ptr<Runner> open(napi_env env, napi_value onEnd) {
    auto runner = std::make_shared<Runner>();
    check(napi_create_threadsafe_function(env, onEnd, nullptr, Napi::String::New(env, "dq-kernels"), 0, 1, nullptr,
                                          nullptr, nullptr, report, &runner->onEnd_));
    check(napi_unref_threadsafe_function(env, runner->onEnd_));
    // Hooks run last first, so this one runs before the function above is closed.
    const auto close = [](void* held) {
      const std::unique_ptr<std::shared_ptr<Runner>> owned(static_cast<std::shared_ptr<Runner>*>(held));
      (*owned)->stop();
    };
    check(napi_add_env_cleanup_hook(env, close, new std::shared_ptr<Runner>(runner)));
    return runner;
  }

  static void start(napi_env env, const std::shared_ptr<Runner>& runner, const std::shared_ptr<Job>& job, size_t slot) {
    {
      const std::lock_guard lock(runner->mutex_);
      // A job that an exit listener starts would outlive the process.
      if (runner->stopped_) return;
      runner->running_.reserve(runner->running_.size() + 1);
      runOnJobThread([runner, job, slot] { runner->run(*job, slot); });
      runner->running_.push_back(job.get());
    }
    if (runner->unfinished_++ == 0) napi_ref_threadsafe_function(env, runner->onEnd_);
  }

  void noteFinished(napi_env env) {
    if (--unfinished_ == 0) napi_unref_threadsafe_function(env, onEnd_);
  }

  // Cancels the jobs and waits for them.
  void stop() {
    std::unique_lock lock(mutex_);
    stopped_ = true;
    for (Job* job : running_) job->control.cancel();
    allEnded_.wait(lock, [this] { return running_.empty(); });
  }

 private:
  // Errors are ignored: they mean that the environment is being torn down.
  static void report(napi_env env, napi_value onEnd, void*, void* slot) {
    napi_value number = nullptr;
    if (env != nullptr && napi_create_uint32(env, narrow32(reinterpret_cast<uintptr_t>(slot)), &number) == napi_ok)
      napi_call_function(env, onEnd, onEnd, 1, &number, nullptr);
  }

  void run(Job& job, size_t slot) noexcept {
    try {
      job.control.throwIfCancelled();
      job.work({job.kernels, ThreadPool::shared(), job.control});
    } catch (...) {
      job.failure = std::current_exception();
    }
    const std::lock_guard lock(mutex_);
    std::erase(running_, &job);
    if (!stopped_) napi_call_threadsafe_function(onEnd_, reinterpret_cast<void*>(slot), napi_tsfn_nonblocking);
    allEnded_.notify_all();
  }

  napi_threadsafe_function onEnd_ = nullptr;
  size_t unfinished_ = 0;  // only the environment's own thread uses it
  std::mutex mutex_;
  std::condition_variable allEnded_;
  std::vector<Job*> running_;
  bool stopped_ = false;
};

using RunnerHandle = Napi::External<std::shared_ptr<Runner>>;

const std::shared_ptr<Runner>& runnerFrom(Napi::Value value) { return *value.As<RunnerHandle>().Data(); }

}  // namespace

Napi::Value makeJob(const Napi::CallbackInfo& call, const cpu::Kernels& kernels, Work work, Finish finish) {
  const auto count = static_cast<uint32_t>(call.Length());
  Napi::Array array = Napi::Array::New(call.Env(), count + 1);
  for (uint32_t index = 0; index < count; ++index) array.Set(index, call[index]);
  auto* job = new std::shared_ptr<Job>(new Job{kernels, std::move(work), std::move(finish)});
  array.Set(count, JobHandle::New(call.Env(), job, [](Napi::Env, std::shared_ptr<Job>* owned) { delete owned; }));
  return array;
}

Napi::Value makeJob(const Napi::CallbackInfo& call, Work work) {
  return makeJob(call, activeKernels(call.Env()), std::move(work));
}

Napi::Value openJobRunner(const Napi::CallbackInfo& call) {
  auto* runner = new std::shared_ptr<Runner>(Runner::open(call.Env(), call[0]));
  return RunnerHandle::New(call.Env(), runner, [](Napi::Env, std::shared_ptr<Runner>* owned) { delete owned; });
}

Napi::Value startJob(const Napi::CallbackInfo& call) {
  Runner::start(call.Env(), runnerFrom(call[0]), jobFrom(call[1]), sizeFrom(call[2]));
  return {};
}

Napi::Value finishJob(const Napi::CallbackInfo& call) {
  runnerFrom(call[0])->noteFinished(call.Env());
  Job& job = *jobFrom(call[1]);
  // This frees what the job holds now, and not when the collector finds its handle.
  job.work = nullptr;
  const Finish finish = std::exchange(job.finish, nullptr);
  job.control.throwIfCancelled();
  if (job.failure) std::rethrow_exception(job.failure);
  return finish ? finish(call[1].As<Napi::Array>()) : call.Env().Undefined();
}

Napi::Value stopJobs(const Napi::CallbackInfo& call) {
  runnerFrom(call[0])->stop();
  return {};
}

Napi::Value runJobNow(const Napi::CallbackInfo& call) {
  Job& job = *jobFrom(call[0]);
  runNow(job.kernels, std::exchange(job.work, nullptr));
  const Finish finish = std::exchange(job.finish, nullptr);
  return finish ? finish(call[0].As<Napi::Array>()) : call.Env().Undefined();
}

Napi::Value sequenceJob(const Napi::CallbackInfo& call) {
  const auto jobs = call[0].As<Napi::Array>();
  // Shared, so that making this job part of another copies none of them.
  const auto steps = std::make_shared<std::vector<std::pair<const cpu::Kernels*, Work>>>();
  for (uint32_t index = 0, count = jobs.Length(); index < count; ++index) {
    const Job& job = *jobFrom(jobs.Get(index));
    steps->emplace_back(&job.kernels, job.work);
  }
  return makeJob(call, [steps](const cpu::Context& context) {
    for (const auto& [kernels, work] : *steps) {
      context.control.throwIfCancelled();
      work({*kernels, context.pool, context.control});
    }
  });
}

Napi::Value dropJob(const Napi::CallbackInfo& call) {
  jobFrom(call[0])->work = nullptr;
  return {};
}

Napi::Value cancelJob(const Napi::CallbackInfo& call) {
  jobFrom(call[0])->control.cancel();
  return {};
}

Napi::Value jobProgress(const Napi::CallbackInfo& call) {
  return Napi::Number::New(call.Env(), jobFrom(call[0])->control.fractionDone());
}

const cpu::Kernels& activeKernels(Napi::Env env) {
  void* selected = nullptr;
  napi_get_instance_data(env, &selected);
  return selected != nullptr ? *static_cast<const cpu::Kernels*>(selected) : cpu::defaultKernels();
}

}  // namespace dq::addon
