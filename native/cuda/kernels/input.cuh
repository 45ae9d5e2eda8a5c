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

// One warp adds up termAt(channel) as 64 running sums, and then those as a tree. A lane takes `Count` terms at
// once. With four, both halves of the warp do the same; two give the same bits in half the instructions.
template <uint32_t Unroll, uint32_t Count = 4, class TermAt>
DQ_DEVICE float orderedSum(uint32_t width, const TermAt& termAt) {
  constexpr uint32_t kLanes = kBlockChannels / Count;
  Floats<Count> sums{};
#pragma unroll Unroll
  for (uint32_t channel = laneIndex() % kLanes * Count; channel < width; channel += kBlockChannels) {
    const Floats<Count> terms = termAt(channel);
    unroll<Count>([&](uint32_t index) { sums[index] += terms[index]; });
  }
  unroll<Count>([&](uint32_t index) { sums[index] = sumAcross(sums[index], kLanes); });
  if constexpr (Count == 4) unroll<2>([&](uint32_t index) { sums[index] += sums[index + 2]; });
  return sums[0] + sums[1];
}

// norm(x) = (x * toUnits - mean - rest) * factor
struct alignas(16) Centring {
  float toUnits = 1;
  float mean = 0;
  float factor = 1;
  float rest = 0;  // of the mean, where its rounding matters
};

// By one warp. quadAt(channel) is zero past the token's end.
template <uint32_t Unroll, class QuadAt>
DQ_DEVICE Centring measureToken(const InputParams& input, uint32_t largest, const QuadAt& quadAt) {
  if (largest >= kInfinityBits) return {1, 0, notANumber()};
  const uint32_t width = inWholeBlocks(input.columns);
  const float unit = unitOf(largest);
  Centring centring{inverseOf(unit)};
  const auto centred = [&](uint32_t channel) {
    const Quad quad = quadAt(channel);
    return mapQuad([&](uint32_t index) {
      return channel + index < input.columns ? quad[index] * centring.toUnits - centring.mean - centring.rest : 0;
    });
  };
  if (input.norm == Norm::Layer) centring.mean = orderedSum<Unroll>(width, centred) / static_cast<float>(input.columns);
  double squares = 0;
#pragma unroll 1
  for (bool isCorrected = false;; isCorrected = true) {
    squares = orderedSum<Unroll>(width, [&](uint32_t channel) {
      const Quad quad = centred(channel);
      return mapQuad([&](uint32_t index) { return quad[index] * quad[index]; });
    });
    if (isCorrected || !roundingOfMeanMatters(centring.mean, squares / input.columns)) break;
    centring.rest = orderedSum<1>(width, centred) / static_cast<float>(input.columns);
  }
  const double toUnits = centring.toUnits;
  centring.factor =
      squares == 0 ? 0 : static_cast<float>(1 / sqrt(squares / input.columns + input.epsilon * (toUnits * toUnits)));
  return centring;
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
  DQ_DEVICE bool hasPrologue() const { return input_.hasPrologue; }
  DQ_DEVICE Quad raw(uint32_t channel) const { return x_.read<4>(channel); }

  template <uint32_t Count>
  DQ_DEVICE Floats<Count> read(uint32_t channel) const {
    if (input_.patches.channels > 0) return readPatch<Count>(channel);
    Floats<Count> values = x_.read<Count>(channel);
    if (!input_.hasPrologue || channel >= x_.length) return values;
    unroll<Count>([&](uint32_t index) {
      values[index] = channel + index < x_.length
                          ? (values[index] * centring.toUnits - centring.mean - centring.rest) * centring.factor
                          : 0;
    });
    // Weight, bias, scale and shift, as a loop, since each may have any dtype.
#pragma unroll 1
    for (uint32_t operand = 0; operand < 4; ++operand) {
      const Rows& rows = input_.operands[operand];
      if (rows.data == nullptr) continue;
      const Floats<Count> other = rowFor(rows, token_, x_.length).read<Count>(channel);
      if (operand % 2 == 1) {
        unroll<Count>([&](uint32_t index) { values[index] += other[index]; });
      } else {
        // Adding -0 changes nothing.
        const float one = operand == 0 ? -0.0f : 1;
        unroll<Count>([&](uint32_t index) { values[index] *= one + other[index]; });
      }
    }
    return values;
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
