// What a forward call does around a layer's product. On a GPU, the matrices' addresses are the device's.
#pragma once

#include <cstddef>
#include <span>

#include "core/numbers.h"
#include "core/patches.h"

namespace dq {

// Rows that each serve one run of consecutive tokens.
struct RepeatedRows : Matrix {
  size_t tokensPerRow = 1;

  const void* rowFor(size_t token) const { return data == nullptr ? nullptr : row(token / tokensPerRow); }
};

// The order is shared with lib/ops/linear/input-options.ts.
enum class Norm { None, Layer, Rms };

// A uniform grid that is fixed in advance, for a layer whose tokens have 8 bits and a zero point. A code of more
// bits is 4 * high + low, and takes a call for each part. The order is shared with lib/ops/linear/input-options.ts.
struct StaticGrid {
  enum class Part { None, Whole, High, Low };

  Part part = Part::None;
  float scale = 0;
  int32_t zero = 0;
  int32_t greatest = 0;

  bool operator==(const StaticGrid&) const = default;
  constexpr int32_t shift() const { return part == Part::High ? 2 : 0; }
  constexpr int32_t mask() const { return part == Part::Low ? 3 : 255; }
  constexpr int32_t byteOf(int32_t code) const { return (code >> shift() & mask()) - 128; }
  // For a token that is kept as values * tokenScale: what takes the values to codes, and a byte back to them.
  constexpr float inverseFor(double tokenScale) const {
    return static_cast<float>(tokenScale < 0x1p100 * scale ? tokenScale / scale : 0x1p100);
  }
  constexpr double unitFor(double tokenScale) const { return double{scale} * (1 << shift()) / tokenScale; }
};

// x = (norm(x) * weight + bias) * (1 + scale) + shift. Every part is optional.
struct Prologue {
  Norm norm = Norm::None;
  double epsilon = 0;
  RepeatedRows weight;
  RepeatedRows bias;
  RepeatedRows scale;
  RepeatedRows shift;
  // In place of each token's own range, after the transform. Each serves an equal run of the tokens. They are on the
  // host.
  std::span<const StaticGrid> grids;
  // With these, the input's rows are pixels, and there is no norm or modulation.
  Patches patches{};

  bool empty() const {
    return norm == Norm::None && weight.data == nullptr && scale.data == nullptr && shift.data == nullptr;
  }
  StaticGrid::Part part() const { return grids.empty() ? StaticGrid::Part::None : grids.front().part; }
  size_t tokensOf(const Matrix& input) const {
    if (patches.channels == 0) return input.rows;
    return input.rows / (size_t{patches.y.size} * patches.x.size) * patches.y.outputs * patches.x.outputs;
  }
  size_t columnsOf(const Matrix& input) const {
    return patches.channels == 0 ? input.columns : input.columns * patches.taps();
  }
};

// The order is shared with lib/ops/linear/forward-options.ts.
// A layer's epilogue has those up to Silu. Only the elementwise operation has the rest, which few models need.
enum class Activation { None, Gelu, GeluTanh, Silu, QuickGelu, Relu, Tanh };

// QuickGelu is x times the logistic function of this times x.
inline constexpr float kQuickGeluSlope = 1.702f;

// out = residual + gate * activation(the layer's result)
struct Output {
  DType outType = DType::F32;
  void* out = nullptr;
  Activation activation = Activation::None;
  RepeatedRows gate;         // optional
  Matrix residual;           // optional
  bool productOnly = false;  // no bias and no low-rank branch, which the call for a grid's high part adds
  // On a GPU, with no gate or residual, `out` may be some columns of rows that are this long.
  size_t pitch = 0;
};

// A LoRA that comes with a call. It adds scale * up * (down * x) to the layer's own branch.
struct Adapter {
  Matrix down;  // [rank][inFeatures]
  Matrix up;    // [outFeatures][rank]
  float scale = 1;
};

}  // namespace dq
