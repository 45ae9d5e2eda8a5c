#include "cpu/forward.h"

#include <cstring>

#include "core/bands.h"

namespace dq::cpu {

void forward(const Context& context, std::span<const Layer* const> layers, const Matrix& input,
             const Prologue& prologue, std::span<const Target> targets) {
  if (!hasSeveralBands(input, prologue)) {
    const Tokens tokens = Layer::encode(context, layers, input, prologue);
    for (size_t index = 0; index < layers.size(); ++index)
      layers[index]->multiply(context, tokens, targets[index].output);
    return;
  }
  Matrix pixels = input;
  const Buffer copy = writesInput(input, targets) ? Buffer::scratch(input.bytes()) : Buffer();
  if (copy.capacity() > 0) pixels.data = copyBytes(context.pool, copy.data(), input.data, input.bytes());
  forEachBand(pixels, prologue, targets, [&](const Matrix& band, const Prologue& own, std::span<const Output> outputs) {
    const Tokens tokens = Layer::encode(context, layers, band, own);
    for (size_t index = 0; index < layers.size(); ++index) layers[index]->multiply(context, tokens, outputs[index]);
  });
}

void* copyBytes(ThreadPool& pool, void* to, const void* from, size_t bytes) {
  constexpr size_t kPiece = size_t{4} << 20;
  pool.run(divideUp(bytes, kPiece), [=](size_t piece) {
    const size_t start = piece * kPiece;
    std::memcpy(static_cast<uint8_t*>(to) + start, static_cast<const uint8_t*>(from) + start,
                std::min(kPiece, bytes - start));
  });
  return to;
}

}  // namespace dq::cpu
