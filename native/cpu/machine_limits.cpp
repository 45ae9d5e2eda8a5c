#include "cpu/machine_limits.h"

#include <atomic>
#include <chrono>
#include <cstring>

#include "core/buffer.h"

namespace dq::cpu {
namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

// work(task) returns how much it did.
template <class Work>
double bestRate(const Context& context, Seconds budget, size_t tasks, const Work& work) {
  double best = 0;
  for (const auto deadline = Clock::now() + budget; Clock::now() < deadline;) {
    std::atomic<uint64_t> done{0};
    const auto start = Clock::now();
    context.forRanges(tasks, 1, [&](size_t task, size_t) { done += static_cast<uint64_t>(work(task)); });
    best = std::max(best, static_cast<double>(done) / Seconds(Clock::now() - start).count());
  }
  return best;
}

}  // namespace

MachineLimits measureLimits(const Context& context) {
  constexpr size_t kRounds = 10000;
  constexpr size_t kSliceBytes = size_t{4} << 20;
  constexpr size_t kSlices = 128;
  const Kernels& kernels = context.kernels;
  const size_t tasks = 32 * context.pool.threads();
  MachineLimits limits{};
  limits.intOpsPerSecond =
      bestRate(context, Seconds(0.3), tasks, [&](size_t) { return kernels.probes.spinIntDots(kRounds); });
  limits.floatOpsPerSecond =
      bestRate(context, Seconds(0.2), tasks, [&](size_t) { return kernels.probes.spinFloatDots(kRounds); });

  const Buffer memory(kSlices * kSliceBytes);
  context.forRanges(kSlices, 1,
                    [&](size_t slice, size_t) { std::memset(memory.data() + slice * kSliceBytes, 1, kSliceBytes); });
  // Some CPUs read fastest from one stream per core, others from several.
  for (const size_t streams : {1u, 4u, 8u}) {
    const auto read = [&](size_t slice) {
      return kernels.probes.readMemory(memory.data() + slice * kSliceBytes, kSliceBytes, streams);
    };
    limits.bytesPerSecond = std::max(limits.bytesPerSecond, bestRate(context, Seconds(0.15), kSlices, read));
  }
  return limits;
}

}  // namespace dq::cpu
