// Codes a transformed token, with the CPU's arithmetic, and writes it in the order in which the GEMM reads it.
#pragma once

#include "core/block_floats.h"
#include "cuda/kernels/transform.cuh"

namespace dq::cuda {

using LevelQuad = Vector<int32_t, 4>;

class TokenWriter {
 public:
  DQ_DEVICE TokenWriter(const EncodeParams& params, uint32_t token)
      : layout_(params.layout),
        first_(params.values + uint64_t{token / kOctet} * layout_.bytes()),
        stride_(uint64_t{params.octets} * layout_.bytes()),
        index_(token % kOctet) {}

  // Each of the first two also writes the terms of a span that starts at `channel`.
  DQ_DEVICE void writeLevels(uint32_t channel, const LevelQuad& levels, float scale = 1, int32_t zero = 0) const {
    uint8_t* block = blockOf(channel);
    const uint32_t bytes = permute(permute(levels[0], levels[1], 0x40), permute(levels[2], levels[3], 0x40), 0x5410);
    if (layout_.quadBytes == 4) {
      store(block + quadAt(channel), bytes);
    } else {
      writeNibbles(channel, bytes);
    }
    if (!startsSpan(channel)) return;
    // To 22 bits, which the GEMM needs to scale an integer sum in one instruction.
    store(block + layout_.scalesAt(spanOf(channel)) + 4 * index_, (__float_as_uint(scale) + 2) & ~3u);
    if (layout_.hasZeros) store(block + layout_.zerosAt(spanOf(channel)) + 4 * index_, zero);
  }

  // `codes` has one to a byte.
  DQ_DEVICE void writeFp4(uint32_t channel, uint32_t codes, uint32_t scale) const {
    writeNibbles(channel, codes);
    if (startsSpan(channel))
      blockOf(channel)[layout_.scalesAt(0) + index_ * layout_.spans() + spanOf(channel)] = static_cast<uint8_t>(scale);
  }

  DQ_DEVICE void writeHalves(uint32_t channel, const Quad& quad) const {
    const Words<2> first = splitIntoHalves(quad[0], quad[1]);
    const Words<2> second = splitIntoHalves(quad[2], quad[3]);
    uint8_t* high = blockOf(channel) + quadAt(channel);
    store(high, Words<2>{first[0], second[0]});
    if (layout_.parts == 2) store(high + layout_.partBytes(), Words<2>{first[1], second[1]});
  }

  DQ_DEVICE void writeZeros(uint32_t channel) const {
    if (layout_.quadBytes == 8) return writeHalves(channel, {});
    if (layout_.scaleBytes == 1) return writeFp4(channel, 0, 0);
    writeLevels(channel, {});
  }

 private:
  DQ_DEVICE uint8_t* blockOf(uint32_t channel) const { return first_ + channel / kBlockChannels * stride_; }
  DQ_DEVICE uint32_t quadAt(uint32_t channel) const {
    return layout_.quadAt(4 * index_ + channel / 4 % 4, channel % kBlockChannels / kStepChannels);
  }
  DQ_DEVICE bool startsSpan(uint32_t channel) const { return layout_.span != 0 && (channel & (layout_.span - 1)) == 0; }
  DQ_DEVICE uint32_t spanOf(uint32_t channel) const { return channel % kBlockChannels >> (31 - __clz(layout_.span)); }

  // Lane t holds the eight channels from 8t in its first word, and those from 32 + 8t in its second.
  DQ_DEVICE void writeNibbles(uint32_t channel, uint32_t bytes) const {
    const uint32_t low = bytes & 0x0f0f0f0fu;
    const uint32_t offset = (4 * index_ + channel / 8 % 4) * 8 + channel / 32 % 2 * 4 + channel / 4 % 2 * 2;
    store(blockOf(channel) + offset, static_cast<uint16_t>(permute(low | low >> 4, 0, 0x20)));
  }

  TokenBlock layout_;
  uint8_t* first_;
  uint64_t stride_;
  uint32_t index_;
};

// How far values reach above and below zero, as the bits of floats.
struct Range {
  int32_t above = 0;
  int32_t below = 0;

