#pragma once

#include <cstdint>
#include <functional>
#include <vector>

#include "core/control.h"
#include "core/layer_spec.h"
#include "cpu/context.h"
#include "cpu/kernels.h"

namespace dq::cpu {

// The orthogonal map that weight rows and tokens both go through, so that it cancels in their product.
class Rotation {
 public:
  explicit Rotation(const RotationSpec& spec);

  size_t inFeatures() const { return inFeatures_; }
  // The rotated width, padded to whole vectors.
  size_t width() const { return width_; }

  // Gets a row's index, the rotated row, and scratch of 2 * width() bytes. It may overwrite both.
  using Visitor = std::function<void(size_t index, ScaledRow row, uint8_t* scratch)>;
  // Rotates the rows on the pool's threads, and hands each to `visit` while it is in the first-level cache.
  void apply(const Context& context, const Matrix& rows, const Visitor& visit) const;

  // The inverse, from rotated[count][width()], which it overwrites, to out[count][inFeatures()].
  void undo(const Context& context, float* rotated, size_t count, float* out) const;

  size_t bytes() const;
  bool operator==(const Rotation&) const = default;

  // The map that only pads rows of this length.
  static Rotation identity(size_t inFeatures);

 private:
  void undoRow(const Kernels& kernels, float* values, float* spare, float* out) const;

  size_t inFeatures_;
  size_t width_;
  size_t blockSize_;
  size_t rounds_;
  std::vector<uint32_t> permutation_;
  std::vector<int8_t> signs_;
  std::vector<float> matrix_;  // [inFeatures][width], for a dense rotation
};

}  // namespace dq::cpu
