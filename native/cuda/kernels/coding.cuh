// Codes a transformed token, with the CPU's arithmetic.
#pragma once

#include "cuda/kernels/transform.cuh"
#include "formats/block_floats.h"

namespace dq::cuda {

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
  // Only a zero point needs both ends; other formats get their magnitude as `above`.
  template <class Combine>
  DQ_DEVICE Range combined(const CodingParams& coding, const Combine& combine) const {
    if (coding.format != ActivationFormat::IntZeroPoint) return {combine(max(above, below), false), 0};
    return {combine(above, false), combine(below, true)};
  }
  DQ_DEVICE float magnitude() const { return __int_as_float(max(above, below)); }
};

DQ_DEVICE Range rangeOfToken(const CodingParams& coding, const Transformed& token, uint32_t width) {
  if (token.largest >= 0 && coding.format != ActivationFormat::IntZeroPoint) return {__float_as_int(token.largest), 0};
  Range range;
  forEachQuad(width, [&](uint32_t channel) { range.include(token.read(channel)); });
  return range.combined(coding, [](int32_t end, bool below) {
    return largestInBlock(end, below ? reductions().below : reductions().above);
  });
}

// Calls code(range of its group, quad) on each of a thread's quads. The lanes that are sure to share a group measure
// it together.
template <class Code>
DQ_DEVICE void forEachInGroups(const Transformed& token, uint32_t width, const CodingParams& coding, const Code& code) {
  const uint32_t groupSize = coding.groupSize;
  const uint32_t shared = min(groupSize & -groupSize, kWarpChannels);
#pragma unroll 1
  for (uint32_t channel = 4 * threadIdx.x; channel - 4 * laneIndex() < width; channel += turnChannels()) {
    const Quad quad = channel < width ? token.read(channel) : Quad{};
    Range range;
    range.include(quad);
    if (groupSize != shared) {
      const uint32_t begin = channel / groupSize * groupSize;
#pragma unroll 1
      for (uint32_t other = begin + (channel & (shared - 1)); other < min(begin + groupSize, width); other += shared) {
        range.include(token.read(other));
      }
    }
    range = range.combined(coding, [&](int32_t end, bool) { return largestAcross(end, shared / 4); });
    if (channel < width) code(range, quad);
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
DQ_DEVICE double codeInts(const CodingParams& coding, const Transformed& token, uint32_t width, TokenWriter& writer) {
  if (coding.groupSize == 0) {
    const Grid grid(coding, rangeOfToken(coding, token, width));
    forEachQuad(width, [&](uint32_t channel) { writer.writeLevels(grid.code(token.read(channel)), 1, grid.keptZero); });
    return grid.scale;
  }
  forEachInGroups(token, width, coding, [&](Range range, const Quad& quad) {
    const Grid grid(coding, range);
    writer.writeLevels(grid.code(quad), grid.scale, grid.keptZero);
  });
  return 1;
}

DQ_DEVICE double codeOnGrid(const StaticGrid& grid, const Transformed& token, uint32_t width, TokenWriter& writer) {
  const float inverse = grid.inverseFor(token.scale);
  forEachQuad(width, [&](uint32_t channel) {
    const Quad quad = token.read(channel);
    LevelQuad bytes;
    unroll<4>([&](uint32_t index) {
      const int32_t level = __float2int_rn(quad[index] * inverse);
      bytes[index] = grid.byteOf(min(max(level, -grid.zero), grid.greatest - grid.zero) + grid.zero);
    });
    writer.writeLevels(bytes, 1, grid.byteOf(grid.zero));
  });
  return grid.unitFor(token.scale);
}

// For the grids that follow the token's norm. Levels are integers, so a value's half-unit cell decides its level.
DQ_DEVICE double codeByNorm(const CodingParams& coding, const Transformed& token, uint32_t width, TokenWriter& writer) {
  const bool table = coding.format == ActivationFormat::Levels;
  const auto sumOf = [&](const auto& termOf) {
    return BlockSum{}(width, [&](uint32_t channel) {
      const Pair pair = token.readPair(channel);
      return Pair{termOf(pair[0]), termOf(pair[1])};
    });
  };
  if (table && threadIdx.x < sizeof(Reductions::cellLevels) / 4)
    store(reductions().cellLevels + 4 * threadIdx.x, load<uint32_t>(coding.cellLevels + 4 * threadIdx.x));
  const bool isL2 = coding.norm == VectorNorm::L2;
  const float size = sumOf([&](float value) { return isL2 ? value * value : fabsf(value); });
  double unit = 0;
  if (warpIndex() == 0) {
    unit = (isL2 ? sqrt(double{size}) : size) * coding.step;
    if (laneIndex() == 0) reductions().toLevels = unit > 0 ? static_cast<float>((table ? 2 : 1) / unit) : 0;
  }
  __syncthreads();
  const float toLevels = reductions().toLevels;
  const auto codeAll = [&](const auto& levelOf) {
    forEachQuad(width, [&](uint32_t channel) {
      const Quad quad = token.read(channel);
      writer.writeLevels({levelOf(quad[0]), levelOf(quad[1]), levelOf(quad[2]), levelOf(quad[3])});
    });
  };
  if (!table) {
    const int32_t half = 1 << (coding.bits - 1);
    codeAll([&](float value) { return min(max(__float2int_rn(value * toLevels), -half), half - 1); });
    return unit;
  }
  const auto levelOf = [&](float value) -> int32_t {
    const int32_t level = reductions().cellLevels[static_cast<uint32_t>(fminf(fabsf(value * toLevels), 255))];
    return __float_as_int(value) < 0 ? -level : level;
  };
  codeAll(levelOf);
  if (!coding.unbiased || size == 0) return unit;
  const float squares = isL2 ? size : sumOf([](float value) { return value * value; });
  const float products = sumOf([&](float value) { return value * static_cast<float>(levelOf(value)); });
  return threadIdx.x == 0 ? double{squares} / products : 0;
}

// Twice the E2M1 value nearest to value / scale. Adding a float that is spaced like the levels rounds to them.
DQ_DEVICE int32_t nearestHalves(float value, float scale) {
  const float halves = value / (scale / 2);
  const float rounder = fmaxf(floorToPowerOfTwo(halves), 2) * 0x1.8p22f;
  return min(max(static_cast<int32_t>((halves + rounder) - rounder), -12), 12);
}

DQ_DEVICE double codeFp4(const EncodeParams& params, Transformed token, TokenWriter& writer) {
  const uint32_t width = params.transform.width;
  const bool nvfp4 = params.coding.format == ActivationFormat::Nvfp4;
  const bool native = params.layout.scaleBytes == 1;
  // A rotation can leave a factor of sqrt(2) in the token's scale, and only powers of two commute with this rounding.
  token.factor *= params.transform.oddGain;
  // E4M3's range is laid over the token so that its largest value counts as between 1024 and 2048.
  const float e4m3Unit =
      nvfp4 ? floorToPowerOfTwo(fmaxf(rangeOfToken(params.coding, token, width).magnitude(), kNegligible)) / 1024 : 1;
  const auto scaleOf = [&](Range range) {
    if (!nvfp4) return floorToPowerOfTwo(fmaxf(range.magnitude(), kNegligible)) / 4;
    const uint32_t bits = __float_as_uint(fmaxf(range.magnitude() / kLargestE2m1, e4m3Unit * kLeastNormalE4m3));
    return __uint_as_float((bits + 0x7ffff + (bits >> 20 & 1)) & ~0xfffffu);
  };
  forEachInGroups(token, width, params.coding, [&](Range range, const Quad& quad) {
    const float scale = scaleOf(range);
    LevelQuad halves;
    unroll<4>([&](uint32_t index) { halves[index] = nearestHalves(quad[index], scale); });
    if (!native) return writer.writeLevels(halves, scale / 2);
    uint32_t codes = 0;
    unroll<4>([&](uint32_t index) {
      const int32_t size = abs(halves[index]);
      codes |= ((size <= 4 ? size : min(size / 2 + 2, 7)) | (halves[index] < 0 ? 8 : 0)) << 8 * index;
    });
    const uint32_t bits = __float_as_uint(scale * inverseOf(e4m3Unit));
    writer.writeFp4(codes, nvfp4 ? (bits >> 20) - (120 << 3) : bits >> 23);
  });
  return native ? e4m3Unit : 1;
}

// The row's scale takes kHalfRange back.
DQ_DEVICE double codeHalves(const CodingParams& coding, const Transformed& token, uint32_t width, TokenWriter& writer) {
  const float unit = halfUnitOf(__float_as_uint(rangeOfToken(coding, token, width).magnitude()));
  const float factor = inverseOf(unit) * kHalfRange;
  forEachQuad(width, [&](uint32_t channel) {
    const Quad quad = token.read(channel);
    writer.writeHalves(mapQuad([&](uint32_t index) { return quad[index] * factor; }));
  });
  return unit;
}

DQ_DEVICE void encodeToken(const EncodeParams& params, uint32_t index, float* buffer) {
  const uint32_t width = params.transform.width;
  // The tokens that pad the batch are zeros.
  Transformed token{};
  if (index < params.input.tokens) token = transformToken(params, index, buffer);
  TokenWriter writer(params, index);
  const ActivationFormat format = params.coding.format;
  double scale = 1;
  if (token.factor == 0) {
    forEachQuad(width, [&](uint32_t) { writer.writeZeros(); });
  } else if (format == ActivationFormat::Float) {
    scale = codeHalves(params.coding, token, width, writer);
  } else if (format == ActivationFormat::Levels || format == ActivationFormat::IntClipped) {
    scale = codeByNorm(params.coding, token, width, writer);
  } else if (format == ActivationFormat::Nvfp4 || format == ActivationFormat::Mxfp4) {
    scale = codeFp4(params, token, writer);
  } else if (params.coding.grid.part != StaticGrid::Part::None) {
    scale = codeOnGrid(params.coding.grid, token, width, writer);
  } else {
    scale = codeInts(params.coding, token, width, writer);
  }
  if (threadIdx.x == 0) params.tokenScales[index] = static_cast<float>(scale * token.scale);
}

}  // namespace dq::cuda
