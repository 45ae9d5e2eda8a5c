// One block takes one token through its prologue, smoothing and Hadamard rounds. Stages run narrowest first, as on
// the CPU: two in registers, five by shuffles, and the rest three at a time through the token's buffer.
#pragma once

#include "cuda/kernels/hadamard.cuh"
#include "cuda/kernels/input.cuh"
#include "cuda/kernels/token_writer.cuh"

namespace dq::cuda {

// The start of the encoder's shared memory. All but the first field are written once.
struct Reductions {
  Pair parts[kSumParts][kWarp];
  uint32_t rawLargest[kMaxEncodeThreads / kWarp];
  uint32_t largest[kMaxEncodeThreads / kWarp];
  int32_t above[kMaxEncodeThreads / kWarp];
  int32_t below[kMaxEncodeThreads / kWarp];
  Centring centring;
  float toLevels;
  uint8_t cellLevels[256];
};
static_assert(sizeof(Reductions) <= kReductionBytes);

DQ_DEVICE Reductions& reductions() { return *reinterpret_cast<Reductions*>(sharedMemory); }

template <class Value>
DQ_DEVICE Value largestInBlock(Value value, Value* slots) {
  return acrossBlock(value, blockDim.x, slots, [](Value a, Value b) { return max(a, b); });
}

// The warps take turns at the parts. Every thread gets the sum.
struct BlockSum {
  template <class TermAt>
  DQ_DEVICE float operator()(uint32_t width, const TermAt& termAt) const {
#pragma unroll 1
    for (uint32_t part = warpIndex(); part < kSumParts; part += blockDim.x / kWarp)
      reductions().parts[part][laneIndex()] = sumOfPart<4>(width, part, termAt);
    __syncthreads();
    const float sum = sumOfParts<kSumParts>([](uint32_t part) { return reductions().parts[part][laneIndex()]; });
    __syncthreads();
    return sum;
  }
};

template <class Body>
DQ_DEVICE void forEachQuad(uint32_t width, const Body& body) {
#pragma unroll 1
  for (uint32_t channel = threadIdx.x * 4; channel < width; channel += turnChannels()) body(channel);
}

// A thread's quads in several turns. Their loads are all in flight before the first is used.
struct HeldQuads {
  uint32_t first;
  uint32_t width;
  Quad at[kHeldTurns];

  template <class Body>
  DQ_DEVICE void forEach(const Body& body) const {
    unroll<kHeldTurns>([&](uint32_t turn) {
      if (first + turn * turnChannels() < width) body(turn, first + turn * turnChannels());
    });
  }

  // The row must be aligned, and as long as the width.
  DQ_DEVICE void read(const Row& row) {
    if (row.dtype == DType::F32)
      return forEach([&](uint32_t turn, uint32_t channel) { at[turn] = load<Quad>(row.data + 4 * channel); });
    Words<2> pairs[kHeldTurns] = {};
    forEach([&](uint32_t turn, uint32_t channel) { pairs[turn] = load<Words<2>>(row.data + 2 * channel); });
    unroll<kHeldTurns>([&](uint32_t turn) { at[turn] = widen(row.dtype, pairs[turn]); });
  }
};

// Calls body(channel, quad) on each of a thread's quads of the token, as it is or else through its prologue.
template <bool IsRaw, class Body>
DQ_DEVICE void readToken(const InputParams& input, const TokenReader& reader, uint32_t width, const Body& body) {
  if (!input.isUsual)
    return forEachQuad(width,
                       [&](uint32_t channel) { body(channel, IsRaw ? reader.raw(channel) : reader.read<4>(channel)); });
#pragma unroll 1
  for (uint32_t first = 4 * threadIdx.x; first < width; first += kHeldTurns * turnChannels()) {
    HeldQuads quads{first, width};
    quads.read(reader.row());
    if (!IsRaw && input.hasPrologue) {
      reader.applyPrologue(
          [&](const auto& change) {
            unroll<4 * kHeldTurns>([&](uint32_t index) { change(quads.at[index / 4][index % 4], index); });
          },
          [&](const Row& row) {
            HeldQuads other{first, width};
            other.read(row);
            return [other](uint32_t index) { return other.at[index / 4][index % 4]; };
          });
    }
    quads.forEach([&](uint32_t turn, uint32_t channel) { body(channel, quads.at[turn]); });
  }
}

DQ_DEVICE Quad gather(const float* values, const uint32_t* sources, uint32_t channel) {
  if (sources == nullptr) return load<Quad>(values + channel);
  const auto indices = load<Words<4>>(sources + channel);
  return mapQuad([&](uint32_t index) { return values[indices[index]]; });
}

// A transformed token is values * factor * scale, read through `order`. The scale is NaN if it was not finite.
struct Transformed {
  const float* values;
  const uint32_t* order;
  float factor;
  double scale;
  float largest = -1;  // of values * factor, where it is known