  DQ_DEVICE void include(const Quad& quad) {
    unroll<4>([&](uint32_t index) {
      above = max(above, __float_as_int(quad[index]));
      below = max(below, __float_as_int(quad[index]) ^ INT32_MIN);
    });
  }
  DQ_DEVICE float magnitude() const { return __int_as_float(max(above, below)); }
};

DQ_DEVICE Range rangeOfToken(const Transformed& token, uint32_t width) {
  Range range;
  forEachQuad(width, [&](uint32_t channel) { range.include(token.read(channel)); });
  return {largestInBlock(range.above, reductions().above), largestInBlock(range.below, reductions().below)};
}

// A team of lanes takes each group: prepare(range) once, and then code(prepared, channel, quad) on each of its quads.
template <class Prepare, class Code>
DQ_DEVICE void forEachGroup(const Transformed& token, uint32_t width, uint32_t groupSize, const Prepare& prepare,
                            const Code& code) {
  const uint32_t teamShift = min(5, 31 - __clz(groupSize / 4));
  const uint32_t lanes = 1u << teamShift;
  for (uint32_t start = 0; start < width; start += (kEncodeThreads >> teamShift) * groupSize) {
    const uint32_t begin = start + (threadIdx.x >> teamShift) * groupSize;
    const uint32_t end = min(begin + groupSize, width);
    const uint32_t first = begin + (threadIdx.x & (lanes - 1)) * 4;
    // In the usual groups this is a lane's only quad, and is read once.
    Quad quad = first < end ? token.read(first) : Quad{};
    Range range;
    range.include(quad);
#pragma unroll 1
    for (uint32_t channel = first + 4 * lanes; channel < end; channel += 4 * lanes) range.include(token.read(channel));
    const auto prepared = prepare(Range{largestAcross(range.above, lanes), largestAcross(range.below, lanes)});
#pragma unroll 1
    for (uint32_t channel = first; channel < end; channel += 4 * lanes) {
      if (channel != first) quad = token.read(channel);
      code(prepared, channel, quad);
    }
  }
}

// A group 2^100 below its token's largest value is zero to float precision, and its inverse could overflow.
inline constexpr float kNegligible = 0x1p-100f;

// A uniform grid over a range.
struct Grid {
  float scale;
  float inverse;
  int32_t least;
  int32_t greatest;
  int32_t keptZero;  // eight unsigned bits fit a signed byte only with their zero point left in

  DQ_DEVICE Grid(const CodingParams& coding, Range range) {
    const bool symmetric = coding.format == ActivationFormat::Int;
    const bool zeroPoint = coding.format == ActivationFormat::IntZeroPoint;
    const int32_t steps = (1 << (coding.bits - symmetric)) - 1;
    const float depth = zeroPoint ? __int_as_float(range.below) : 0;
    const float extent = zeroPoint ? depth + __int_as_float(range.above) : range.magnitude();
    scale = extent / static_cast<float>(steps);
    inverse = extent > kNegligible ? static_cast<float>(steps) / extent : 0;
    const auto zero = static_cast<int32_t>(depth * inverse + 0.5f);
    least = symmetric ? -steps : -zero;
    greatest = steps - zero;
    keptZero = !symmetric && coding.bits == 8 ? zero - 128 : 0;
  }

