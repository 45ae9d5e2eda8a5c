// The product for few tokens. It streams the weights straight into registers.
#pragma once

#include "cuda/instances.h"
#include "cuda/kernels/arrivals.cuh"
#include "cuda/kernels/epilogue.cuh"
#include "cuda/kernels/input.cuh"

namespace dq::cuda {

// For a weight-only layer that no encoder went before: each lane codes its own fragments of a block of one octet.
// Returns the scales of the two tokens whose sums the lane has.
DQ_DEVICE Floats<2> codeBlock(const Products& launch, uint32_t octet, uint32_t block, TokenBlock layout, uint8_t* out) {
  // The shuffle keeps the compiler from holding these addresses in registers through the products.
  const uint32_t token = __shfl_sync(kAllLanes, octet, 0) * kOctet + laneIndex() / 4;
  const uint32_t columns = token < launch.each[0].output.tokens ? launch.columns : 0;
  const Row x = rowAt(launch.input.data, launch.input.dtype, token, columns);
  const Row factor = rowAt(launch.factor.data, launch.factor.dtype, token, columns);
  const auto channelOf = [&](uint32_t step) {
    return block * kBlockChannels + step * kStepChannels + laneIndex() % 4 * 4;
  };
  Quad quads[kSteps];
  unroll<kSteps>([&](uint32_t step) { quads[step] = x.read<4>(channelOf(step)); });
  if (launch.factor.data != nullptr) {
    unroll<kSteps>([&](uint32_t step) {
      const Quad factors = factor.read<4>(channelOf(step));
      unroll<4>([&](uint32_t index) { quads[step][index] *= factors[index]; });
    });
  }
  uint32_t largest = 0;
  unroll<kSteps>([&](uint32_t step) { largest = max(largest, largestBitsOf(quads[step])); });
  largest = largestAcross(largest, 4);
  const float unit = halfUnitOf(largest);
  const float gain = inverseOf(unit) * kHalfRange;
  Words<2 * kSteps> parts[2];
  unroll<2 * kSteps>([&](uint32_t pair) {
    const float* values = quads[pair / 2].at + pair % 2 * 2;
    const Words<2> split = splitIntoHalves(values[0] * gain, values[1] * gain);
    unroll<2>([&](uint32_t part) { parts[part][pair] = split[part]; });
  });
  unroll<2 * kSteps>([&](uint32_t index) {
    const uint32_t step = index % kSteps;
    const uint32_t* words = parts[index / kSteps].at + 2 * step;
    uint8_t* to = out + index / kSteps * layout.partBytes() + layout.quadAt(laneIndex(), step);
    if (layout.quadsPerLoad() == 1) store(to, Words<2>{words[0], words[1]});
    if (layout.quadsPerLoad() == 2 && step % 2 == 0) store(to, Words<4>{words[0], words[1], words[2], words[3]});
  });
  const float scale = largest < kInfinityBits ? unit : notANumber();
  const uint32_t holder = laneIndex() % 4 * 8;
  return {__shfl_sync(kAllLanes, scale, holder), __shfl_sync(kAllLanes, scale, holder + 4)};
}

// A panel and an octet get params.splits blocks. All their warps take turns along the row.
struct GemvJob {
  const GemmParams* params;
  uint32_t unit;
  uint32_t split;
  Place place;

