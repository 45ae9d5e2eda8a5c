// The in-memory layout of weights and tokens, which every instruction set shares. A GPU reads lattice codes in it too.
//
// Weights are cut into panels of 64 rows, and each panel is one sequential stream of blocks of 32 channels.
// A line of 256 bytes holds four bytes for each of the 64 rows, which is the operand shape of vpdpbusd,
// vpmaddubsw and sdot alike. A block of b-bit codes is b lines. It has eight quads (four channels each), and
// b is split into bit planes of width 8, 4, 2 and 1, so that any quad comes out with shifts and masks:
//
//   4 bits:  line 0 = quad 0 | quad 1 << 4,  ...,  line 3 = quad 6 | quad 7 << 4
//   3 bits:  lines 0 and 1 hold the low two bits of four quads each; line 2 holds the top bit of all eight
//
// Tokens are cut into chunks of 256 bytes and stored [chunk][token], so a GEMM reads them as one stream too.
#pragma once

#include <cstddef>

namespace dq::panel {

inline constexpr size_t kPanelRows = 64;
inline constexpr size_t kLineBytes = kPanelRows * 4;
inline constexpr size_t kBlockChannels = 32;
inline constexpr int kBlockQuads = 8;
// How many of a block's quads are multiplied in pairs, where the CPU gains by it; see PairedDot.
inline constexpr int kPairedQuads = 6;
// Capped at this level, 8-bit tokens pair with weights of four bits; see kernels/excess-inl.h.
inline constexpr int kTokenCap = 119;
inline constexpr size_t kChunkBytes = 256;
// Widths are padded to whole byte vectors.
inline constexpr size_t kWidthMultiple = 64;
// Float products write whole vectors of the widest instruction set.
inline constexpr size_t kColumnMultiple = 16;

// Where one bit plane of one quad lies in a block.
struct PlaneField {
  int line;
  int byteShift;  // within each byte of that line
  int codeShift;  // within the code
};

// Wider planes come first, in the block and in the code.
constexpr PlaneField planeField(int bits, int planeWidth, int quad) {
  const int widerPlanes = bits & ~(2 * planeWidth - 1);
  return {widerPlanes + quad * planeWidth / 8, quad * planeWidth % 8, widerPlanes};
}

}  // namespace dq::panel
