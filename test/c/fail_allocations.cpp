// Fails each allocation of each call in turn. The call must say so, free what it took, and then work as ever.
#include <dq.h>

#include <atomic>
#include <cstddef>
#include <cstdio>
#include <cstdlib>
#include <new>
#include <vector>

namespace {

std::atomic<long> untilFailure{-1};
std::atomic<long> live{0};
long failures = 0;

void* allocate(size_t bytes, size_t alignment) {
  if (untilFailure-- == 0) throw std::bad_alloc();
  void* data = nullptr;
  if (posix_memalign(&data, alignment, bytes + 1) != 0) std::abort();
  ++live;
  return data;
}

void release(void* data) {
  live -= data != nullptr;
  std::free(data);
}

void expect(bool condition, const char* what) {
  if (condition) return;
  std::fprintf(stderr, "%s; last error: %s\n", what, dq_last_error());
  std::exit(1);
}

template <class Call>
void failEach(const Call& call) {
  for (long allowed = 0;; ++allowed, ++failures) {
    untilFailure = allowed;
    const dq_status status = call();
    const bool failed = untilFailure.exchange(-1) < 0;
    if (!failed) return expect(status == DQ_OK, "a call failed with all its memory");
    expect(status == DQ_OUT_OF_MEMORY, "a failed allocation was not DQ_OUT_OF_MEMORY");
  }
}

template <class Attempt>
std::vector<float> runAll(const dq_context* context, const char* path, const Attempt& attempt) {
  std::vector<float> results;
  dq_checkpoint* checkpoint = nullptr;
  attempt([&] { return dq_checkpoint_open(path, &checkpoint); });
  for (size_t index = 0; index < dq_checkpoint_layer_count(checkpoint); ++index) {
    dq_layer* layer = nullptr;
    attempt([&] { return dq_layer_load(context, checkpoint, dq_checkpoint_layer_name(checkpoint, index), &layer); });
    for (const size_t tokens : {1, 40}) {
      std::vector<float> x(tokens * dq_layer_in_features(layer), 0.5f);
      std::vector<float> y(tokens * dq_layer_out_features(layer));
      int64_t shapes[2][2] = {{int64_t(tokens), int64_t(x.size() / tokens)},
                              {int64_t(tokens), int64_t(y.size() / tokens)}};
      const dq_tensor in{x.data(), {DQ_DEVICE_CPU, 0}, 2, {DQ_TYPE_FLOAT, 32, 1}, shapes[0], nullptr, 0};
      const dq_tensor out{y.data(), {DQ_DEVICE_CPU, 0}, 2, {DQ_TYPE_FLOAT, 32, 1}, shapes[1], nullptr, 0};
      attempt([&] { return dq_layer_forward(layer, &in, &out, nullptr); });
      results.insert(results.end(), y.begin(), y.end());
    }
    dq_layer_free(layer);
  }
  dq_checkpoint_close(checkpoint);
  return results;
}

}  // namespace

void* operator new(size_t bytes) { return allocate(bytes, alignof(std::max_align_t)); }
void* operator new(size_t bytes, std::align_val_t alignment) { return allocate(bytes, size_t(alignment)); }
// Only stable_sort asks this way, and it does without.
void* operator new(size_t, const std::nothrow_t&) noexcept { return nullptr; }
void operator delete(void* data) noexcept { release(data); }
void operator delete(void* data, size_t) noexcept { release(data); }
void operator delete(void* data, std::align_val_t) noexcept { release(data); }

// fail_allocations CHECKPOINT: prints how many it failed.
int main(int, char** argv) {
  dq_context_options options{};
  options.size = sizeof options;
  options.threads = 1;
  dq_context* context = nullptr;
  failEach([&] { return dq_context_create(&options, &context); });
  const std::vector<float> expected =
      runAll(context, argv[1], [](const auto& call) { expect(call() == DQ_OK, "a call failed"); });
  const long before = live;
  const bool same = runAll(context, argv[1], [](const auto& call) { failEach(call); }) == expected;
  expect(same, "the results changed");
  expect(live == before, "memory leaked");
  std::printf("%ld\n", failures);
}
