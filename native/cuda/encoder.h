#pragma once

#include <span>

#include "cuda/weights.h"
#include "formats/transform_tables.h"

namespace dq::cuda {

// The tokens of a call, and what is done to them first.
struct Input {
  Matrix tokens;
  Prologue prologue;
};

// The launch that takes tokens from their dtype to a GEMM's operand. It does no dense rotation.
class Encoder {
 public:
  Encoder(Device& device, const TransformSpec& transform, const ActivationSpec& activation, size_t groupSize);

  size_t bytes() const {
    return factors_->bytes() + permutation_->bytes() + signs_->bytes() + left_->bytes() + right_->bytes() +
           order_->bytes() + cellLevels_->bytes();
  }

  const TransformParams& transform() const { return transform_; }

  // The same launch runs the first kMaxDowns down projections.
  EncodedTokens encode(Work& work, const Input& input, TokenBlock layout, std::span<const DownParams> downs) const;

 private:
  SharedMemory factors_;
  SharedMemory permutation_;
  SharedMemory signs_;
  SharedMemory left_;
  SharedMemory right_;
  SharedMemory order_;
  SharedMemory cellLevels_;
  TransformParams transform_;
  CodingParams coding_;
};

}  // namespace dq::cuda