  DQ_DEVICE Quad read(uint32_t channel) const {
    const Quad quad = gather(values, order, channel);
    return mapQuad([&](uint32_t index) { return quad[index] * factor; });
  }
  DQ_DEVICE Pair readPair(uint32_t channel) const {
    const Pair pair =
        order == nullptr ? load<Pair>(values + channel) : Pair{values[order[channel]], values[order[channel + 1]]};
    return {pair[0] * factor, pair[1] * factor};
  }
};

DQ_DEVICE void measureNorm(const InputParams& input, TokenReader& reader, float* values) {
  uint32_t largest = 0;
  readToken<true>(input, reader, inWholeBlocks(input.columns), [&](uint32_t channel, const Quad& quad) {
    largest = max(largest, largestBitsOf(quad));
    store(values + channel, quad);
  });
  largest = largestInBlock(largest, reductions().rawLargest);
  const Centring centring = measureToken(
      input, largest, BlockSum{}, [&](uint32_t channel) { return load<Pair>(values + channel); }, warpIndex() == 0);
  if (threadIdx.x == 0) reductions().centring = centring;
  __syncthreads();
  reader.centring = reductions().centring;
}

// Returns the bits of the largest magnitude.
DQ_DEVICE uint32_t loadToken(const InputParams& input, const TransformParams& transform, const TokenReader& reader,
                             float* values) {
  uint32_t largest = 0;
  readToken<false>(input, reader, transform.width, [&](uint32_t channel, Quad quad) {
    if (transform.factors != nullptr) {
      const auto factors = load<Quad>(transform.factors + channel);
      quad = mapQuad([&](uint32_t index) { return (quad[index] + transform.shift) * factors[index]; });
    }
    largest = max(largest, largestBitsOf(quad));
    if (transform.permutation == nullptr) return store(values + channel, quad);
    const auto places = load<Words<4>>(transform.permutation + channel);
    unroll<4>([&](uint32_t index) { values[places[index]] = quad[index]; });
  });
  return largestInBlock(largest, reductions().largest);
}

// Through registers, which saves a second buffer. Each thread then has its own quads in place.
DQ_DEVICE void permuteInPlace(float* values, const uint32_t* sources, uint32_t width) {
  HeldQuads quads{4 * threadIdx.x, width};
  quads.forEach([&](uint32_t turn, uint32_t channel) { quads.at[turn] = gather(values, sources, channel); });
  __syncthreads();
  quads.forEach([&](uint32_t turn, uint32_t channel) { store(values + channel, quads.at[turn]); });
}

DQ_DEVICE void hadamardInWarps(const TransformParams& transform, uint32_t round, float factor, const float* from,
                               const uint32_t* sources, float* to) {
  for (uint32_t start = warpIndex() * kWarpChannels; start < transform.width; start += turnChannels()) {
    const uint32_t channel = start + laneIndex() * 4;
    Quad quad{};
    if (channel < transform.width) {
      const Quad read = gather(from, sources, channel);
      const uint32_t signs = transform.signs[(round * transform.width + channel) / 8] >> channel % 8;
      quad = mapQuad([&](uint32_t index) {
        return __uint_as_float(__float_as_uint(read[index] * factor) ^ (signs >> index << 31));
      });
    }
    hadamardInWarp(quad, transform.blockSize);
    if (channel < transform.width) store(to + channel, quad);
  }
}

template <uint32_t Radix>
DQ_DEVICE void hadamardPass(float* values, uint32_t width, uint32_t stride) {
  for (uint32_t task = threadIdx.x; task < width / Radix; task += blockDim.x) {
    float* first = values + (task & ~(stride - 1)) * Radix + (task & (stride - 1));
    Floats<Radix> group;
    unroll<Radix>([&](uint32_t member) { group[member] = first[member * stride]; });
    butterflies(group);
    unroll<Radix>([&](uint32_t member) { first[member * stride] = group[member]; });
  }
}

// to = a * b, with `columns` to a row, a power of two. Sums run through the depth in order, as on the CPU.
// Each row has its own b, `bStep` after that of the row before.
DQ_DEVICE void multiplyFactors(const float* a, float factor, const float* b, uint32_t bStep, uint32_t depth,
                               uint32_t columns, uint32_t width, float* to) {
  forEachQuad(width, [&](uint32_t channel) {
    const uint32_t rowIndex = channel >> (31 - __clz(columns));
    const float* row = a + rowIndex * depth;
    const float* column = b + rowIndex * bStep + (channel & (columns - 1));
    Quad sums{};
#pragma unroll 4
    for (uint32_t step = 0; step < depth; ++step) {
      const float value = row[step] * factor;
      const auto others = load<Quad>(column + step * columns);
      unroll<4>([&](uint32_t index) { sums[index] = fmaf(value, others[index], sums[index]); });
    }
    store(to + channel, sums);
  });
  __syncthreads();
}

// `values` has a second buffer after it for a product with a matrix, or to permute more than registers hold.
DQ_DEVICE Transformed transformToken(const EncodeParams& params, uint32_t token, float* values) {
  const TransformParams& transform = params.transform;
  TokenReader reader(params.input, token);
  if (params.input.norm != Norm::None) measureNorm(params.input, reader, values);
  const uint32_t largest = loadToken(params.input, transform, reader, values);
  if (largest >= kInfinityBits) return {values, nullptr, 0, static_cast<double>(notANumber())};

  const float unit = unitOf(largest);
  float factor = inverseOf(unit);
  if (transform.right != nullptr) {
    const uint32_t columns = transform.blockSize;
    const bool inBlocks = transform.left == nullptr;
    multiplyFactors(values, factor, transform.right, inBlocks ? columns * columns : 0, columns, columns,
                    transform.width, values + transform.width);
    if (inBlocks) return {values + transform.width, transform.order, 1, unit};
    multiplyFactors(transform.left, 1, values + transform.width, 0, transform.width / columns, columns, transform.width,
                    values);
    return {values, transform.order, 1, unit};
  }
  uint32_t current = 0;
  for (uint32_t round = 0; round < transform.rounds; ++round) {
    const uint32_t* sources =
        round > 0 && transform.permutation != nullptr ? transform.permutation + round * transform.width : nullptr;
    const float* from = values + current;
    if (sources != nullptr && params.buffers == 1) {
      permuteInPlace(values, sources, transform.width);
      sources = nullptr;
    }
    if (sources != nullptr) current = transform.width - current;
    float* to = values + current;
    hadamardInWarps(transform, round, factor, from, sources, to);
    factor = 1;
    __syncthreads();
    for (uint32_t stride = kWarpChannels; stride < transform.blockSize; stride *= 8) {
      if (transform.blockSize == 2 * stride) {
        hadamardPass<2>(to, transform.width, stride);
      } else if (transform.blockSize == 4 * stride) {
        hadamardPass<4>(to, transform.width, stride);
      } else {
        hadamardPass<8>(to, transform.width, stride);
      }
      __syncthreads();
    }
  }
  return {values + current, transform.order, factor, unit * transform.gain,
          transform.rounds == 0 ? __uint_as_float(largest) * factor : -1};
}

}  // namespace dq::cuda