  DQ_DEVICE LevelQuad code(const Quad& quad) const {
    LevelQuad levels;
    unroll<4>([&](uint32_t index) {
      levels[index] = min(max(__float2int_rn(quad[index] * inverse), least), greatest) + keptZero;
    });
    return levels;
  }
};

// Each of these returns the token's scale, in the units of its values. Only the first thread's counts.
DQ_DEVICE double codeInts(const CodingParams& coding, const Transformed& token, uint32_t width,
                          const TokenWriter& writer) {
  if (coding.groupSize == 0) {
    const Grid grid(coding, rangeOfToken(token, width));
    forEachQuad(width, [&](uint32_t channel) {
      writer.writeLevels(channel, grid.code(token.read(channel)), 1, grid.keptZero);
    });
    return grid.scale;
  }
  forEachGroup(
      token, width, coding.groupSize, [&](Range range) { return Grid(coding, range); },
      [&](const Grid& grid, uint32_t channel, const Quad& quad) {
        writer.writeLevels(channel, grid.code(quad), grid.scale, grid.keptZero);
      });
  return 1;
}

// For the grids that follow the token's norm. Levels are integers, so a value's half-unit cell decides its level.
DQ_DEVICE double codeByNorm(const CodingParams& coding, const Transformed& token, uint32_t width,
                            const TokenWriter& writer) {
  const bool table = coding.format == ActivationFormat::Levels;
  const auto sumOf = [&](const auto& termOf) {
    return orderedSum(width, [&](uint32_t channel) {
      const Quad quad = token.read(channel);
      return mapQuad([&](uint32_t index) { return termOf(quad[index]); });
    });
  };
  const auto sumOfSquares = [&] { return sumOf([](float value) { return value * value; }); };
  double unit = 0;
  if (warpIndex() == 0) {
    unit = (coding.norm == VectorNorm::L2 ? sqrt(double{sumOfSquares()})
                                          : sumOf([](float value) { return fabsf(value); })) *
           coding.step;
    if (laneIndex() == 0) reductions().toLevels = unit > 0 ? static_cast<float>((table ? 2 : 1) / unit) : 0;
  }
  __syncthreads();
  const float toLevels = reductions().toLevels;
  const auto levelOf = [&](float value) -> int32_t {
    const int32_t half = 1 << (coding.bits - 1);
    if (!table) return min(max(__float2int_rn(value * toLevels), -half), half - 1);
    const int32_t level = coding.cellLevels[static_cast<uint32_t>(fminf(fabsf(value * toLevels), 255))];
    return __float_as_int(value) < 0 ? -level : level;
  };
  forEachQuad(width, [&](uint32_t channel) {
    const Quad quad = token.read(channel);
    writer.writeLevels(channel, {levelOf(quad[0]), levelOf(quad[1]), levelOf(quad[2]), levelOf(quad[3])});
  });
  if (!coding.unbiased || unit == 0) return unit;
  return double{sumOfSquares()} / sumOf([&](float value) { return value * static_cast<float>(levelOf(value)); });
}

// Twice the E2M1 value nearest to value / scale. Adding a float that is spaced like the levels rounds to them.
DQ_DEVICE int32_t nearestHalves(float value, float scale) {
  const float halves = value / (scale / 2);
  const float rounder = fmaxf(floorToPowerOfTwo(halves), 2) * 0x1.8p22f;
  return min(max(static_cast<int32_t>((halves + rounder) - rounder), -12), 12);
}

DQ_DEVICE double codeFp4(const EncodeParams& params, Transformed token, const TokenWriter& writer) {
  const uint32_t width = params.transform.width;
  const bool nvfp4 = params.coding.format == ActivationFormat::Nvfp4;
  const bool native = params.layout.scaleBytes == 1;
  // A rotation can leave a factor of sqrt(2) in the token's scale, and only powers of two commute with this rounding.
  token.factor *= params.transform.oddGain;
  // E4M3's range is laid over the token so that its largest value counts as between 1024 and 2048.
  const float e4m3Unit =
      nvfp4 ? floorToPowerOfTwo(fmaxf(rangeOfToken(token, width).magnitude(), kNegligible)) / 1024 : 1;
  const auto scaleOf = [&](Range range) {
    if (!nvfp4) return floorToPowerOfTwo(fmaxf(range.magnitude(), kNegligible)) / 4;
    const uint32_t bits = __float_as_uint(fmaxf(range.magnitude() / kLargestE2m1, e4m3Unit * kLeastNormalE4m3));
    return __uint_as_float((bits + 0x7ffff + (bits >> 20 & 1)) & ~0xfffffu);
  };
  forEachGroup(token, width, params.coding.groupSize, scaleOf, [&](float scale, uint32_t channel, const Quad& quad) {
    LevelQuad halves;
    unroll<4>([&](uint32_t index) { halves[index] = nearestHalves(quad[index], scale); });
    if (!native) return writer.writeLevels(channel, halves, scale / 2);
    uint32_t codes = 0;
    unroll<4>([&](uint32_t index) {
      const int32_t size = abs(halves[index]);
      codes |= ((size <= 4 ? size : min(size / 2 + 2, 7)) | (halves[index] < 0 ? 8 : 0)) << 8 * index;
    });
    const uint32_t bits = __float_as_uint(scale * inverseOf(e4m3Unit));
    writer.writeFp4(channel, codes, nvfp4 ? (bits >> 20) - (120 << 3) : bits >> 23);
  });
  return native ? e4m3Unit : 1;
}

// The row's scale takes kHalfRange back.
DQ_DEVICE double codeHalves(const Transformed& token, uint32_t width, const TokenWriter& writer) {
  const float unit = halfUnitOf(__float_as_uint(rangeOfToken(token, width).magnitude()));
  const float factor = inverseOf(unit) * kHalfRange;
  forEachQuad(width, [&](uint32_t channel) {
    const Quad quad = token.read(channel);
    writer.writeHalves(channel, mapQuad([&](uint32_t index) { return quad[index] * factor; }));
  });
  return unit;
}

DQ_DEVICE void encodeToken(const EncodeParams& params, uint32_t index, float* buffer) {
  const uint32_t width = params.transform.width;
  const TokenWriter writer(params, index);
  // The tokens that pad the batch are zeros.
  Transformed token{};
  if (index < params.input.tokens) token = transformToken(params, index, buffer);
  const ActivationFormat format = params.coding.format;
  double scale = 1;
  if (token.factor == 0) {
    forEachQuad(width, [&](uint32_t channel) { writer.writeZeros(channel); });
  } else if (format == ActivationFormat::Float) {
    scale = codeHalves(token, width, writer);
  } else if (format == ActivationFormat::Levels || format == ActivationFormat::IntClipped) {
    scale = codeByNorm(params.coding, token, width, writer);
  } else if (format == ActivationFormat::Nvfp4 || format == ActivationFormat::Mxfp4) {
    scale = codeFp4(params, token, writer);
  } else {
    scale = codeInts(params.coding, token, width, writer);
  }
  if (threadIdx.x == 0) params.tokenScales[index] = static_cast<float>(scale * token.scale);
}

}  // namespace dq::cuda
