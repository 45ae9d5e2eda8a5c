#include <atomic>
#include <cstring>

#include "cpu/dense.h"
#include "cpu/ops/ops.h"

namespace dq::cpu {
namespace {

constexpr size_t kTaskElements = 8192;

constexpr size_t kTileSide = 16;

// Whole cache lines in and out, through a tile. Either side alone would touch lines that compete for one set.
template <class Element>
void transposeBand(const Element* from, size_t fromStride, size_t length, Element* to, size_t toStride) {
  for (size_t first = 0; first < length; first += kTileSide) {
    Element tile[kTileSide][kTileSide];
    for (size_t line = 0; line < kTileSide; ++line)
      std::memcpy(tile[line], from + (first + line) * fromStride, sizeof tile[line]);
    for (size_t run = 0; run < kTileSide; ++run) {
      for (size_t line = 0; line < kTileSide; ++line) to[run * toStride + first + line] = tile[line][run];
    }
  }
}

template <class Element>
void rearrangeAs(const Context& context, const Rearrangement& view) {
  const size_t length = view.extents[0];
  const size_t stride = view.strides[0];
  const bool transposes = stride > 1 && view.strides[1] == 1;
  const size_t grain = transposes ? roundUp(kTaskElements / length + 1, kTileSide) : kTaskElements / length;
  context.forRanges(view.count / length, grain, [&](size_t begin, size_t end) {
    for (size_t run = begin; run < end;) {
      const Element* from = static_cast<const Element*>(view.source) + view.sourceOf(narrow32(run * length));
      Element* to = static_cast<Element*>(view.out) + run * view.pitch;
      const bool inBand = transposes && run + kTileSide <= end && run % view.extents[1] + kTileSide <= view.extents[1];
      const size_t tiled = inBand ? length / kTileSide * kTileSide : 0;
      transposeBand(from, stride, tiled, to, view.pitch);
      for (size_t left = inBand ? kTileSide : 1; left > 0; --left, ++run, ++from, to += view.pitch) {
        if (stride == 1) std::copy_n(from, length, to);
        for (size_t index = tiled; stride != 1 && index < length; ++index) to[index] = from[index * stride];
      }
    }
  });
}

}  // namespace

void run(const Context& context, const SamplerStep& step) {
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

void run(const Context& context, const Rearrangement& view) {
  if (view.count > 0) view.narrow ? rearrangeAs<uint16_t>(context, view) : rearrangeAs<float>(context, view);
}

void run(const Context& context, const Elementwise& op) {
  context.forRanges(size_t{op.rows} * op.width, kTaskElements, [&](size_t begin, size_t end) {
    // Through a piece that stays in the first-level cache, so that `out` may be any operand.
    float values[kTaskElements / 4];
    for (size_t first = begin, count = 0; first < end; first += count) {
      const size_t row = first / op.width;
      const size_t column = first % op.width;
      count = std::min({std::size(values), end - first, op.width - column});
      const void* input = elementAt(op.inputType, op.input, row * op.inputStride + column);
      copyAsFloats({op.inputType, input, count}, 1, count, values, count);
      if (op.activation != Activation::None) context.kernels.ops.activateAll(op.activation, values, count);
      if (op.factor != nullptr)
        std::transform(values, values + count, static_cast<const float*>(op.factor) + row * op.factorStride + column,
                       values, std::multiplies());
      if (op.addend != nullptr) std::transform(values, values + count, op.addend + first, values, std::plus());
      void* out = elementAt(op.outType, op.out, row * op.outStride + column);
      if (op.outType == DType::F32) {
        std::copy_n(values, count, static_cast<float*>(out));
      } else if (op.outType == DType::F16) {
        std::transform(values, values + count, static_cast<uint16_t*>(out), floatToF16);
      } else {
        for (size_t index = 0; index < count; ++index) static_cast<uint16_t*>(out)[index] = floatToBf16(values[index]);
      }
    }
  });
}

}  // namespace dq::cpu
