// Codebooks along columns and their indices, for VPTQ and AEC-SVQ.
#pragma once

#include "fit/compensation.h"

namespace dq::fit {

struct ColumnSettings {
  const float* gram = nullptr;  // X^T X; without it the Hessian is the identity
  double damping = 0.01;
  bool scalesEachRow = true;
  size_t iterations = 25;  // of k-means
  uint32_t seed = 0;
  // These two need the Gram matrix.
  std::optional<CompensationSettings> compensation;
  Matrix sample;  // of the tokens
};

// A part's tensors. Codebooks are f16, or nibbles.
struct PartCodes {
  uint8_t* codes;
  void* codebooks[2];
};

struct ColumnCodes {
  float* scales;
  PartCodes outliers;
  PartCodes main;
};

void fitColumns(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec,
                const ColumnSettings& settings, const ColumnCodes& out);

}  // namespace dq::fit
