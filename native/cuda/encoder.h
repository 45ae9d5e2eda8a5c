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
  Encoder(const Store& store, const TransformSpec& transform, const ActivationSpec& activation, size_t groupSize);

  size_t bytes() const {
    return factors_.bytes + permutation_.bytes + signs_.bytes + left_.bytes + right_.bytes + order_.bytes +
           cellLevels_.bytes;
  }

  // Whether it does nothing to a token but turn it into halves.
  bool onlyConverts() const {
    return coding_.format == ActivationFormat::Float && bytes() == 0 && transform_.rounds == 0;
  }

  // `image` is where the store's lies, or 0.
  TransformParams transform(Address image) const;

  // The same launch runs the first kMaxDowns down projections.
  EncodedTokens encode(Work& work, Address image, const Input& input, TokenBlock layout,
                       std::span<const DownParams> downs) const;

 private:
  Stored factors_;
  Stored permutation_;
  Stored signs_;
  Stored left_;
  Stored right_;
  Stored order_;
  Stored cellLevels_;
  TransformParams transform_;
  CodingParams coding_;
};

}  // namespace dq::cuda
