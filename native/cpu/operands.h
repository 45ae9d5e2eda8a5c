// The views of tokens, weights and outputs that the kernels take.
#pragma once

#include <cstddef>
#include <cstdint>

#include "core/call.h"
#include "core/numbers.h"
#include "formats/layer_spec.h"
#include "formats/panel_layout.h"
#include "formats/token_encoding.h"
#include "formats/transform_tables.h"

namespace dq::cpu {

using namespace panel;

// A vector as values * scale, with values far from overflow. The scale is NaN if the source was not finite.
struct ScaledRow {
  float* values;
  double scale;
};

// What a kernel needs to know about the spans of tokens, besides their values. Each array is [token][span].
struct SpanTerms {
  float* scales = nullptr;
  int32_t* sums = nullptr;      // of the integer values
  int32_t* zeros = nullptr;     // only if the encoding keeps its zero point
  int32_t* pairSums = nullptr;  // the token's own term in Winograd's identity; only if it may be paired
  float* floatSums = nullptr;   // of the float values; only for the GEMV, and for bf16 values that meet offsets

  SpanTerms from(size_t index) const {
    const auto advance = [index](auto* array) { return array == nullptr ? array : array + index; };
    return {advance(scales), advance(sums), advance(zeros), advance(pairSums), advance(floatSums)};
  }
};

struct TokensView {
  size_t count = 0;
  size_t spans = 0;
  uint8_t* values = nullptr;
  SpanTerms terms;
  int16_t* peaks = nullptr;  // [chunk][token], where sums may be narrow; see NarrowDot
  // Only if the values are capped at kTokenCap: what that cut off, laid out like them; and for each chunk of a token,
  // a bit for each quad that has any. Other quads of the excess may be left unwritten.
  uint8_t* excess = nullptr;
  uint64_t* excessQuads = nullptr;
  bool areBf16 = false;  // in place of f32

  uint8_t* chunk(size_t index, size_t token) const { return values + (index * count + token) * kChunkBytes; }
  SpanTerms termsOf(size_t token, size_t span = 0) const { return terms.from(token * spans + span); }
};

// Pixels of a multiple of kWidthMultiple channels.
struct MeasuredImages {
  Patches patches;
  const float* pixels;
  const float* zeros;       // a pixel of padding
  const uint32_t* largest;  // from EncodeKernels::measurePixels
};

struct VectorsView : VectorView {
  // What lookup tables are built from, if the layer has codebooks of kTableEntries along its rows.
  const uint8_t* quads = nullptr;     // [codebook][quad][codeword][4], as the dot product's weights
  const float* transposed = nullptr;  // [channel][codebook][codeword]
  bool bytePermutes = false;          // as in Kernels

  const uint8_t* slotAt(size_t panel, size_t vector) const {
    return codes + panel * rows.panelBytes() + vector * rows.count * rows.slotBytes;
  }
};

inline constexpr size_t kTableEntries = 256;
// A table is read once for so many panels.
inline constexpr size_t kLookupPanels = 4;
// A vector holds a codeword from each of so many strips.
inline constexpr size_t kTaskStrips = 8;
// A search for the nearest codeword gives the best of each class of indices, modulo this.
inline constexpr size_t kSearchClasses = 16;
inline constexpr size_t kLeastSearchSize = 8 * kSearchClasses;

struct WeightView {
  size_t rows = 0;
  size_t width = 0;  // padded
  int bits = 0;
  size_t groupSize = 0;
  size_t groups = 0;
  LevelTable levels{};  // wider codes stand for code - 2^(bits - 1)
  const uint8_t* codes = nullptr;
  DType scaleType = DType::F32;
  const void* scales = nullptr;   // [panel][group][64]
  const int8_t* zeros = nullptr;  // the same shape, as levels; or none
  const void* offsets = nullptr;  // the same shape and type as the scales; or none
  // With these, the scales or the offsets are bytes, which count the units; see compact_scales.h.
  const float* scaleUnits = nullptr;  // [panel][group >> unitShift][64]
  const float* offsetUnits = nullptr;
  int unitShift = 0;
  const float* rowScales = nullptr;      // [panel][64], or none
  const int32_t* pairSums = nullptr;     // one per row, for PairedDot
  const VectorsView* vectors = nullptr;  // in place of the codes

