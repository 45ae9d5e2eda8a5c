// What a forward call does around a layer's product. On a GPU, the matrices' addresses are the device's.
#pragma once

#include <cstddef>

#include "core/numbers.h"

namespace dq {

// Rows that each serve one run of consecutive tokens.
struct RepeatedRows : Matrix {
  size_t tokensPerRow = 1;

  const void* rowFor(size_t token) const { return data == nullptr ? nullptr : row(token / tokensPerRow); }
};

// The order is shared with lib/layers/input-options.ts.
enum class Norm { None, Layer, Rms };

// x = (norm(x) * weight + bias) * (1 + scale) + shift. Every part is optional.
struct Prologue {
  Norm norm = Norm::None;
  double epsilon = 0;
  RepeatedRows weight;
  RepeatedRows bias;
  RepeatedRows scale;
  RepeatedRows shift;

  bool empty() const { return norm == Norm::None && scale.data == nullptr && shift.data == nullptr; }
};

// The order is shared with lib/layers/forward-options.ts.
enum class Activation { None, Gelu, GeluTanh, Silu };

// out = residual + gate * activation(the layer's result)
struct Output {
  DType outType = DType::F32;
  void* out = nullptr;
  Activation activation = Activation::None;
  RepeatedRows gate;  // optional
  Matrix residual;    // optional
};

}  // namespace dq
