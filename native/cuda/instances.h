// The GEMM kernels that the fatbin holds: each scheme below, in each tile that suits it.
#pragma once

#include <algorithm>
#include <cstdint>

#include "cuda/layout.h"

// X(name, mma, codes, span, scales). The host takes the first scheme that fits a layer and that the card's code has.
// Later cards only emulate s4, so they widen it.
#define DQ_S4_SCHEMES(X)                 \
  X(s4_row, S4, Direct4, 0, None)        \
  X(s4_group64, S4, Direct4, 64, Halves) \
  X(u4_group64, U4, Direct4, 64, Halves)

#define DQ_FP4_SCHEMES(X)            \
  X(nvfp4, Nvfp4, Direct4, 16, E4m3) \
  X(mxfp4, Mxfp4, Direct4, 32, E8m0)

#define DQ_FP4_TABLE_SCHEMES(X)           \
  X(s8_table_nvfp4, S8, Table4, 16, E4m3) \
  X(s8_table_mxfp4, S8, Table4, 32, E8m0)

#define DQ_COMMON_SCHEMES(X)                      \
  X(s8_widened_row, S8, Widened4, 0, None)        \
  X(s8_table_row, S8, Table4, 0, None)            \
  X(s8_table2_row, S8, Table2, 0, None)           \
  X(s8_byte_row, S8, Bytes, 0, None)              \
  X(s8_any_row, S8, Any, 0, None)                 \
  X(s8_widened_group64, S8, Widened4, 64, Halves) \
  X(f16_int4, F16, Halves4, 64, Any)

// These take what is left, and have no large tile.
#define DQ_GENERAL_SCHEMES(X)           \
  X(s8_any_group64, S8, Any, 64, Any)   \
  X(s8_any_group32, S8, Any, 32, Any)   \
  X(s8_any_group16, S8, Any, 16, Any)   \
  X(f16_any_group64, F16, Any, 64, Any) \
  X(f16_any_group32, F16, Any, 32, Any) \
  X(f16_any_group16, F16, Any, 16, Any) \
  X(f16_dense, F16, Floats, 64, None)

// These have a GEMV, and a kernel that decodes a slice of the rows for s8_byte_row or f16_dense.
#define DQ_VECTOR_SCHEMES(X)                 \
  X(s8_codewords, S8, Codewords, 0, None)    \
  X(s8_columns, S8, Columns, 0, None)        \
  X(s8_lattices, S8, Lattices, 0, None)      \
  X(f16_codewords, F16, Codewords, 64, None) \
  X(f16_columns, F16, Columns, 64, None)     \
  X(f16_lattices, F16, Lattices, 64, None)

// INT4 codebooks, decoded for s4_row.
#define DQ_S4_VECTOR_SCHEMES(X) X(s4_columns, S4, Columns, 0, None)

namespace dq::cuda {

struct NamedScheme {
  const char* name;
  Scheme scheme;
};

#define DQ_ENTRY(name, mma, codes, span, scales) {#name, {Mma::mma, Codes::codes, span, Scales::scales}},
inline constexpr NamedScheme kSchemes[] = {
    DQ_S4_VECTOR_SCHEMES(DQ_ENTRY) DQ_VECTOR_SCHEMES(DQ_ENTRY) DQ_S4_SCHEMES(DQ_ENTRY) DQ_FP4_SCHEMES(DQ_ENTRY)
        DQ_FP4_TABLE_SCHEMES(DQ_ENTRY) DQ_COMMON_SCHEMES(DQ_ENTRY) DQ_GENERAL_SCHEMES(DQ_ENTRY)};
#undef DQ_ENTRY

// What multiplies a scheme's vectors once they are decoded.
constexpr Scheme decodedScheme(Scheme scheme) {
  return {scheme.mma,
          scheme.mma == Mma::F16  ? Codes::Floats
          : scheme.mma == Mma::S8 ? Codes::Bytes
                                  : Codes::Direct4,
          scheme.span, Scales::None};
}

// `Gemv` deals a row's blocks out to its warps. The other two add in the same order, so they give the same bits.
enum class TileKind { Gemv, Medium, Large };
inline constexpr TileKind kTileKinds[] = {TileKind::Gemv, TileKind::Medium, TileKind::Large};

// A warp computes one panel for `octets` octets.
struct Tile {
  uint32_t panels;
  uint32_t tokenWarps;
  uint32_t octets;
  uint32_t depthWarps;
  uint32_t maxParts;

