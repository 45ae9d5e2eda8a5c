// The product for many tokens, pipelined through shared memory.
#pragma once

#include "cuda/instances.h"
#include "cuda/kernels/epilogue.cuh"

namespace dq::cuda {

// Brings one operand's tile from global to shared memory, block after block. It has up to `MaxBytes`.
template <uint32_t Threads, uint32_t MinBytes, uint32_t MaxBytes>
class TileCopy {
 public:
  DQ_DEVICE TileCopy(const uint8_t* first, uint32_t bytes, uint64_t stride)
      : source_(first + threadIdx.x * 16), bytes_(bytes), stride_(stride) {}

#if __CUDA_ARCH__ >= 800
  DQ_DEVICE void start(bool exists, uint32_t stage) {
    unroll<kPieces>([&](uint32_t piece) {
      const uint32_t offset = piece * kPieceBytes;
      startCopy(stage + threadIdx.x * 16 + offset, source_ + offset, exists & has(offset));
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
DQ_DEVICE Place placeTile(const GemmParams& params, Tile tile, uint32_t index) {
  constexpr uint32_t kBand = 8;
  const uint32_t panelTiles = (params.panels + tile.panels - 1) / tile.panels;
  const uint32_t band = index / (kBand * panelTiles);
  const uint32_t within = index % (kBand * panelTiles);
  const uint32_t height = min(kBand, (params.output.tokens + tile.tokens() - 1) / tile.tokens() - band * kBand);
  return {within / height * tile.panels, (band * kBand + within % height) * (tile.tokens() / kOctet)};
}

#if __CUDA_ARCH__ >= 800

DQ_DEVICE void commitCopies() { asm volatile("cp.async.commit_group;" ::: "memory"); }

// Until all of the block's copies have arrived but for the last `Pending` groups.
template <uint32_t Pending>
DQ_DEVICE void awaitCopies() {
  asm volatile("cp.async.wait_group %0;" ::"n"(Pending) : "memory");
  __syncthreads();
}

// start(exists, stage) copies the next block of channels into a stage.
template <Stages All, class Start, class Multiply>
DQ_DEVICE void pipeline(uint32_t blocks, const Start& start, const Multiply& multiply) {
  constexpr uint32_t kAhead = All.count - 1;
  constexpr uint32_t kLast = kAhead * All.stride();
  unroll<kAhead>([&](uint32_t block) {
    start(block < blocks, block * All.stride());
    commitCopies();
  });
  uint32_t current = 0;
  uint32_t vacant = kLast;
#pragma unroll 1
  for (uint32_t left = blocks; left > 0; --left) {
    // This block has arrived, and every warp is done with the one before it.
    awaitCopies<kAhead - 1>();
    start(left > kAhead, vacant);
    commitCopies();
    multiply(current);
    vacant = current;
    current = current == kLast ? 0 : current + All.stride();
  }
}

// Takes two blocks for each barrier, and loads each one's fragments while the one before it is multiplied. So the
// tensor cores have work as soon as the barrier opens.
template <Stages All, class Held, class Start, class Load, class Sums>
DQ_DEVICE void pipelineInPairs(uint32_t blocks, bool isBusy, const Start& start, const Load& load, Sums& sums) {
  constexpr uint32_t kPairs = All.count / 2;
  constexpr uint32_t kPairBytes = 2 * All.stride();
  const auto startPair = [&](uint32_t left, uint32_t skipped, uint32_t stage) {
    unroll<2>([&](uint32_t index) { start(left > skipped + index, stage + index * All.stride()); });
    commitCopies();
  };
  unroll<kPairs>([&](uint32_t pair) { startPair(blocks, 2 * pair, pair * kPairBytes); });
  awaitCopies<kPairs - 1>();
  Held first;
  Held second;
  load(first, 0);
  uint32_t current = 0;
#pragma unroll 1
  for (uint32_t left = blocks; left > 1; left -= 2) {
    if (isBusy) {
      load(second, current + All.stride());
      first.multiply(sums);
    }
    // The next pair has arrived, and every warp has this one in its registers.
    awaitCopies<kPairs - 2>();
    startPair(left, All.count, current);
    // After the last pair, the load only reads a stage again.
    if (left > 2) current = current == (kPairs - 1) * kPairBytes ? 0 : current + kPairBytes;
    if (isBusy) {
      load(first, current);
      second.multiply(sums);
    }
  }
  if (isBusy && blocks % 2 == 1) first.multiply(sums);
}

#endif

// What a block and one of its warps compute.
template <Scheme S, TileKind Kind>
struct Assignment {
  static constexpr Tile kTile = tileOf(S, Kind);

  const GemmParams* params;
  Place first;
  Place own;  // within the tile
  bool isBusy;

  DQ_DEVICE explicit Assignment(const Products& launch) {
    const uint32_t block = freshBlockIndex();
    // The shuffle tells the compiler that all lanes agree, so that it can use uniform registers and branches.
    const uint32_t warp = __shfl_sync(kAllLanes, warpIndex(), 0);
    const bool isHalved = halvesTiles(S, Kind) && block >= launch.wholeTiles;
    uint32_t index = isHalved ? (block + launch.wholeTiles) / 2 : block;
    params = sharesLaunch(S, Kind) ? &launch.find(index) : launch.each;
    first = placeTile(*params, tileOf(S, Kind), index);
    own = {warp % kTile.panels, warp / kTile.panels * kTile.octets};
    // In half a tile, each of the four tensor cores has one busy warp in place of two.
    isBusy = !isHalved || warp / kTile.panels == (block - launch.wholeTiles) % 2;
  }

  DQ_DEVICE Place place() const { return {first.panel + own.panel, first.octet + own.octet}; }
};

template <Scheme S, TileKind Kind>
DQ_DEVICE void gemm(const Products& launch) {
  constexpr Tile kTile = tileOf(S, Kind);
  constexpr Stages kStages = stagesOf(S, kTile, kHasAsyncCopy);
  constexpr uint32_t kOctets = kTile.tokens() / kOctet;
  constexpr uint32_t kLeastLines = S.codes == Codes::Floats ? kPartLines
                                   : S.codes == Codes::Any  ? 2
                                                            : largestBlock(S).lines;
  const Assignment<S, Kind> assignment(launch);
  const GemmParams& params = *assignment.params;
  const Place first = assignment.first;
  const Place own = assignment.own;
  const bool isBusy = assignment.isBusy;
  const WeightBlock weightBlock = weightLayout<S>(params);
  const TokenBlock tokenLayout = tokenBlock(S, kTile.maxParts == 1 ? 1 : params.tokenParts);
  TileCopy<kTile.threads(), kTile.panels * kLeastLines * kLineBytes, kStages.weightBytes> weights(
      params.weights + uint64_t{first.panel} * weightBlock.bytes(), kTile.panels * weightBlock.bytes(),
      uint64_t{params.panels} * weightBlock.bytes());
  TileCopy<kTile.threads(), kOctets * tokenBlock(S, 1).bytes(), kStages.tokenBytes> tokens(
      params.tokens + uint64_t{first.octet} * tokenLayout.bytes(), kOctets * tokenLayout.bytes(),
      uint64_t{params.octets} * tokenLayout.bytes());

  const int32_t present = assignment.place().octetsLeft(params);
  const Decoding decoding = decodingOf<S>(params);
  SumsOf<S, kTile.octets> sums{};
  const auto panelIn = [&](uint32_t stage) {
    return Panel{sharedMemory + stage + own.panel * weightBlock.bytes(), weightBlock};
  };
  const auto octetsIn = [&](uint32_t stage) {
    return Octets{sharedMemory + stage + kStages.weightBytes + own.octet * tokenLayout.bytes(), tokenLayout,
                  laneIndex(), present};
  };
  const auto multiply = [&](uint32_t stage) {
    if (isBusy) multiplyBlock<S, kTile.octets>(decoding, panelIn(stage), octetsIn(stage), sums);
  };

#if __CUDA_ARCH__ >= 800
  const auto start = [&](bool exists, uint32_t stage) {
    weights.start(exists, stage);
    tokens.start(exists, stage + kStages.weightBytes);
  };
  if constexpr (S.needsNoDecoding()) {
    pipelineInPairs<kStages, Fragments<S, kTile.octets>>(
        params.blocks, isBusy, start, [&](auto& held, uint32_t stage) { held.load(panelIn(stage), octetsIn(stage)); },
        sums);
  } else {
    pipeline<kStages>(params.blocks, start, multiply);
  }
#else
  uint32_t current = 0;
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
  const auto again = sharesLaunch(S, Kind) ? Assignment<S, Kind>(launch) : assignment;
  if (again.isBusy) finish(*again.params, again.place(), sums);
}

}  // namespace dq::cuda
