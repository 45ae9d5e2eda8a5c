#include "core/bands.h"

#include <algorithm>
#include <vector>

namespace dq {
namespace {

constexpr size_t kBandElements = size_t{1} << 23;
// Fewer patches than this would not keep the GEMM's tiles and threads full.
constexpr size_t kLeastBandTokens = 2112;

size_t bandTokens(const Matrix& input, const Prologue& prologue) {
  return std::max(kBandElements / prologue.columnsOf(input), kLeastBandTokens);
}

// A gate's row serves a pixel, a line, an image or all, so a band starts at one or lies inside one.
std::vector<Output> outputsFrom(std::span<const Target> targets, size_t first, size_t count) {
  std::vector<Output> outputs;
  for (const Target& target : targets) {
    Output& output = outputs.emplace_back(target.output);
    output.out = const_cast<void*>(Matrix{output.outType, output.out, 0, target.out.columns}.row(first));
    output.gate.data = output.gate.rowFor(first);
    if (output.residual.data != nullptr) output.residual = output.residual.slice(first, count);
  }
  return outputs;
}

// The axis for `count` outputs from `first` on, over only the lines that they read. Returns the first of those lines.
size_t narrowAxis(Patches::Axis& axis, size_t first, size_t count) {
  const auto placeOf = [&](size_t output, size_t tap) {
    const auto padded = static_cast<int64_t>(output * axis.stride + tap * axis.dilation);
    return static_cast<uint32_t>(std::clamp<int64_t>(padded - axis.padding, 0, axis.size - 1));
  };
  const uint32_t top = placeOf(first, 0);
  const uint32_t bottom = placeOf(first + count - 1, axis.taps - 1);
  axis.padding += top - narrow32(first) * axis.stride;
  axis.size = bottom - top + 1;
  axis.outputs = narrow32(count);
  return top;
}

}  // namespace

bool hasSeveralBands(const Matrix& input, const Prologue& prologue) {
  return prologue.patches.channels > 0 && prologue.tokensOf(input) > bandTokens(input, prologue);
}

bool writesInput(const Matrix& input, std::span<const Target> targets) {
  return std::ranges::any_of(targets, [&](const Target& target) {
    return overlap(input, {target.out.dtype, target.output.out, target.out.rows, target.out.columns});
  });
}

void forEachBand(const Matrix& input, const Prologue& prologue, std::span<const Target> targets, const BandCall& body) {
  if (!hasSeveralBands(input, prologue))
    return body(input, prologue, outputsFrom(targets, 0, prologue.tokensOf(input)));
  const auto& [y, x, channels] = prologue.patches;
  const size_t pixelsEach = size_t{y.size} * x.size;
  const size_t tokensEach = size_t{y.outputs} * x.outputs;
  const size_t images = input.rows / pixelsEach;
  const size_t most = bandTokens(input, prologue);
  const size_t imagesAtOnce = prologue.grids.size() > 1 ? 1 : std::max<size_t>(most / tokensEach, 1);
  const size_t linesAtOnce = divideUp(y.outputs, divideUp(tokensEach, most));
  for (size_t image = 0; image < images; image += imagesAtOnce) {
    const size_t count = std::min(imagesAtOnce, images - image);
    for (size_t line = 0; line < y.outputs; line += linesAtOnce) {
      const size_t lines = std::min(linesAtOnce, y.outputs - line);
      Prologue own = prologue;
      if (prologue.grids.size() > 1) own.grids = prologue.grids.subspan(image * prologue.grids.size() / images, 1);
      const size_t top = lines < y.outputs ? narrowAxis(own.patches.y, line, lines) : 0;
      body(input.slice(image * pixelsEach + top * x.size, count * own.patches.y.size * x.size), own,
           outputsFrom(targets, image * tokensEach + line * x.outputs, count * lines * x.outputs));
    }
  }
}

}  // namespace dq
