#include "cuda/code_layout.h"

#include <cstring>

#include "core/numbers.h"

namespace dq::cuda {
namespace {

constexpr uint64_t kEveryByte = 0x0101010101010101;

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

}  // namespace

CodeShuffle::CodeShuffle(Scheme scheme, int bits, size_t rowStride) : bits_(bits), sources_(kWarp * kRuns) {
  flip_ = storesSigned(scheme, bits) ? kEveryByte << (bits - 1) : 0;
  for (uint32_t run = 0; run < kRuns; ++run) {
    const uint32_t tile = run / kSteps;
    const uint32_t step = run % kSteps;
    forEachField(bits, run, [&](const CodeField& field) { fields_.push_back(field); });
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
      if (bits_ == 8) std::memcpy(lines + bytesAt(narrow32(run)), &runs[run], 8);
    }
    for (const CodeField& field : fields_) {
      *reinterpret_cast<uint32_t*>(lines + field.offset) |= (toNibbles(runs[field.run] >> field.codeShift) & field.mask)
                                                            << field.wordShift;
    }
  }
}

void CodeShuffle::unpack(const uint8_t* lines, uint8_t* codes) const {
  for (size_t lane = 0; lane < kWarp; ++lane, lines += 16) {
    uint64_t runs[kRuns] = {};
    for (const CodeField& field : fields_) {
      runs[field.run] |=
          toBytes(*reinterpret_cast<const uint32_t*>(lines + field.offset) >> field.wordShift & field.mask)
          << field.codeShift;
    }
    for (size_t run = 0; run < kRuns; ++run) {
      if (bits_ == 8) std::memcpy(&runs[run], lines + bytesAt(narrow32(run)), 8);
      for (size_t index = 0; index < 8; ++index) {
        codes[sources_[lane * kRuns + run][index]] = static_cast<uint8_t>((runs[run] ^ flip_) >> 8 * index);
      }
    }
  }
}

}  // namespace dq::cuda
