// The main loops: a pipelined GEMM through shared memory, and a GEMV that streams straight into registers.
#pragma once

#include "cuda/instances.h"
#include "cuda/kernels/epilogue.cuh"

namespace dq::cuda {

// Constant wherever the scheme fixes it, so that offsets become immediates.
template <Scheme S>
DQ_DEVICE WeightBlock weightLayout(const GemmParams& params) {
  WeightBlock layout = largestBlock(S);
  if constexpr (S.codes == Codes::Any || S.codes == Codes::Floats) layout.lines = params.weightBlock.lines;
  if constexpr (S.scales == Scales::Any) {
    layout.scaleBytes = params.weightBlock.scaleBytes;
    layout.hasOffsets = layout.hasOffsets && params.weightBlock.hasOffsets;
    layout.hasZeros = params.weightBlock.hasZeros;
  }
  return layout;
}

// Brings one operand's tile from global to shared memory, block after block. It has up to `MaxBytes`.
template <uint32_t Threads, uint32_t MinBytes, uint32_t MaxBytes>
class TileCopy {
 public:
  DQ_DEVICE TileCopy(const uint8_t* first, uint32_t bytes, uint64_t stride)
      : source_(first + threadIdx.x * 16), bytes_(bytes), stride_(stride) {}

#if __CUDA_ARCH__ >= 800
  // Predicated, since a branch would cost more than the copies.
  DQ_DEVICE void start(bool exists, uint32_t stage) {
    const auto to = static_cast<uint32_t>(__cvta_generic_to_shared(sharedMemory)) + stage + threadIdx.x * 16;
    unroll<kPieces>([&](uint32_t piece) {
      const uint32_t offset = piece * kPieceBytes;
      asm volatile(
          "{.reg .pred wanted; setp.ne.u32 wanted, %2, 0; @wanted cp.async.cg.shared.global [%0], [%1], 16;}" ::"r"(
              to + offset),
          "l"(source_ + offset), "r"(static_cast<uint32_t>(exists & has(offset)))
          : "memory");
    });
    source_ += stride_;
  }
#else
  // Without cp.async, the block waits in registers while the one before it is multiplied.
  DQ_DEVICE void fetch() {
    forEachPiece([&](uint32_t piece, uint32_t offset) { held_[piece] = load<Words<4>>(source_ + offset); });
    source_ += stride_;
  }
  DQ_DEVICE void deliver(uint32_t stage) const {
    forEachPiece([&](uint32_t piece, uint32_t offset) {
      store(sharedMemory + stage + threadIdx.x * 16 + offset, held_[piece]);
    });
  }
#endif

 private:
  static constexpr uint32_t kPieceBytes = Threads * 16;
  static constexpr uint32_t kPieces = (MaxBytes + kPieceBytes - 1) / kPieceBytes;

  DQ_DEVICE bool has(uint32_t offset) const {
    return offset + kPieceBytes <= MinBytes || offset + threadIdx.x * 16 < bytes_;
  }

  template <class Body>
  DQ_DEVICE void forEachPiece(const Body& body) const {
    unroll<kPieces>([&](uint32_t piece) {
      const uint32_t offset = piece * kPieceBytes;
      if (has(offset)) body(piece, offset);
    });
  }

