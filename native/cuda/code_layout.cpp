#include "cuda/code_layout.h"

#include <cstring>
#include <utility>

namespace dq::cuda {
namespace {

constexpr uint64_t kEveryByte = 0x0101010101010101;

// Which of a tile's two rows, and which channel, entry `index` of lane t's run `step` stands for.
std::pair<uint32_t, uint32_t> placeOf(Codes codes, uint32_t t, uint32_t step, uint32_t index) {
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

uint32_t toNibbles(uint64_t bytes) {
  bytes &= 0x0f * kEveryByte;
  bytes = (bytes | bytes >> 4) & 0x00ff00ff00ff00ff;
  bytes = (bytes | bytes >> 8) & 0x0000ffff0000ffff;
  return static_cast<uint32_t>(bytes | bytes >> 16);
}

uint64_t toBytes(uint64_t nibbles) {
  nibbles = (nibbles | nibbles << 16) & 0x0000ffff0000ffff;
  nibbles = (nibbles | nibbles << 8) & 0x00ff00ff00ff00ff;
  return (nibbles | nibbles << 4) & 0x0f * kEveryByte;
}

size_t wordAt(size_t line, size_t word) { return line * kLineBytes + 4 * word; }

// Eight-bit runs lie whole, two to a line.
size_t bytesAt(size_t run) { return wordAt(run / 2, run % 2 * 2); }

}  // namespace

CodeShuffle::CodeShuffle(Scheme scheme, int bits, size_t rowStride) : bits_(bits), sources_(kWarp * kRuns) {
  const bool signedNibbles = scheme.codes == Codes::Widened4 || (scheme.codes == Codes::Direct4 && !scheme.isFp4());
  flip_ = bits == 8 || signedNibbles ? kEveryByte << (bits - 1) : 0;
  for (uint32_t run = 0; run < kRuns; ++run) {
    const uint32_t tile = run / kSteps;
    const uint32_t step = run % kSteps;
    const auto width = static_cast<size_t>(bits);
    if ((bits & 4) != 0) fields_.push_back({run, wordAt(tile, step), 0, 0, 0xffffffffu});
    if ((bits & 2) != 0) {
      fields_.push_back({run, wordAt((width & 4) + tile / 2, tile % 2 * 2 + step / 2), bits & 4,
                         static_cast<int>(step % 2 * 2), 0x33333333u});
    }
    if ((bits & 1) != 0)
      fields_.push_back({run, wordAt(width - 1, tile), bits - 1, static_cast<int>(step), 0x11111111u});
    for (uint32_t lane = 0; lane < kWarp; ++lane) {
      for (uint32_t index = 0; index < 8; ++index) {
        const auto [half, channel] = placeOf(scheme.codes, lane % 4, step, index);
        sources_[lane * kRuns + run][index] =
            static_cast<uint32_t>((lane / 4 * 8 + 2 * tile + half) * rowStride + channel);
      }
    }
  }
}

void CodeShuffle::pack(const uint8_t* codes, uint8_t* lines) const {
  std::memset(lines, 0, static_cast<size_t>(bits_) * kLineBytes);
  for (size_t lane = 0; lane < kWarp; ++lane, lines += 16) {
    uint64_t runs[kRuns];
    for (size_t run = 0; run < kRuns; ++run) {
      runs[run] = flip_;
      for (size_t index = 0; index < 8; ++index)
        runs[run] ^= uint64_t{codes[sources_[lane * kRuns + run][index]]} << 8 * index;
      if (bits_ == 8) std::memcpy(lines + bytesAt(run), &runs[run], 8);
    }
    for (const Field& field : fields_) {
      *reinterpret_cast<uint32_t*>(lines + field.offset) |= (toNibbles(runs[field.run] >> field.codeShift) & field.mask)
                                                            << field.wordShift;
    }
  }
}

void CodeShuffle::unpack(const uint8_t* lines, uint8_t* codes) const {
  for (size_t lane = 0; lane < kWarp; ++lane, lines += 16) {
    uint64_t runs[kRuns] = {};
    for (const Field& field : fields_) {
      runs[field.run] |=
          toBytes(*reinterpret_cast<const uint32_t*>(lines + field.offset) >> field.wordShift & field.mask)
          << field.codeShift;
    }
    for (size_t run = 0; run < kRuns; ++run) {
      if (bits_ == 8) std::memcpy(&runs[run], lines + bytesAt(run), 8);
      for (size_t index = 0; index < 8; ++index) {
        codes[sources_[lane * kRuns + run][index]] = static_cast<uint8_t>((runs[run] ^ flip_) >> 8 * index);
      }
    }
  }
}

}  // namespace dq::cuda
