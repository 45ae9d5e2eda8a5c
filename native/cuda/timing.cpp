#include "cuda/timing.h"

#include <algorithm>
#include <cmath>
#include <random>

#include "core/error.h"
#include "cuda/params.h"
#include "cuda/shared_library.h"
#include "cuda/transfer.h"

namespace dq::cuda {
namespace {

template <class Queue>
double bestOf(Device& device, size_t passes, const Queue& queue) {
  queue();
  double best = INFINITY;
  for (size_t pass = 0; pass < passes; ++pass) {
    const Event start(device, true);
    queue();
    best = std::min(best, Event(device, true).millisecondsSince(start));
  }
  return best;
}

// From cublas_api.h and library_types.h.
struct Cublas {
  static constexpr int kPlain = 0;
  static constexpr int kTransposed = 1;
  static constexpr int kHalves = 2;
  static constexpr int kBytes = 3;
  static constexpr int kInts = 10;
  static constexpr int kFloatSums = 68;
  static constexpr int kIntSums = 72;
  static constexpr int kDefaultAlgorithm = -1;

  int (*create)(void** handle) = nullptr;
  int (*destroy)(void* handle) = nullptr;
  int (*setStream)(void* handle, Stream) = nullptr;
  int (*gemm)(void* handle, int transposeA, int transposeB, int m, int n, int k, const void* alpha, const void* a,
              int aType, int aStride, const void* b, int bType, int bStride, const void* beta, void* c, int cType,
              int cStride, int sumType, int algorithm) = nullptr;
};

// Not zeros, which draw less power and so run at a higher clock.
std::vector<uint16_t> randomHalves(size_t count) {
  std::minstd_rand random(1);
  std::vector<uint16_t> halves(count);
  for (uint16_t& half : halves) half = static_cast<uint16_t>(0x2000 | (random() & 0x8fff));
  return halves;
}

}  // namespace

double timeGraph(const Graph& graph, size_t passes) {
  return bestOf(graph.device(), passes, [&] { graph.replay(); });
}

std::optional<double> measurePeak(Device& device, const std::string& mma, size_t rounds) {
  if (!device.hasKernel("spin_" + mma)) return std::nullopt;
  const size_t blocks = 2 * device.info().multiprocessors;
  Work work(device);
  const SpinParams params{static_cast<uint32_t>(rounds),
                          reinterpret_cast<uint32_t*>(work.scratch(blocks * kOpThreads * sizeof(uint32_t)))};
  work.launch("spin_" + mma, {blocks}, kOpThreads, 0, params);
  const size_t depth = mma == "f16" ? 16 : mma == "s8" ? 32 : 64;
  const size_t operations = blocks * (kOpThreads / kWarp) * rounds * kSpinMmas * (2 * 16 * 8 * depth);
  return 1e3 * static_cast<double>(operations) / bestOf(device, 3, [&] { work.submit(); });
}

double timeCublas(Device& device, const CublasProblem& problem) {
  const SharedLibrary library(problem.library);
  if (!library) fail(code::kNotFound, library.failure());
  Cublas api;
  if (!library.find("cublasCreate_v2", api.create) || !library.find("cublasDestroy_v2", api.destroy) ||
      !library.find("cublasSetStream_v2", api.setStream) || !library.find("cublasGemmEx", api.gemm)) {
    fail(code::kNotFound, problem.library, " is not cuBLAS");
  }
  const auto expectSuccess = [](int status, const char* call) {
    if (status != 0) fail(code::kNotFound, call, " failed with status ", status);
  };
  const SharedMemory x = uploaded(device, randomHalves(problem.tokens * problem.inFeatures));
  const std::vector<uint16_t> weight = randomHalves(problem.outFeatures * problem.inFeatures);
  std::vector<SharedMemory> weights;
  while (weights.size() < problem.copies) weights.push_back(uploaded(device, weight));
  const Memory y(device, problem.tokens * problem.outFeatures * sizeof(int32_t));

  // cuBLAS works in the current context.
  const Device::Scope scope(device);
  void* handle = nullptr;
  expectSuccess(api.create(&handle), "cublasCreate");
  const std::unique_ptr<void, int (*)(void*)> owner(handle, api.destroy);
  expectSuccess(api.setStream(handle, device.stream()), "cublasSetStream");
  const int n = static_cast<int>(problem.outFeatures);
  const int k = static_cast<int>(problem.inFeatures);
  const float floatOne = 1;
  const int32_t intOne = 1;
  const void* one = problem.isInt8 ? static_cast<const void*>(&intOne) : &floatOne;
  const int32_t zero = 0;
  const int operands = problem.isInt8 ? Cublas::kBytes : Cublas::kHalves;
  const int results = problem.isInt8 ? Cublas::kInts : Cublas::kHalves;
  const int sums = problem.isInt8 ? Cublas::kIntSums : Cublas::kFloatSums;
  return bestOf(device, problem.passes,
                [&] {
                  for (size_t call = 0; call < problem.calls; ++call) {
                    // In column-major terms, y is W^T times x.
                    expectSuccess(
                        api.gemm(handle, Cublas::kTransposed, Cublas::kPlain, n, static_cast<int>(problem.tokens), k,
                                 one, weights[call % weights.size()]->as(), operands, k, x->as(), operands, k, &zero,
                                 y.as(), results, n, sums, Cublas::kDefaultAlgorithm),
                        "cublasGemmEx");
                  }
                }) /
         static_cast<double>(problem.calls);
}

}  // namespace dq::cuda