  DQ_DEVICE explicit GemvJob(const Products& launch) {
    uint32_t index = freshBlockIndex();
    params = &launch.find(index);
    unit = index % (params->panels * params->octets);
    split = index / (params->panels * params->octets);
    place = {unit / params->octets, unit % params->octets};
  }
};

// A warp's sums. Those of float tokens are already scaled.
template <Scheme S>
DQ_DEVICE SumsOf<S, 1> multiplyAlongRow(const Products& launch) {
  constexpr uint32_t kWarps = tileOf(S, TileKind::Gemv).depthWarps;
  constexpr uint32_t kCacheLine = 128;
  constexpr uint32_t kTurnsAhead = 2;
  const GemvJob job(launch);
  const GemmParams& params = *job.params;
  const Place place = job.place;
  const uint32_t first = job.split * kWarps + warpIndex();
  const uint32_t stride = params.splits * kWarps;
  const WeightBlock weightBlock = weightLayout<S>(params);
  const TokenBlock tokenLayout = tokenBlock(S, params.tokenParts);
  const uint32_t tokens = params.output.tokens - place.octet * kOctet;
  const uint64_t weightStride = uint64_t{params.panels} * weightBlock.bytes();
  const uint64_t tokenStride = uint64_t{params.octets} * tokenLayout.bytes();
  Panel panel{params.weights + first * weightStride + uint64_t{place.panel} * weightBlock.bytes(), weightBlock};
  Octets octet{params.tokens + first * tokenStride + place.octet * tokenLayout.bytes(), tokenLayout,
               laneIndex() / 4 < tokens ? laneIndex() : laneIndex() % 4, 1};
  // One instruction asks for a later block, which keeps enough bytes in flight without holding registers.
  const auto prefetch = [&](uint32_t block, uint32_t turns) {
    if (!S.decodesVectors() && block + turns * stride < params.blocks &&
        laneIndex() * kCacheLine < weightBlock.bytes()) {
      asm volatile(
          "prefetch.global.L2 [%0];" ::"l"(panel.data + turns * stride * weightStride + laneIndex() * kCacheLine));
    }
  };
  const Decoding decoding = decodingOf<S>(params);
  const auto multiply = [&](uint32_t block, const Octets& own, SumsOf<S, 1>& sums) {
    if constexpr (S.decodesVectors()) {
      multiplyVectors<S>({params.vectors, place.panel, block}, own, sums);
    } else {
      multiplyBlock<S, 1>(decoding, panel, own, sums);
    }
  };

  SumsOf<S, 1> sums{};
  unroll<kTurnsAhead>([&](uint32_t turn) { prefetch(first, turn); });
#pragma unroll 1
  for (uint32_t block = first; block < params.blocks; block += stride) {
    prefetch(block, kTurnsAhead);
    if constexpr (S.mma == Mma::F16) {
      Octets own = octet;
      Floats<2> tokenScales;
      if (params.tokens == nullptr) {
        uint8_t* room = sharedMemory + blockDim.x * kStashBytes + warpIndex() * tokenBlock(S, 2).bytes();
        tokenScales = codeBlock(launch, place.octet, block, tokenLayout, room);
        own = {room, tokenLayout, laneIndex(), 1};
        __syncwarp();
      } else {
        tokenScales = load<Floats<2>>(params.tokenScales + place.token(0));
      }
      SumsOf<S, 1> partial{};
      multiply(block, own, partial);
      const auto rowScales = load<Floats<8>>(params.rowScales + place.column());
      unroll<16>([&](uint32_t index) {
        float& sum = sums.at[0][index / 4][index % 4];
        sum = fmaf(partial.at[0][index / 4][index % 4] * rowScales[index / 2], tokenScales[index % 2], sum);
      });
    } else {
      multiply(block, octet, sums);
    }
    panel.data += stride * weightStride;
    octet.data += stride * tokenStride;
  }
  return sums;
}

// Returns whether this warp arrived last, and so has the sums of all of its panel's blocks.
template <class Value>
DQ_DEVICE bool addSplits(const GemmParams& params, Place place, uint32_t unit, uint32_t split, Sums<Value, 1>& sums) {
  using Rows8 = Vector<Value, 8>;
  // Only the tokens that exist are stored: [split][token][row].
  const auto placeOf = [&](uint32_t ofSplit, uint32_t token) {
    const uint64_t row = uint64_t{ofSplit} * params.output.tokens + place.token(0) + token;
    return params.partials + row * params.panels * kPanelRows + place.column();
  };
  const auto forEachToken = [&](const auto& body) {
    unroll<2>([&](uint32_t token) {
      if (place.token(0) + token < params.output.tokens) body(token);
    });
  };
  const auto sumOf = [&](uint32_t row, uint32_t token) -> Value& { return sums.at[0][row / 2][row % 2 * 2 + token]; };
  forEachToken([&](uint32_t token) {
    Rows8 own;
    unroll<8>([&](uint32_t row) { own[row] = sumOf(row, token); });
    store(placeOf(split, token), own);
  });
  if (!warpArrivesLast(params.arrivals + unit, params.splits)) return false;
  sums = {};
  forEachToken([&](uint32_t token) {
#pragma unroll 2
    for (uint32_t other = 0; other < params.splits; ++other) {
      const auto own = load<Rows8>(placeOf(other, token));
      unroll<8>([&](uint32_t row) { sumOf(row, token) += own[row]; });
    }
  });
  return true;
}

template <Scheme S>
DQ_DEVICE void gemv(const Products& launch) {
  constexpr uint32_t kWarps = tileOf(S, TileKind::Gemv).depthWarps;
  auto sums = multiplyAlongRow<S>(launch);
  auto& tiles = sums.at[0];
  if constexpr (S.codes == Codes::Lattices) __syncwarp();  // other lanes may still be reading this one's stash
  if (warpIndex() > 0) unroll<kPanelTiles>([&](uint32_t tile) { store(stashOf(threadIdx.x, tile), tiles[tile]); });
  __syncthreads();
  if (warpIndex() > 0) return;
#pragma unroll 1
  for (uint32_t thread = threadIdx.x + kWarp; thread < kWarps * kWarp; thread += kWarp) {
    unroll<kPanelTiles>([&](uint32_t tile) {
      const auto other = load<std::remove_reference_t<decltype(tiles[0])>>(stashOf(thread, tile));
      unroll<4>([&](uint32_t v) { tiles[tile][v] += other[v]; });
    });
  }
  const auto [own, unit, split, place] = GemvJob(launch);
  const GemmParams& params = *own;
  if (params.splits > 1 && !addSplits(params, place, unit, split, sums)) return;
  if constexpr (S.mma == Mma::F16) {
    finishScaled(params, place, sums);
  } else {
    finish(params, place, sums);
  }
}

}  // namespace dq::cuda
