#include "capi/runtime.h"

#include <cstdlib>
#include <filesystem>

#include "capi/text.h"
#include "core/thread_count.h"
#include "cpu/isa/isa.h"

#ifdef _WIN32
#define NOMINMAX
#include <windows.h>
#else
#include <dlfcn.h>
#include <pthread.h>
#endif

namespace dq::capi {
namespace {

std::atomic<size_t> forks{0};

#ifdef _WIN32

void countForks() {}

std::filesystem::path pathOfThisLibrary() {
  HMODULE library = nullptr;
  GetModuleHandleExW(GET_MODULE_HANDLE_EX_FLAG_FROM_ADDRESS, reinterpret_cast<LPCWSTR>(&forks), &library);
  std::wstring path(32768, 0);
  path.resize(GetModuleFileNameW(library, path.data(), static_cast<DWORD>(path.size())));
  return path;
}

#else

void countForks() {
  [[maybe_unused]] static const int registered = pthread_atfork(nullptr, nullptr, [] { ++forks; });
}

std::filesystem::path pathOfThisLibrary() {
  Dl_info info{};
  return dladdr(&forks, &info) != 0 && info.dli_fname != nullptr ? info.dli_fname : "";
}

#endif

std::string environment(const char* name) {
  const char* value = std::getenv(name);
  return value == nullptr ? "" : value;
}

cuda::Paths cudaPaths(const char* kernels) {
  cuda::Paths paths{environment("DQ_CUDA_DRIVER"), kernels != nullptr ? kernels : environment("DQ_CUDA_KERNELS")};
  if (paths.kernels.empty()) {
    const std::u8string beside = pathOfThisLibrary().replace_filename("dq-kernels.fatbin").u8string();
    paths.kernels.assign(beside.begin(), beside.end());
  }
  return paths;
}

const cpu::Kernels& kernelsFor(const char* isa) {
  if (isa == nullptr) return cpu::defaultKernels();
  std::string names;
  for (const cpu::Kernels& kernels : cpu::supportedKernels()) {
    if (std::string_view(isa) == kernels.isa) return kernels;
    names.append(names.empty() ? "" : ", ").append(kernels.isa);
  }
  fail(code::kInvalidArgument, "isa must be one that this CPU runs (", names, "), got ", shown(isa));
}

}  // namespace

// A pool that is made anew after a fork, which takes no threads along. The old one can be neither used nor freed.
class Runtime::Threads {
 public:
  explicit Threads(size_t count, ThreadPool::Executor executor = nullptr)
      : count_(count), executor_(std::move(executor)), current_(start().release()) {}
  ~Threads() {
    if (current_.load()->born == forks) delete current_.load();
  }

  ThreadPool& pool() {
    Generation* known = current_;
    if (known->born == forks) return known->pool;
    std::unique_ptr<Generation> fresh = start();
    return current_.compare_exchange_strong(known, fresh.get()) ? fresh.release()->pool : known->pool;
  }

 private:
  struct Generation {
    size_t born;
    ThreadPool pool;
  };

  std::unique_ptr<Generation> start() const {
    countForks();
    return std::unique_ptr<Generation>(new Generation{forks, ThreadPool(count_, executor_)});
  }

  size_t count_;
  ThreadPool::Executor executor_;
  std::atomic<Generation*> current_;
};

Runtime::Runtime(const dq_context_options& options) : kernels_(&kernelsFor(options.isa)) {
  const int32_t type = options.device_type == 0 ? DQ_DEVICE_CPU : options.device_type;
  if (type != DQ_DEVICE_CPU && type != DQ_DEVICE_CUDA)
    fail(code::kInvalidArgument, "device_type must be DQ_DEVICE_CPU or DQ_DEVICE_CUDA, got ", type);
  if (options.device_id < 0 || (type == DQ_DEVICE_CPU && options.device_id != 0))
    fail(code::kInvalidArgument, "device_id must be a GPU's number, or 0 for the CPU, got ", options.device_id);
  if (options.threads > kMaxThreads || (options.threads == 0 && options.parallel_for != nullptr))
    fail(code::kInvalidArgument, "threads must be from 1 to ", kMaxThreads, ", got ", options.threads);

  if (type == DQ_DEVICE_CUDA) gpu_ = &cuda::Device::open(cudaPaths(options.cuda_kernels), options.device_id);
  if (options.parallel_for != nullptr) {
    threads_ = std::make_shared<Threads>(
        options.threads, [run = options.parallel_for, user = options.user](auto... batch) { run(user, batch...); });
  } else if (options.threads > 0) {
    threads_ = std::make_shared<Threads>(options.threads);
  } else {
    // Never destroyed: a call may be in flight when the process exits.
    static const auto& shared = *new std::shared_ptr<Threads>(std::make_shared<Threads>(configuredThreadCount()));
    threads_ = shared;
  }
}

ThreadPool& Runtime::pool() const { return threads_->pool(); }

}  // namespace dq::capi
