// Reading a token through its norm and modulation. Sums run in the CPU's order, so both pick the same codes.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

template <class Map>
DQ_DEVICE Quad mapQuad(const Map& map) {
  return {map(0), map(1), map(2), map(3)};
}

DQ_DEVICE uint32_t largestBitsOf(const Quad& quad) {
  return max(max(magnitudeBits(quad[0]), magnitudeBits(quad[1])), max(magnitudeBits(quad[2]), magnitudeBits(quad[3])));
}

DQ_DEVICE uint32_t inWholeBlocks(uint32_t channels) {
  return (channels + kBlockChannels - 1) / kBlockChannels * kBlockChannels;
}

template <class Body>
DQ_DEVICE void forEachQuadOfWarp(uint32_t width, const Body& body) {
#pragma unroll 1
  for (uint32_t channel = 4 * laneIndex(); channel < width; channel += kWarpChannels) body(channel);
}

// A row is added up in the CPU's order: each of its parts as 64 running sums, then the parts one after
// another, and last the 64 as a tree. A lane has two of them.
using Pair = Floats<2>;

template <uint32_t Unroll, class TermAt>
DQ_DEVICE Pair sumOfPart(uint32_t width, uint32_t part, const TermAt& termAt) {
  const uint32_t length = sumPartLength(width);
  Pair sums{};
#pragma unroll Unroll
  for (uint32_t channel = part * length + 2 * laneIndex(); channel < min((part + 1) * length, width);
       channel += kBlockChannels) {
    const Pair terms = termAt(channel);
    unroll<2>([&](uint32_t index) { sums[index] += terms[index]; });
  }
  return sums;
}

template <uint32_t Unroll, class PartAt>
DQ_DEVICE float sumOfParts(const PartAt& partAt) {
  Pair sums{};
#pragma unroll Unroll
  for (uint32_t part = 0; part < kSumParts; ++part) {
    const Pair own = partAt(part);
    unroll<2>([&](uint32_t index) { sums[index] += own[index]; });
  }
  return sumAcross(sums[0]) + sumAcross(sums[1]);
}

// One warp takes all the parts.
struct WarpSum {
  template <class TermAt>
  DQ_DEVICE float operator()(uint32_t width, const TermAt& termAt) const {
    return sumOfParts<1>([&](uint32_t part) { return sumOfPart<1>(width, part, termAt); });
  }
};

// norm(x) = (x * toUnits - mean - rest) * factor
struct alignas(16) Centring {
  float toUnits = 1;
  float mean = 0;
  float factor = 1;
  float rest = 0;  // of the mean, where its rounding matters
};

// By the threads that `sum` takes, of which only those that `wantFactor` get that. pairAt(channel) is zero past the
// token's end.
template <class Sum, class PairAt>
DQ_DEVICE Centring measureToken(const InputParams& input, uint32_t largest, const Sum& sum, const PairAt& pairAt,
                                bool wantFactor = true) {
  if (largest >= kInfinityBits) return {1, 0, notANumber()};
  const uint32_t width = inWholeBlocks(input.columns);
  const auto columns = static_cast<float>(input.columns);
  Centring centring{inverseOf(unitOf(largest))};
  // The mean, the squares, and where the mean's rounding matters its rest and the squares again.
  enum Step { kMean, kSquares, kRest, kCorrectedSquares };
  float squares = 0;
#pragma unroll 1
  for (uint32_t step = input.norm == Norm::Layer ? kMean : kSquares; step <= kCorrectedSquares; ++step) {
    const float total = sum(width, [&](uint32_t channel) {
      Pair pair = pairAt(channel);
      unroll<2>([&](uint32_t index) {
        const float value =
            channel + index < input.columns ? pair[index] * centring.toUnits - centring.mean - centring.rest : 0;
        pair[index] = step % 2 == 0 ? value : value * value;
      });
      return pair;
    });
    if (step == kMean) centring.mean = total / columns;
    if (step == kRest) centring.rest = total / columns;
    if (step % 2 == 1) squares = total;
    // The rough test in f32 spares most tokens the one in f64, which RTX cards are slow at.
    if (step == kSquares && !(squares <= 0x1p-15f * columns * centring.mean * centring.mean &&
                              roundingOfMeanMatters(centring.mean, double{squares} / input.columns)))
      break;
  }
  const double toUnits = centring.toUnits;
  if (wantFactor && squares != 0)
    centring.factor =
        static_cast<float>(1 / sqrt(double{squares} / input.columns + input.epsilon * (toUnits * toUnits)));
  if (squares == 0) centring.factor = 0;
  return centring;
}