  size_t blockBytes() const { return static_cast<size_t>(bits) * kLineBytes; }
  size_t panelBytes() const { return width / kBlockChannels * blockBytes(); }
  // Index of the panel's 64 scales or zeros at a channel. Padding channels use the last group.
  size_t groupAt(size_t panel, size_t channel) const {
    const size_t group = channel / groupSize;
    return (panel * groups + (group < groups ? group : groups - 1)) * kPanelRows;
  }
  // Index of the unit of a scale or an offset.
  size_t unitOf(size_t term) const { return (term / kPanelRows >> unitShift) * kPanelRows + term % kPanelRows; }
};

// A float matrix [rows][depth], stored [panel][depth][panelRows].
struct FloatPanelsView {
  DType dtype = DType::F32;
  const void* data = nullptr;
  size_t depth = 0;
  size_t panelRows = 0;  // 64, or for a single panel a smaller multiple of kColumnMultiple

  const void* at(size_t panel, size_t step = 0) const {
    return elementAt(dtype, data, (panel * depth + step) * panelRows);
  }
};

// c[rows][columns] = a[rows][depth] * b[depth][columns], plus c if `accumulate`. Strides count elements.
// Each sum runs through the depth in order, so its bits do not depend on how a product is cut into blocks.
struct FloatBlock {
  size_t rows = 0;
  size_t columns = 0;  // a multiple of kColumnMultiple
  size_t depth = 0;
  const float* a = nullptr;
  size_t aRowStride = 0;
  size_t aDepthStride = 1;
  DType bType = DType::F32;
  const void* b = nullptr;
  size_t bStride = 0;
  float* c = nullptr;
  size_t cStride = 0;
  bool accumulate = false;
};

inline constexpr size_t kPlaneTokens = 16;

// c = a * b, exactly. The depth is a multiple of 4, and the columns of kColumnMultiple.
struct ByteBlock {
  size_t rows = 0;
  size_t columns = 0;
  size_t depth = 0;
  const int8_t* a = nullptr;   // [rows][depth]
  const uint8_t* b = nullptr;  // [depth / 4][columns][4], signed where the dot instruction's weights are
  int32_t* c = nullptr;        // [rows][columns]
};

// The layer's result is product + up * hidden + bias.
struct Epilogue : Output {
  size_t columns = 0;
  FloatPanelsView up;             // optional
  const float* hidden = nullptr;  // [token][hiddenStride]
  size_t hiddenStride = 0;
  const float* bias = nullptr;  // padded to whole panels, or none
};

enum class Dot {
  Plain,   // the instruction set's four-byte dot product
  Wide,    // through 16-bit lanes, where that product would saturate
  Paired,  // Winograd's identity: half the multiplies, for two byte additions each
};

struct Product {
  const WeightView* weights = nullptr;
  FloatPanelsView floatWeights;
  const TokenEncoding* encoding = nullptr;
  TokensView tokens;
  Dot dot = Dot::Plain;
  int weightOffset = 0;   // added to levels to make them unsigned bytes
  int largestWeight = 0;  // of those bytes
  Epilogue epilogue;
};

// One kernel call: a panel's outputs for `count` tokens from `first`.
struct Task {
  const Product& product;
  size_t panel;
  size_t first;
  size_t count;
  float* sums;      // a GEMM's scratch, [count][64], on a cache line's boundary
  size_t twin = 0;  // if not 0, another panel that intGemv does beside the first; see runOnTwinPanels()
};

using PanelKernel = void (*)(const Task&);

}  // namespace dq::cpu
