#pragma once

#include <vector>

#include "cpu/context.h"
#include "formats/codebooks.h"

namespace dq::fit {

// `count` of `total` indices: one from each stretch, so that none is drawn twice, in random order.
std::vector<size_t> drawIndices(size_t count, size_t total, uint32_t seed);

// Lloyd's algorithm for 2^bits centres.
class KMeans {
 public:
  // `points` is [..][length], in random order, since the first are the first centres. `weights` may be empty.
  KMeans(const cpu::Context& context, int bits, size_t length, std::vector<float> points,
         std::vector<float> weights = {});

  // Gives each point its nearest centre, and returns the weighted sum of their squared distances.
  double assign();
  // Moves each centre to the weighted mean of its points.
  void update();
  // Both, at most so many times.
  void iterate(size_t iterations);

  // The points, each less the centre that it was last given.
  std::vector<float> remainders() const;

  std::vector<float> centres;

 private:
  double weightOf(size_t point) const { return weights_.empty() ? 1 : weights_[point]; }

  const cpu::Context& context_;
  CodebookSpec shape_;
  std::vector<float> points_;
  std::vector<float> weights_;
  std::vector<uint16_t> owners_;
  size_t restarts_ = 0;
};

}  // namespace dq::fit