  const uint8_t* source_;
  uint32_t bytes_;
  uint64_t stride_;
#if __CUDA_ARCH__ < 800
  Words<4> held_[kPieces > 0 ? kPieces : 1] = {};
#endif
};

// Blocks that run together cover a band of tokens, so that both operands are found in L2.
DQ_DEVICE Place placeTile(const GemmParams& params, Tile tile) {
  constexpr uint32_t kBand = 8;
  const uint32_t panelTiles = (params.panels + tile.panels - 1) / tile.panels;
  const uint32_t band = blockIdx.x / (kBand * panelTiles);
  const uint32_t within = blockIdx.x % (kBand * panelTiles);
  const uint32_t height = min(kBand, (params.output.tokens + tile.tokens() - 1) / tile.tokens() - band * kBand);
  return {within / height * tile.panels, (band * kBand + within % height) * (tile.tokens() / kOctet)};
}

template <Scheme S, TileKind Kind>
DQ_DEVICE void gemm(const GemmParams& params) {
  constexpr Tile kTile = tileOf(S, Kind);
  constexpr Stages kStages = stagesOf(S, kTile, kHasAsyncCopy);
  constexpr uint32_t kOctets = kTile.tokens() / kOctet;
  constexpr uint32_t kLeastLines = S.codes == Codes::Floats ? kPartLines
                                   : S.codes == Codes::Any  ? 2
                                                            : largestBlock(S).lines;
  const WeightBlock weightBlock = weightLayout<S>(params);
  const TokenBlock tokenLayout = tokenBlock(S, kTile.maxParts == 1 ? 1 : params.tokenParts);
  const Place first = placeTile(params, kTile);
  TileCopy<kTile.threads(), kTile.panels * kLeastLines * kLineBytes, kStages.weightBytes> weights(
      params.weights + uint64_t{first.panel} * weightBlock.bytes(), kTile.panels * weightBlock.bytes(),
      uint64_t{params.panels} * weightBlock.bytes());
  TileCopy<kTile.threads(), kOctets * tokenBlock(S, 1).bytes(), kStages.tokenBytes> tokens(
      params.tokens + uint64_t{first.octet} * tokenLayout.bytes(), kOctets * tokenLayout.bytes(),
      uint64_t{params.octets} * tokenLayout.bytes());

  // The shuffle tells the compiler that all lanes agree, so that it can use uniform registers and branches.
  const uint32_t warp = __shfl_sync(kAllLanes, warpIndex(), 0);
  const Place own{warp % kTile.panels, warp / kTile.panels * kTile.octets};
  const Place place{first.panel + own.panel, first.octet + own.octet};
  const Decoding decoding = decodingOf<S>(params);
  SumsOf<S, kTile.octets> sums{};
  const auto multiply = [&](uint32_t stage) {
    const uint8_t* data = sharedMemory + stage;
    multiplyBlock<S, kTile.octets>(decoding, {data + own.panel * weightBlock.bytes(), weightBlock},
                                   {data + kStages.weightBytes + own.octet * tokenLayout.bytes(), tokenLayout,
                                    laneIndex(), place.octetsLeft(params)},
                                   sums);
  };

  uint32_t current = 0;
#if __CUDA_ARCH__ >= 800
  const auto start = [&](bool exists, uint32_t stage) {
    weights.start(exists, stage);
    tokens.start(exists, stage + kStages.weightBytes);
    asm volatile("cp.async.commit_group;" ::: "memory");
  };
  constexpr uint32_t kAhead = kStages.count - 1;
  constexpr uint32_t kLast = kAhead * kStages.stride();
  unroll<kAhead>([&](uint32_t block) { start(block < params.blocks, block * kStages.stride()); });
  uint32_t vacant = kLast;
#pragma unroll 1
  for (uint32_t left = params.blocks; left > 0; --left) {
    asm volatile("cp.async.wait_group %0;" ::"n"(kAhead - 1) : "memory");
    // This block has arrived, and every warp is done with the one before it.
    __syncthreads();
    start(left > kAhead, vacant);
    multiply(current);
    vacant = current;
    current = current == kLast ? 0 : current + kStages.stride();
  }
#else
  weights.fetch();
  tokens.fetch();
#pragma unroll 1
  for (uint32_t left = params.blocks; left > 0; --left) {
    weights.deliver(current);
    tokens.deliver(current + kStages.weightBytes);
    __syncthreads();
    if (left > 1) {
      weights.fetch();
      tokens.fetch();
    }
    multiply(current);
    current = kStages.stride() - current;
  }
#endif
  __syncthreads();
  finish(params, place, sums);
}

// A block takes one panel and one octet. Its warps take turns along the row, and the first adds up their sums.
template <Scheme S>
DQ_DEVICE void gemv(const GemmParams& params) {
  constexpr uint32_t kWarps = tileOf(S, TileKind::Gemv).depthWarps;
  constexpr uint32_t kCacheLine = 128;
  constexpr uint32_t kTurnsAhead = 2;
  const WeightBlock weightBlock = weightLayout<S>(params);
  const TokenBlock tokenLayout = tokenBlock(S, params.tokenParts);
  const uint32_t octets = (params.output.tokens + kOctet - 1) / kOctet;
  const Place place{blockIdx.x / octets, blockIdx.x % octets};
  const uint32_t tokens = params.output.tokens - place.octet * kOctet;
  const uint64_t weightStride = uint64_t{params.panels} * weightBlock.bytes();
  const uint64_t tokenStride = uint64_t{params.octets} * tokenLayout.bytes();
  Panel panel{params.weights + warpIndex() * weightStride + uint64_t{place.panel} * weightBlock.bytes(), weightBlock};
  Octets octet{params.tokens + warpIndex() * tokenStride + place.octet * tokenLayout.bytes(), tokenLayout,
               laneIndex() / 4 < tokens ? laneIndex() : laneIndex() % 4, 1};
  // One instruction asks for a later block, which keeps enough bytes in flight without holding registers.
  const auto prefetch = [&](uint32_t block, uint32_t turns) {
    if (!S.decodesVectors() && block + turns * kWarps < params.blocks &&
        laneIndex() * kCacheLine < weightBlock.bytes()) {
      asm volatile(
          "prefetch.global.L2 [%0];" ::"l"(panel.data + turns * kWarps * weightStride + laneIndex() * kCacheLine));
    }
  };

  const Decoding decoding = decodingOf<S>(params);
  SumsOf<S, 1> sums{};
  unroll<kTurnsAhead - 1>([&](uint32_t turn) { prefetch(warpIndex(), turn + 1); });
#pragma unroll 1
  for (uint32_t block = warpIndex(); block < params.blocks; block += kWarps) {
    prefetch(block, kTurnsAhead);
    if constexpr (S.decodesVectors()) {
      multiplyVectors<S>({params.vectors, place.panel, block}, octet, sums);
    } else {
      multiplyBlock<S, 1>(decoding, panel, octet, sums);
    }
    panel.data += kWarps * weightStride;
    octet.data += kWarps * tokenStride;
  }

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
  finish(params, place, sums);
}

}  // namespace dq::cuda
