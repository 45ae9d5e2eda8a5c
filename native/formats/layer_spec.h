// A description after checking. Back ends take these and validate nothing.
#pragma once

#include <algorithm>
#include <cstddef>

#include "core/call.h"
#include "formats/code_stream.h"
#include "formats/codebooks.h"
#include "formats/column_codebooks.h"
#include "formats/description.h"
#include "formats/lattices.h"

namespace dq {

inline constexpr size_t kMaxFeatures = size_t{1} << 22;
inline constexpr size_t kMaxDenseWidth = 16384;
inline constexpr size_t kMaxFactorSide = 512;
inline constexpr size_t kMaxRounds = 4;
inline constexpr size_t kMinBlockSize = 64;
inline constexpr size_t kGroupMultiple = 16;
// 128 * 128 * 65536 fits an int32.
inline constexpr size_t kMaxExactChannels = 65536;
inline constexpr int kMaxTableBits = 6;
// Of a convolution: its taps along an axis, stride, dilation and padding.
inline constexpr size_t kMaxWindowNumber = 1024;

using LevelTable = std::array<int8_t, size_t{1} << kMaxTableBits>;

enum class RotationKind { None, Hadamard, Dense, Kronecker, Blocks };

// What happens to a token before it is quantized: shift, smoothing, rotation, then a new channel order.
struct TransformSpec {
  size_t inFeatures = 0;
  size_t width = 0;  // inFeatures plus zero padding
  float shift = 0;
  TensorView smooth;  // optional
  RotationKind rotation = RotationKind::None;
  size_t blockSize = 0;
  size_t rounds = 0;
  TensorView permutation;  // optional
  TensorView signs;
  TensorView matrix;
  // The Kronecker product's factors. A token is a matrix with rows of blockSize.
  TensorView left;
  TensorView right;
  TensorView blocks;  // of a block-diagonal matrix, one below another
  TensorView order;   // optional
};

enum class ActivationFormat { Float, Int, IntZeroPoint, IntUnsigned, IntClipped, Levels, Nvfp4, Mxfp4 };
enum class VectorNorm { L2, L1 };

// Below 8 bits a token's zero point is subtracted while coding, since the difference still fits a byte.
constexpr bool keepsZeroPoint(ActivationFormat format, int bits) {
  return (format == ActivationFormat::IntZeroPoint || format == ActivationFormat::IntUnsigned) && bits == 8;
}

// Ranges that were fixed when the layer was made, for each timestep or for all.
struct StaticRanges {
  std::vector<float> timesteps;  // none if one range serves them all
  std::vector<StaticGrid> grids;

  // For a call that names no timestep.
  std::span<const StaticGrid> widest() const {
    return grids.empty() ? std::span<const StaticGrid>()
                         : std::span(&*std::ranges::max_element(grids, {}, &StaticGrid::scale), 1);
  }
  bool operator==(const StaticRanges&) const = default;
};

struct ActivationSpec {
  ActivationFormat format = ActivationFormat::Float;
  int bits = 16;
  TensorView levels;
  float step = 0;  // the value of level 1, as a fraction of the token's norm
  VectorNorm norm = VectorNorm::L2;
  bool unbiased = false;
  // With these, the format and the bits are those of the bytes that hold the codes.
  StaticRanges ranges;

  bool keepsZeroPoint() const { return dq::keepsZeroPoint(format, bits); }
};

enum class WeightFormat { Int, Fp4, Ternary, Additive, Lifted, Columns, Lattice };

// How a row of codes is stored.
struct CodeLayout {
  WeightFormat format = WeightFormat::Int;
  size_t width = 0;
  int bits = 0;  // 2 for ternary codes, once they are read, and 0 for vectors
  CodebookSpec codebooks;
  ColumnSpec columns;
  LatticeSpec lattices;

  bool inVectors() const { return format >= WeightFormat::Additive; }
  size_t codeRowsFor(size_t rows) const {
    return format == WeightFormat::Columns ? columns.main.stripsFor(rows) : rows;
  }
  // For lattices, this reads the description.
  size_t rowBytes() const {
    if (format == WeightFormat::Columns) return columns.main.rowBytes();
    if (format == WeightFormat::Lattice) return lattices.rowBytesFor(width);
    if (inVectors()) return codebooks.rowBytesFor(width);
    return format == WeightFormat::Ternary ? divideUp(width, kTritsPerByte)
                                           : divideUp(width * static_cast<size_t>(bits), 8);
  }
  // To one code per byte.
  void readRow(const uint8_t* stream, uint8_t* codes) const {
    if (format == WeightFormat::Ternary) return readTrits(stream, width, codes);
    readCodes(stream, width, bits, codes);
  }
  // From one code per byte.
  void writeRow(const uint8_t* codes, uint8_t* stream) const {
    if (format == WeightFormat::Ternary) return writeTrits(codes, width, stream);
    writeCodes(codes, width, bits, stream);
  }
};

struct WeightSpec : CodeLayout {
  size_t rows = 0;
  size_t groupSize = 0;  // 0: one group per row
  bool rounded = false;  // vectors are rounded to integers, for quantized tokens
  TensorView codes;
  TensorView scales;
  TensorView rowScales;  // optional; one for each row, or one for all
  TensorView zeros;      // optional
  TensorView offsets;    // optional
  TensorView levels;     // optional; an integer code c stands for c - 2^(bits - 1) without it

  size_t groups() const { return groupSize == 0 ? 1 : divideUp(width, groupSize); }
  size_t codeBytes() const { return codeRowsFor(rows) * rowBytes(); }
  // What each code of up to kMaxTableBits stands for. FP4's levels count halves.
  LevelTable levelTable() const;
};

// Adds up * (down * x) to the output, where x is the token before its transform. Rank 0 means none.
struct BranchSpec {
  Matrix down;        // [rank][inFeatures]
  Matrix up;          // [outFeatures][rank]
  TensorView bias{};  // from checkBranch() alone: an adapter's, in place of the layer's own

  size_t rank() const { return down.rows; }
};

struct LayerSpec {
  TransformSpec transform;
  ActivationSpec activation;
  WeightSpec weight;
  Matrix floatWeight;  // in place of the codes, for the layers of a model that stay in float
  BranchSpec branch;
  TensorView bias;  // optional
};

// Throws DQ_INVALID_LAYER, naming the field, unless the description is whole, consistent and finite.
// The result borrows the description's tensors.
LayerSpec checkLayer(const Description& description);

// The same for a description that a method has not yet given codes, scales and zeros.
LayerSpec checkUnfittedLayer(const Description& description);

// The same for inFeatures, outFeatures, a float `weight` and an optional bias. No file holds these.
LayerSpec checkFloatLayer(const Description& description);

// The same for a rank with its two factors, or for nothing.
BranchSpec checkBranch(const Description& description, size_t inFeatures, size_t outFeatures);

}  // namespace dq
