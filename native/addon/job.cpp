#include "addon/job.h"

#include <exception>
#include <memory>
#include <utility>
#include <vector>

#include "addon/values.h"
#include "cpu/isa/isa.h"

namespace dq::addon {
namespace {

struct Job {
  const cpu::Kernels& kernels;
  Work work;
  Finish finish;
  Control control{};
};

using JobHandle = Napi::External<std::shared_ptr<Job>>;

// A job is the array of its arguments, with its native state as the last element.
const std::shared_ptr<Job>& jobFrom(Napi::Value value) {
  const auto array = value.As<Napi::Array>();
  return *array.Get(array.Length() - 1).As<JobHandle>().Data();
}

// Node waits for queued work before it tears an environment down, so the arguments outlive execute().
// Napi::AsyncWorker is not used, because its error path aborts in a worker that is being terminated.
struct Run {
  std::shared_ptr<Job> job;
  Napi::ObjectReference arguments;
  napi_deferred deferred = nullptr;
  napi_async_work handle = nullptr;
  std::exception_ptr failure{};

  static void execute(napi_env, void* data) noexcept {
    Run& run = *static_cast<Run*>(data);
    try {
      run.job->control.throwIfCancelled();
      run.job->work({run.job->kernels, ThreadPool::shared(), run.job->control});
    } catch (...) {
      run.failure = std::current_exception();
    }
  }

  static void complete(napi_env env, napi_status status, void* data) noexcept {
    const std::unique_ptr<Run> run(static_cast<Run*>(data));
    napi_delete_async_work(env, run->handle);
    // Frees what the job holds now, not when the collector finds its handle.
    run->job->work = nullptr;
    const Finish finish = std::exchange(run->job->finish, nullptr);
    try {
      if (status == napi_cancelled) run->job->control.cancel();
      run->job->control.throwIfCancelled();
      if (run->failure) std::rethrow_exception(run->failure);
      napi_resolve_deferred(env, run->deferred,
                            finish ? finish(run->arguments.Value().As<Napi::Array>()) : Napi::Env(env).Undefined());
    } catch (...) {
      napi_reject_deferred(env, run->deferred, currentError(env));
    }
  }
};

void check(napi_status status) {
  if (status != napi_ok) fail(code::kInternal, "could not queue work: Node-API status ", static_cast<int>(status));
}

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

Napi::Value startJob(const Napi::CallbackInfo& call) {
  const Napi::Env env = call.Env();
  std::unique_ptr<Run> run(new Run{jobFrom(call[0]), Napi::Persistent(call[0].As<Napi::Object>())});
  napi_value promise = nullptr;
  check(napi_create_promise(env, &run->deferred, &promise));
  check(napi_create_async_work(env, nullptr, Napi::String::New(env, "dq-kernels"), Run::execute, Run::complete,
                               run.get(), &run->handle));
  check(napi_queue_async_work(env, run->handle));
  static_cast<void>(run.release());
  return {env, promise};
}

Napi::Value runJobNow(const Napi::CallbackInfo& call) {
  Job& job = *jobFrom(call[0]);
  runNow(job.kernels, std::exchange(job.work, nullptr));
  const Finish finish = std::exchange(job.finish, nullptr);
  return finish ? finish(call[0].As<Napi::Array>()) : call.Env().Undefined();
}

Napi::Value sequenceJob(const Napi::CallbackInfo& call) {
  const auto jobs = call[0].As<Napi::Array>();
  std::vector<std::pair<const cpu::Kernels*, Work>> steps;
  for (uint32_t index = 0, count = jobs.Length(); index < count; ++index) {
    const Job& job = *jobFrom(jobs.Get(index));
    steps.emplace_back(&job.kernels, job.work);
  }
  return makeJob(call, [steps = std::move(steps)](const cpu::Context& context) {
    for (const auto& [kernels, work] : steps) {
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
