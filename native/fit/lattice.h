// One lattice with its compander: weights are F^-1(basis * codes), where F(w) = ln(1 + mu |w|) / ln(1 + mu), signed.
#pragma once

#include <vector>

#include "cpu/kernels.h"

namespace dq::fit {

struct Lattice {
  size_t length;
  int bits;
  double mu;
  std::vector<float> basis;  // [length][length]
  float limit = 16;          // of a point's coordinates
  std::vector<float> inverse{};

  // Clamps the basis's singular values, and sets the inverse.
  void condition(double least, double most);
  // Sets the inverse alone.
  void invert();

  // Each takes `channels` lines, in whole vectors, of `count` floats, a multiple of 16. Codes are centred on zero.
  void compress(const float* weights, size_t channels, size_t count, float* points) const;
  // Babai's rounding.
  void round(const cpu::Kernels& kernels, const float* points, size_t channels, size_t count, float* codes) const;
  void place(const cpu::Kernels& kernels, const float* codes, size_t channels, size_t count, float* points) const;
  void expand(const cpu::Kernels& kernels, float* points, size_t channels, size_t count) const;
};

}  // namespace dq::fit