// The same for a row in global memory, by one warp.
DQ_DEVICE Centring measureRow(const InputParams& input, const Row& row) {
  uint32_t largest = 0;
  forEachQuadOfWarp(input.columns,
                    [&](uint32_t channel) { largest = max(largest, largestBitsOf(row.read<4>(channel))); });
  return measureToken(input, largestAcross(largest), WarpSum{}, [&](uint32_t channel) { return row.read<2>(channel); });
}

// A token as the layer sees it.
class TokenReader {
 public:
  // Past the last token, it reads zeros.
  DQ_DEVICE TokenReader(const InputParams& input, uint32_t token)
      : input_(input), token_(token), x_(rowAt(input.x.data, input.x.dtype, token, input.columns)) {
    if (token >= input.tokens) x_.length = 0;
  }

  Centring centring;

  DQ_DEVICE const Row& row() const { return x_; }
  DQ_DEVICE Quad raw(uint32_t channel) const { return x_.read<4>(channel); }

  template <uint32_t Count>
  DQ_DEVICE Floats<Count> read(uint32_t channel) const {
    if (input_.patches.channels > 0) return readPatch<Count>(channel);
    Floats<Count> values = x_.read<Count>(channel);
    if (!input_.hasPrologue || channel >= x_.length) return values;
    applyPrologue(
        [&](const auto& change) { unroll<Count>([&](uint32_t index) { change(values[index], index); }); },
        [&](const Row& row) { return [other = row.read<Count>(channel)](uint32_t index) { return other[index]; }; });
    unroll<Count>([&](uint32_t index) { values[index] = channel + index < x_.length ? values[index] : 0; });
    return values;
  }

  // forEach(change) calls change(value, index) on some values. readLike(row) gives a function from such an index to the
  // same channel of that row.
  template <class ForEach, class ReadLike>
  DQ_DEVICE void applyPrologue(const ForEach& forEach, const ReadLike& readLike) const {
    if (input_.norm != Norm::None) {
      forEach([&](float& value, uint32_t) {
        value = (value * centring.toUnits - centring.mean - centring.rest) * centring.factor;
      });
    }
    // Weight, bias, scale and shift, as a loop, since each may have any dtype.
#pragma unroll 1
    for (uint32_t operand = 0; operand < 4; ++operand) {
      const Rows& rows = input_.operands[operand];
      if (rows.data == nullptr) continue;
      const auto other = readLike(rowFor(rows, token_, x_.length));
      if (operand % 2 == 1) {
        forEach([&](float& value, uint32_t index) { value += other(index); });
      } else {
        // Adding -0 changes nothing.
        const float one = operand == 0 ? -0.0f : 1;
        forEach([&](float& value, uint32_t index) { value *= one + other(index); });
      }
    }
  }

 private:
  // Where a pixel's channels come in whole runs, one load gets them. Otherwise each goes in at the end of the line.
  template <uint32_t Count>
  DQ_DEVICE Floats<Count> readPatch(uint32_t column) const {
    const uint32_t channels = input_.patches.channels;
    const auto pixelAt = [&](uint32_t at) {
      const uint32_t pixel = at < x_.length ? input_.patches.pixelOf(token_, at / channels) : Patches::kPadding;
      return pixel == Patches::kPadding ? Row{nullptr, DType::F32, 0}
                                        : rowAt(input_.x.data, input_.x.dtype, pixel, channels);
    };
    if (channels % Count == 0) return pixelAt(column).template read<Count>(column % channels);
    Floats<Count> values{};
#pragma unroll 1
    for (uint32_t at = column; at < column + Count; ++at) {
      const Floats<2> pair = pixelAt(at).template read<2>(at % channels & ~1u);
      unroll<Count - 1>([&](uint32_t index) { values[index] = values[index + 1]; });
      values[Count - 1] = at % channels % 2 == 0 ? pair[0] : pair[1];
    }
    return values;
  }

  const InputParams& input_;
  uint32_t token_;
  Row x_;
};

}  // namespace dq::cuda
