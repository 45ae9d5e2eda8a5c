// Where each of a block's 64 by 64 codes lies in its lines. kernels/decode.cuh and kernels/lookup.cuh read them.
#pragma once

#include "core/everywhere.h"
#include "cuda/layout.h"

namespace dq::cuda {

// A lane's codes go in runs of eight: one for each tile and step.
inline constexpr uint32_t kRuns = kPanelTiles * kSteps;

struct CodePlace {
  uint32_t half;  // which of the tile's two rows
  uint32_t channel;
};

// What entry `index` of lane t's run `step` stands for.
constexpr CodePlace placeOf(Codes codes, uint32_t t, uint32_t step, uint32_t index) {
  const uint32_t quad = step * kStepChannels + 4 * t;
  switch (codes) {
    case Codes::Direct4:
      return {step % 2, step / 2 * 32 + 8 * t + index};
    case Codes::Widened4:
      return {index % 2, quad + index / 2};
    case Codes::Halves4:
      return {index % 2, quad + (index & 2) + index / 4};
    default:
      return {index / 4, quad + index % 4};
  }
}

constexpr uint32_t wordAt(uint32_t line, uint32_t word) { return line * kLineBytes + 4 * word; }

// Eight-bit runs lie whole, two to a line.
constexpr uint32_t bytesAt(uint32_t run) { return wordAt(run / 2, run % 2 * 2); }

// Whether the codes lie in two's complement, which is the stored code with its top bit flipped.
constexpr bool storesSigned(Scheme scheme, int bits) {
  return bits == 8 || scheme.codes == Codes::Widened4 || (scheme.codes == Codes::Direct4 && !scheme.isFp4());
}

// Some bits of each code of a run, which lie one nibble apart in one word of a lane.
struct CodeField {
  uint32_t run;
  uint32_t offset;  // of the word, for lane 0
  int codeShift;
  int wordShift;
  uint32_t mask;
};

// Codes of eight bits have no fields.
template <class Visit>
DQ_EVERYWHERE void forEachField(int bits, uint32_t run, const Visit& visit) {
  const uint32_t tile = run / kSteps;
  const uint32_t step = run % kSteps;
  const auto width = static_cast<uint32_t>(bits);
  if ((bits & 4) != 0) visit(CodeField{run, wordAt(tile, step), 0, 0, 0xffffffffu});
  if ((bits & 2) != 0) {
    visit(CodeField{run, wordAt((width & 4) + tile / 2, tile % 2 * 2 + step / 2), bits & 4,
                    static_cast<int>(step % 2 * 2), 0x33333333u});
  }
  if ((bits & 1) != 0) visit(CodeField{run, wordAt(width - 1, tile), bits - 1, static_cast<int>(step), 0x11111111u});
}

}  // namespace dq::cuda
