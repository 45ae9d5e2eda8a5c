// A description after checking. Back ends take these and validate nothing.
#pragma once

#include <cstddef>

#include "core/description.h"

namespace dq {

inline constexpr size_t kMaxFeatures = size_t{1} << 22;
inline constexpr size_t kMaxDenseWidth = 16384;
inline constexpr size_t kMaxRounds = 4;
inline constexpr size_t kMinBlockSize = 64;
inline constexpr size_t kGroupMultiple = 16;
inline constexpr int kMaxTableBits = 6;

enum class RotationKind { None, Hadamard, Dense };

struct RotationSpec {
  RotationKind kind = RotationKind::None;
  size_t inFeatures = 0;
  size_t width = 0;  // inFeatures plus zero padding
  size_t blockSize = 0;
  size_t rounds = 0;
  TensorView permutation;  // optional
  TensorView signs;
  TensorView matrix;
};

enum class ActivationFormat { Float, Int, IntZeroPoint, Levels };

struct ActivationSpec {
  ActivationFormat format = ActivationFormat::Float;
  int bits = 16;
  TensorView levels;
  float step = 0;  // the value of level 1, as a fraction of the token's norm
  bool unbiased = false;
};

struct WeightSpec {
  size_t rows = 0;
  size_t width = 0;
  int bits = 0;
  size_t groupSize = 0;  // 0: one group per row
  TensorView codes;
  TensorView scales;
  TensorView zeros;   // optional
  TensorView levels;  // optional; code c stands for c - 2^(bits - 1) without it

  size_t groups() const { return groupSize == 0 ? 1 : divideUp(width, groupSize); }
  size_t rowBytes() const { return divideUp(width * static_cast<size_t>(bits), 8); }
};

struct LayerSpec {
  RotationSpec rotation;
  ActivationSpec activation;
  WeightSpec weight;
  TensorView bias;  // optional
};

// Throws DQ_INVALID_LAYER, naming the field, unless the description is whole, consistent and finite.
// The result borrows the description's tensors.
LayerSpec checkLayer(const Description& description);

// The same for a description that a method has not yet given codes, scales and zeros.
LayerSpec checkUnfittedLayer(const Description& description);

}  // namespace dq