  constexpr uint32_t threads() const { return panels * tokenWarps * depthWarps * kWarp; }
  constexpr uint32_t tokens() const { return tokenWarps * octets * kOctet; }
};

constexpr Tile tileOf(Scheme scheme, TileKind kind) {
  if (kind == TileKind::Gemv) return {1, 1, 1, 8, 2};
  // 256 by 128 is the least that keeps 4-bit tensor cores within the bandwidth of L2.
  if (kind == TileKind::Large) return {4, 2, 8, 1, 1};
  return scheme.codes == Codes::Floats ? Tile{1, 4, 2, 1, 2} : Tile{2, 2, 4, 1, 2};
}

// Whether a launch can have several layers. The GEMMs that rescale most have no register to spare for that.
constexpr bool sharesLaunch(Scheme scheme, TileKind kind) {
  if (kind == TileKind::Large) return scheme.mma != Mma::F16 && !(scheme.codes == Codes::Table4 && scheme.span != 0);
  return kind == TileKind::Gemv || !(scheme.mma == Mma::F16 && scheme.codes == Codes::Any);
}

// Whether a short last wave can run as half tiles.
constexpr bool halvesTiles(Scheme scheme, TileKind kind) {
  return kind == TileKind::Large && sharesLaunch(scheme, kind);
}

// How many blocks of a GEMV must fit on a multiprocessor. With half the registers, the general schemes would spill.
constexpr uint32_t gemvBlocksOf(Scheme scheme) {
  return scheme.codes == Codes::Lattices ||
                 (scheme.codes == Codes::Any && (scheme.mma == Mma::F16 || scheme.span == 16))
             ? 1
             : 2;
}

inline constexpr uint32_t kMaxGemvTokens = 32;
// A tile copies whole, so both operands are padded to the largest.
inline constexpr uint32_t kMaxTilePanels = 4;
inline constexpr uint32_t kMaxTileTokens = 128;

// Each thread parks one octet's sums in shared memory, so that the epilogue can be a loop.
inline constexpr uint32_t kStashBytes = 64;

// The shared memory of a GEMM.
struct Stages {
  uint32_t weightBytes;
  uint32_t tokenBytes;
  uint32_t count;

  constexpr uint32_t stride() const { return weightBytes + tokenBytes; }
};

constexpr Stages stagesOf(Scheme scheme, Tile tile, bool hasAsyncCopy) {
  constexpr uint32_t kSmallestLimit = 99 * 1024;
  constexpr uint32_t kHalfOfIt = 49 * 1024;
  Stages stages{tile.panels * largestBlock(scheme).bytes(),
                tile.tokens() / kOctet * tokenBlock(scheme, tile.maxParts).bytes(), 2};
  // Four warps cannot hide their own waits, so two such blocks share a multiprocessor where they can.
  const bool shares = tile.threads() <= 4 * kWarp && 2 * stages.stride() <= kHalfOfIt;
  const uint32_t room = (shares ? kHalfOfIt : kSmallestLimit) / stages.stride();
  // The schemes that need no decoding take their stages in pairs.
  if (hasAsyncCopy) stages.count = scheme.needsNoDecoding() ? std::min(8u, room / 2 * 2) : std::min(4u, room);
  return stages;
}

constexpr uint32_t sharedBytesOf(Scheme scheme, TileKind kind, bool hasAsyncCopy) {
  const Tile tile = tileOf(scheme, kind);
  const Stages stages = stagesOf(scheme, tile, hasAsyncCopy);
  const uint32_t stash = tile.threads() * kStashBytes;
  if (kind != TileKind::Gemv) return std::max(stages.count * stages.stride(), stash);
  // Each warp may code a block of float tokens for itself.
  return stash + (scheme.mma == Mma::F16 ? tile.depthWarps * tokenBlock(scheme, 2).bytes() : 0);
}

}  // namespace dq::cuda
