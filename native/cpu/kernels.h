// What each instruction set provides. Kernels allocate nothing, start no thread and keep no state.
#pragma once

#include <span>

#include "cpu/attention_operands.h"
#include "cpu/gemm_choice.h"
#include "cpu/operands.h"

namespace dq::cpu {

// These take a token from its source dtype to its codes.
struct EncodeKernels {
  // Writes one token, after the prologue, as floats padded with zeros to a multiple of kWidthMultiple.
  void (*prepareRow)(const Prologue&, const Matrix& input, size_t token, float* out);
  // Converts, pads, smooths, rotates and reorders one row. `scratch` holds 2 * width floats.
  ScaledRow (*transformRow)(const TransformView&, DType, const void* row, size_t length, float* scratch);
  // The unnormalised transform of each block, in place.
  void (*hadamard)(float* values, size_t width, size_t blockSize);
  // Codes a transformed row as token `token`. `scratch` holds 4 * width bytes.
  void (*encodeToken)(const TokenEncoding&, const StaticGrid&, ScaledRow, const TokensView&, size_t token,
                      uint8_t* scratch);
  // Writes the bits of each pixel's largest magnitude.
  void (*measurePixels)(const float* pixels, size_t count, size_t channels, uint32_t* largest);
  // As encodeToken, for a patch that has no transform, in symmetric integers with one span. `scratch` holds a
  // pointer for each tap.
  void (*encodePatch)(const TokenEncoding&, const MeasuredImages&, const TokensView&, size_t token,
                      const float** scratch);
};

// These multiply scalar codes, apart from the kernels that Kernels::gemms lists.
struct ScalarKernels {
  // Writes each row's own term in Winograd's identity.
  void (*sumPairs)(const WeightView&, size_t panel, int32_t* sums);
  // Schedules that do more than one call for each panel use these two directly.
  PanelKernel intGemv;  // optional
  PanelKernel intGemm;
};

// These decode and multiply weights that are coded in vectors.
struct CodebookKernels {
  // Writes `channels` of a panel's levels, as one line of bytes for each quad. The second quad of each pair gets
  // `secondOffset` added, and all others `offset`.
  void (*decodeLevels)(const VectorsView&, size_t panel, size_t first, size_t channels, int offset, int secondOffset,
                       uint8_t* lines);
  // Writes 64 channels of a panel, [channel][64], for float tokens and with the rows' scales.
  void (*decodeFloats)(const WeightView&, size_t panel, size_t first, float* lines);
  // Writes the products of `vectors` runs of a token with every codeword. False if one does not fit.
  bool (*buildTables)(const VectorsView&, const int8_t* token, size_t vectors, bool split, int16_t* tables);
  // One token's outputs for up to kLookupPanels panels, from tables of int16, or of floats for a float token.
  void (*lookUpPanels)(const Product&, const void* tables, bool split, size_t token, size_t panel, size_t panels);
  // All outputs of up to kPlaneTokens float tokens, from tables that hold each entry for all of them side by side.
  // `scratch` has kPlaneTokens floats for each padded row, each codeword and each channel of a vector.
  void (*lookUpPlanes)(const Product&, size_t first, size_t count, float* scratch);
  // Adds a token's products with up to kTaskStrips strips to sums[row]. It must be zero outside the planes' columns.
  void (*sumStrips)(const VectorView&, const ColumnPlanes&, const int8_t* token, size_t strip, size_t strips,
                    int32_t* sums);
  // The only token's outputs for a panel, from its exact sums.
  void (*finishSums)(const Product&, const int32_t* sums, size_t panel);
};

struct Exponentials {
  float largest;
  float sum;
};

// The operations between layers are made of these.
struct OpKernels {
  void (*multiplyBlock)(const FloatBlock&);
  void (*multiplyBytes)(const ByteBlock&);
  // Turns values[i] into e^(factor * (values[i] - largest)), and those from `count` to `padded` into 0.
  Exponentials (*exponentiate)(float* values, size_t count, size_t padded, float factor);
  void (*activateAll)(Activation, float* values, size_t count);
};

struct AttentionFormats {
  // Writes headFloats() values, and returns the largest magnitude, which is NaN or infinite if any of them is.
  float (*readHead)(const HeadSource&, size_t token, size_t head, float* values);
  AttentionKernels f32;
  AttentionKernels f16;
  AttentionKernels bf16;  // only for Kernels::bf16Dots
  AttentionKernels int8;
};

// Only fitting and training use these.
struct OfflineKernels {
  // Turns each y into expm1(rate * min(|y|, limit)) * gain, with y's sign. `count` is a multiple of kColumnMultiple.
  void (*expand)(float* values, size_t count, float rate, float gain, float limit);
  // `table` is [size / 16][length + 1][16]: -2c, and then |c|^2. A key is the bits of |point - c|^2, but for its
  // lowest, which are c's index over 16.
  void (*searchCodewords)(const float* table, size_t size, size_t length, const float* point, int32_t* keys);
  void (*multiplyBySlopes)(Activation, const float* inputs, float* values, size_t count);
  // values[i] /= sqrt(squares[i] * factor) + epsilon
  void (*divideByRoots)(float* values, const float* squares, size_t count, float factor, float epsilon);
};

// Loops that do nothing else, with which benchmarks measure the machine. Each returns the operations or bytes done.
struct ProbeKernels {
  double (*spinIntDots)(size_t rounds);
  double (*spinFloatDots)(size_t rounds);
  double (*readMemory)(const uint8_t* data, size_t bytes, size_t streams);
};

enum class DotInstruction { SignedBySigned, UnsignedBySigned, UnsignedBySignedSaturating };

struct Kernels {
  const char* isa;
  DotInstruction dotInstruction;
  bool pairing;
  bool tablesInRegisters;
  bool splitTables;   // int16 tables are kept as two planes of bytes: on AVX2, and on AVX-512 with VBMI
  bool bytePermutes;  // AVX-512 with VBMI
  bool bf16Dots;      // AVX-512 with bf16 dot products that are faster than f32

  // Best first. A layer takes the first that fits it.
  std::span<const Gemm> gemms;
  EncodeKernels encode;
  ScalarKernels scalar;
  CodebookKernels codebooks;
  OpKernels ops;
  AttentionFormats attention;
  OfflineKernels offline;
  ProbeKernels probes;
};

}  // namespace dq::cpu
