// Work that runs off the event loop. JavaScript makes a job, starts it when its turn comes, and may cancel it.
#pragma once

#include <napi.h>

#include <functional>
#include <memory>

#include "cpu/context.h"

namespace dq::addon {

// Runs on another thread. It may use only native memory, and arrays that no user code can reach.
using Work = std::function<void(const cpu::Context&)>;
// Runs on the event loop after the work succeeded, with the arguments that the job was made from.
using Finish = std::function<Napi::Value(Napi::Array arguments)>;

// The kernels for new layers in this environment.
const cpu::Kernels& activeKernels(Napi::Env env);

// The call's arguments stay alive until the job ends.
Napi::Value makeJob(const Napi::CallbackInfo& call, const cpu::Kernels& kernels, Work work, Finish finish = nullptr);

// With the kernels for new layers, and no result.
Napi::Value makeJob(const Napi::CallbackInfo& call, Work work);

// The same for work that returns a value, which becomes convert(env, value).
template <class Body, class Convert>
Napi::Value makeValueJob(const Napi::CallbackInfo& call, Body work, Convert convert) {
  const auto result = std::make_shared<std::invoke_result_t<Body, const cpu::Context&>>();
  return makeJob(
      call, activeKernels(call.Env()), [=](const cpu::Context& context) { *result = work(context); },
      [=](Napi::Array arguments) -> Napi::Value { return convert(arguments.Env(), std::move(*result)); });
}

// (onEnd): a runner, which calls that with a job's slot on the event loop once the job's work has ended.
Napi::Value openJobRunner(const Napi::CallbackInfo& call);
// (runner, job, slot). The caller keeps the job alive until finishJob.
Napi::Value startJob(const Napi::CallbackInfo& call);
// (runner, job): its result, or it throws the job's error.
Napi::Value finishJob(const Napi::CallbackInfo& call);
// (runner): cancels its jobs and waits for them. It starts no more.
Napi::Value stopJobs(const Napi::CallbackInfo& call);
// For work so short that another thread would cost more than it does.
Napi::Value runJobNow(const Napi::CallbackInfo& call);
// (jobs): one job that does their work in turn, and ignores their results. They can be part of later ones too.
Napi::Value sequenceJob(const Napi::CallbackInfo& call);
// Frees what a job that will not be started holds.
Napi::Value dropJob(const Napi::CallbackInfo& call);
Napi::Value cancelJob(const Napi::CallbackInfo& call);
Napi::Value jobProgress(const Napi::CallbackInfo& call);

// Runs work on the calling thread and the pool.
template <class Body>
void runNow(const cpu::Kernels& kernels, const Body& work) {
  Control control;
  work(cpu::Context{kernels, ThreadPool::shared(), control});
}

}  // namespace dq::addon
