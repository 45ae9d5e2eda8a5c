// What a context stands for: an instruction set, threads, and perhaps a GPU.
#pragma once

#include <memory>

#include "capi/arguments.h"
#include "cpu/context.h"
#include "cuda/device.h"

namespace dq::capi {

class Runtime {
 public:
  explicit Runtime(const dq_context_options& options);

  cuda::Device* gpu() const { return gpu_; }
  Place place() const { return gpu_ == nullptr ? Place() : gpu_->info().ordinal; }

  template <class Work>
  void run(const Work& work) const {
    Control control;
    work(cpu::Context{*kernels_, pool(), control});
  }

 private:
  class Threads;

  ThreadPool& pool() const;

  const cpu::Kernels* kernels_;
  std::shared_ptr<Threads> threads_;
  cuda::Device* gpu_ = nullptr;
};

}  // namespace dq::capi
