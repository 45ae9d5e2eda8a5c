// The thread pool, the thread count and memory.
#include <atomic>
#include <ctime>
#include <filesystem>
#include <fstream>
#include <random>
#include <thread>

#include "core/buffer.h"
#include "core/thread_count.h"
#include "cpu/layer.h"
#include "harness.h"
#include "recipes.h"

namespace dq::test {
namespace {

const Test concurrent("concurrent callers each get every task run once", [] {
  ThreadPool pool(3);
  std::atomic<int> wrong{0};
  std::vector<std::thread> callers;
  for (size_t caller = 0; caller < 4; ++caller) {
    callers.emplace_back([&] {
      for (size_t round = 0; round < 300; ++round) {
        std::vector<int> runs(round % 40);
        pool.run(runs.size(), [&](size_t task) { ++runs[task]; });
        for (const int count : runs) wrong += count != 1;
      }
    });
  }
  for (std::thread& caller : callers) caller.join();
  expect(wrong == 0);
});

const Test shares("a thread takes its own run of tasks, and then the later half of another's", [] {
  TaskShares dealt(4);
  dealt.deal(10, 2);
  expect(dealt.take(1) == 5);
  std::vector<size_t> order;
  while (const std::optional<size_t> task = dealt.take(0)) order.push_back(*task);
  expect(order == std::vector<size_t>{0, 1, 2, 3, 4, 8, 9, 7, 6});
  expect(!dealt.take(1));
});

const Test waking("sleeping helpers wake, and use no CPU while they sleep", [] {
  ThreadPool pool(3);
  std::this_thread::sleep_for(std::chrono::milliseconds(50));
  const std::clock_t before = std::clock();
  std::this_thread::sleep_for(std::chrono::milliseconds(200));
  expect(std::clock() - before < CLOCKS_PER_SEC / 20);
  // Finishes only if three threads are in it at once.
  std::atomic<int> arrived{0};
  pool.run(3, [&](size_t) {
    for (++arrived; arrived < 3;) std::this_thread::yield();
  });
});

const Test failing("a task's error reaches the caller, and the pool lives on", [] {
  const cpu::Context context = contextFor(allKernels().front());
  expectError(code::kInternal, "task 7", [&] {
    context.pool.run(100, [](size_t task) {
      if (task == 7) fail(code::kInternal, "task ", task);
    });
  });
  Control control;
  std::atomic<size_t> done{0};
  expectError(code::kAborted, "aborted", [&] {
    cpu::Context{context.kernels, context.pool, control}.forRanges(1000, 1, [&](size_t, size_t) {
      control.cancel();
      ++done;
    });
  });
  expect(done >= 1 && done <= context.pool.threads());
});

const Test wide("both stages of a narrow layer have work for sixty-four threads, and give the bits of one", [] {
  constexpr size_t kTokens = 400;
  const SampleLayer sample(orbitRecipe(2048, 256), 1);
  const cpu::Context alone = contextFor(allKernels().back(), 1);
  const cpu::Layer layer(alone, checkLayer(sample.description));
  std::vector<size_t> stages;
  ThreadPool pool(64, [&](size_t count, void (*task)(void*, size_t), void* closure) {
    stages.push_back(count);
    for (size_t index = 0; index < count; ++index) task(closure, index);
  });
  const std::vector<float> x = normals(kTokens * 2048, 2);
  const auto run = [&](const cpu::Context& context) {
    std::vector<float> y(kTokens * 256);
    layer.forward(context, {DType::F32, x.data(), kTokens, 2048}, y.data());
    return y;
  };
  expect(run({alone.kernels, pool, alone.control}) == run(alone));
  expect(stages == std::vector<size_t>{64, 64});
});

const Test quota("the tightest quota of a control group and its ancestors counts", [] {
  const auto root = std::filesystem::temp_directory_path() / ("dq-cgroup-" + std::to_string(std::random_device()()));
  const auto write = [&](const char* name, const char* text) {
    std::filesystem::create_directories((root / name).parent_path());
    std::ofstream(root / name) << text;
  };
  const auto quotaFor = [&](const char* membership) {
    write("self", membership);
    return cpuQuota((root / "self").string(), root.string());
  };
  write("cpu.max", "max 100000\n");
  write("pod/cpu.max", "250000 100000\n");
  write("pod/app/cpu.max", "800000 100000\n");
  expect(quotaFor("0::/pod/app\n") == 2.5);
  expect(quotaFor("0::/\n") == std::nullopt);
  write("cpu/cpu.cfs_quota_us", "-1\n");
  write("cpu/cpu.cfs_period_us", "100000\n");
  expect(quotaFor("3:cpu,cpuacct:/\n") == std::nullopt);
  // Inside a container the group's own folder is mounted as the root.
  write("cpu/cpu.cfs_quota_us", "50000\n");
  expect(quotaFor("4:memory:/docker/1\n3:cpu,cpuacct:/docker/1\n") == 0.5);
  expect(quotaFor("4:cpuset:/docker/1\n") == std::nullopt);
  std::filesystem::remove_all(root);
});

const Test memory("buffers are aligned and writable, and an absurd size is an error", [] {
  for (const size_t bytes : {size_t{0}, size_t{100}, size_t{70000}, size_t{5} << 20}) {
    const Buffer buffer = Buffer::scratch(bytes);
    expect(reinterpret_cast<uintptr_t>(buffer.data()) % 64 == 0 && buffer.capacity() >= bytes);
    std::fill_n(buffer.data(), bytes, uint8_t{1});
  }
  expectError(code::kOutOfMemory, "could not allocate", [] { Buffer(size_t{1} << 60); });
});

}  // namespace
}  // namespace dq::test
