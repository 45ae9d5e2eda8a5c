// What each instruction set provides. Kernels allocate nothing, start no thread and keep no state.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include "core/layer_spec.h"
#include "core/numbers.h"
#include "cpu/layout.h"

namespace dq::cpu {

using LevelTable = std::array<int8_t, size_t{1} << kMaxTableBits>;

struct HadamardView {
  size_t width = 0;  // a multiple of kWidthMultiple
  size_t blockSize = 0;
  size_t rounds = 0;                      // 0: no rotation
  const uint32_t* permutation = nullptr;  // [rounds][width], or none
  const int8_t* signs = nullptr;          // [rounds][width]; negative flips the sign
};

// A vector as values * scale, with values far from overflow. The scale is NaN if the source was not finite.
struct ScaledRow {
  float* values;
  double scale;
};

struct TokenEncoding {
  ActivationFormat format = ActivationFormat::Float;
  int bits = 16;
  size_t width = 0;
  size_t groupSize = 0;  // channels that share a scale
  size_t span = 0;       // channels that share one SpanTerms; divides groupSize
  LevelTable positiveLevels{};
  // Row s serves step s of a binary search; an entry is the last half-unit cell of the lower side.
  std::array<std::array<int8_t, 16>, kMaxTableBits - 1> thresholds{};
  float step = 0;
  bool unbiased = false;

  size_t spans() const { return divideUp(width, span); }
  // Below 8 bits the zero point is subtracted while coding, since the difference still fits a byte.
  bool keepsZeroPoint() const { return format == ActivationFormat::IntZeroPoint && bits == 8; }
  bool operator==(const TokenEncoding&) const = default;
};

// What a kernel needs to know about one span of one token, besides its values.
struct SpanTerms {
  float scale;
  int32_t zero;
  int32_t sum;      // of the integer values
  int32_t pairSum;  // the token's own term in Winograd's identity; see PairedDot
  float floatSum;   // of the float values
};

struct TokensView {
  size_t count = 0;
  size_t spans = 0;
  uint8_t* values = nullptr;
  SpanTerms* terms = nullptr;

  uint8_t* chunk(size_t index, size_t token) const { return values + (index * count + token) * kChunkBytes; }
  SpanTerms* termsOf(size_t token) const { return terms + token * spans; }
};

struct WeightView {
  size_t rows = 0;
  size_t width = 0;  // padded
  int bits = 0;
  size_t groupSize = 0;
  size_t groups = 0;
  LevelTable levels{};  // wider codes stand for code - 2^(bits - 1)
  const uint8_t* codes = nullptr;
  DType scaleType = DType::F32;
  const void* scales = nullptr;       // [panel][group][64]
  const int8_t* zeros = nullptr;      // the same shape, as levels; or none
  const int32_t* pairSums = nullptr;  // one per row, for PairedDot

  size_t blockBytes() const { return static_cast<size_t>(bits) * kLineBytes; }
  size_t panelBytes() const { return width / kBlockChannels * blockBytes(); }
  // Index of the panel's 64 scales or zeros at a channel. Padding channels use the last group.
  size_t groupAt(size_t panel, size_t channel) const {
    const size_t group = channel / groupSize;
    return (panel * groups + (group < groups ? group : groups - 1)) * kPanelRows;
  }
};

// Float weights in someone else's layout. Strides count elements.
struct DenseView {
  DType dtype = DType::F32;
  const void* data = nullptr;
  size_t rows = 0;
  size_t channels = 0;
  size_t rowStride = 0;
  size_t channelStride = 0;
};

// The order is shared with lib/layers/forward-options.ts.
enum class Activation { None, Gelu, GeluTanh, Silu };

// out = residual + gate * activation(product + bias)
struct Epilogue {
  DType outType = DType::F32;
  void* out = nullptr;
  size_t columns = 0;
  const float* bias = nullptr;  // padded to whole panels, or none
  Activation activation = Activation::None;
  Matrix gate;  // optional; one row for each run of tokensPerGate tokens
  size_t tokensPerGate = 1;
  Matrix residual;  // optional
};

enum class Dot {
  Plain,   // the instruction set's four-byte dot product
  Wide,    // through 16-bit lanes, where that product would saturate
  Paired,  // Winograd's identity: half the multiplies, for two byte additions each
};

struct Product {
  const WeightView* weights = nullptr;
  const DenseView* dense = nullptr;
  const TokenEncoding* encoding = nullptr;
  TokensView tokens;
  Dot dot = Dot::Plain;
  int weightOffset = 0;  // added to levels to make them unsigned bytes
  Epilogue epilogue;
};

// Computes one panel's outputs for `count` tokens, at most kMaxTaskTokens, starting at `first`.
using PanelKernel = void (*)(const Product&, size_t panel, size_t first, size_t count);

enum class DotInstruction { SignedBySigned, UnsignedBySigned, UnsignedBySignedSaturating };

struct Kernels {
  const char* isa;
  DotInstruction dotInstruction;
  bool pairing;

  // Converts, pads, permutes, flips and transforms one row. `scratch` holds 2 * width floats.
  ScaledRow (*rotateRow)(const HadamardView&, DType, const void* row, size_t length, float* scratch);
  // The unnormalised transform of each block, in place.
  void (*hadamard)(float* values, size_t width, size_t blockSize);
  // Codes a rotated row as token `token`. `scratch` holds 2 * width bytes.
  void (*encodeToken)(const TokenEncoding&, ScaledRow, const TokensView&, size_t token, uint8_t* scratch);
  void (*sumPairs)(const WeightView&, size_t panel, int32_t* sums);

  PanelKernel intGemv;  // optional
  PanelKernel intGemm;
  PanelKernel groupedGemm;
  PanelKernel floatGemv;  // optional
  PanelKernel floatGemm;
  PanelKernel denseGemm;

  // Loops that do nothing else, for measuring the machine. Each returns the operations or bytes done.
  double (*spinIntDots)(size_t rounds);
  double (*spinFloatDots)(size_t rounds);
  double (*readMemory)(const uint8_t* data, size_t bytes, size_t streams);
};

}  // namespace dq::cpu
