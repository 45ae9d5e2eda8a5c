#include "cpu/elementwise.h"

#include <atomic>

namespace dq::cpu {
namespace {

constexpr size_t kTaskElements = 8192;

}  // namespace

void takeStep(const Context& context, const SamplerStep& step) {
  const size_t quads = step.quadsPerSample();
  std::atomic<bool> failed = false;
  context.forRanges(step.samples * quads, kTaskElements / 4, [&](size_t begin, size_t end) {
    // A copy, which the stores cannot alias.
    const SamplerStep own = step;
    const auto read = [&own](const void* array, size_t index) { return floatAt(own.outputType, array, index); };
    bool finite = true;
    for (size_t sample = begin / quads; sample * quads < end; ++sample) {
      const size_t start = sample * quads;
      for (size_t quad = std::max(begin, start); quad < std::min(end, start + quads); ++quad)
        finite &= stepQuad(own, narrow32(sample), narrow32(quad - start), read);
    }
    if (!finite) failed = true;
  });
  if (failed && step.failed != nullptr) *step.failed = 1;
}

void rearrange(const Context& context, const Rearrangement& view) {
  if (view.count == 0) return;
  const size_t length = view.extents[0];
  context.forRanges(view.count / length, kTaskElements / length, [&](size_t begin, size_t end) {
    for (size_t start = begin * length; start < end * length; start += length) {
      const float* run = view.source + view.sourceOf(narrow32(start));
      for (size_t index = 0; index < length; ++index) view.out[start + index] = run[index * view.strides[0]];
    }
  });
}

void activate(const Context& context, Activation activation, float* values, size_t count) {
  context.forRanges(count, kTaskElements, [&](size_t begin, size_t end) {
    context.kernels.activateAll(activation, values + begin, end - begin);
  });
}

}  // namespace dq::cpu
