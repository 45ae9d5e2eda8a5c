// Learns one group's lattice and compander, on a sample of its rows.
#pragma once

#include "cpu/context.h"
#include "fit/lattice.h"
#include "fit/targets.h"

namespace dq::fit {

// So small that the compander is the identity to float precision.
inline constexpr double kNoCompanding = 0x1p-40;

class LatticeLearner {
 public:
  // `hessian` points at the group's corner, or is null for the identity.
  LatticeLearner(const cpu::Context& context, const Columns& targets, size_t first, size_t channels, size_t length,
                 const float* hessian, size_t hessianStride);

  // What the targets are multiplied by: mu's range suits weights of the size that language models have.
  float gain() const { return gain_; }

  // The covariance's Cholesky factor, at its best step.
  Lattice start(int bits, bool companding);
  // The best of at most `rounds` rounds of rounding and gradient steps.
  Lattice learn(Lattice lattice, size_t rounds);

  // Sets the codes.
  void round(const Lattice& lattice);
  // tr(E H E^T) with the codes as they are, for the errors E of the targets times gain().
  double loss(const Lattice& lattice);
  // Of the last loss(): by each entry of the basis, and then by mu.
  std::vector<double> gradient(const Lattice& lattice);

 private:
  const cpu::Context& context_;
  size_t channels_;  // in whole vectors
  size_t length_;
  size_t count_;
  float gain_ = 1;
  double compressedWith_ = -1;
  std::vector<float> hessian_;
  std::vector<float> importance_;
  // [channels][count] each
  std::vector<float> weights_;
  std::vector<float> compressed_;
  std::vector<float> codes_;
  std::vector<float> points_;
  std::vector<float> decoded_;
  std::vector<float> errors_;
  std::vector<float> pulls_;
};

}  // namespace dq::fit
