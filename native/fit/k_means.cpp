#include "fit/k_means.h"

#include <random>

#include "fit/codeword_search.h"
#include "fit/sums.h"

namespace dq::fit {

std::vector<size_t> drawIndices(size_t count, size_t total, uint32_t seed) {
  std::mt19937_64 random(seed);
  std::vector<size_t> picks(count);
  for (size_t index = 0; index < count; ++index) {
    picks[index] = index * total / count + random() % (total / count);
    std::swap(picks[index], picks[random() % (index + 1)]);
  }
  return picks;
}

KMeans::KMeans(const cpu::Context& context, int bits, size_t length, std::vector<float> points,
               std::vector<float> weights)
    : centres(length << bits),
      context_(context),
      points_(std::move(points)),
      weights_(std::move(weights)),
      owners_(points_.size() / length) {
  shape_.count = 1;
  shape_.length = length;
  shape_.bits = bits;
  for (size_t index = 0; index < centres.size(); ++index) centres[index] = points_[index % points_.size()];
}

double KMeans::assign() {
  constexpr size_t kTaskProducts = size_t{1} << 22;
  const size_t length = shape_.length;
  const CodewordSearch search(context_.kernels, shape_, centres.data());
  std::vector<float> distances(owners_.size());
  context_.forRanges(owners_.size(), kTaskProducts / shape_.elements(), [&](size_t begin, size_t end) {
    for (size_t point = begin; point < end; ++point) {
      owners_[point] = search.nearest(0, &points_[point * length]);
      for (size_t channel = 0; channel < length; ++channel) {
        const float difference = points_[point * length + channel] - centres[owners_[point] * length + channel];
        distances[point] += difference * difference;
      }
    }
  });
  return sumOver(distances.size(), [&](size_t point) { return weightOf(point) * distances[point]; });
}

void KMeans::update() {
  const size_t length = shape_.length;
  std::vector<double> sums(centres.size());
  std::vector<double> masses(shape_.size());
  for (size_t point = 0; point < owners_.size(); ++point) {
    masses[owners_[point]] += weightOf(point);
    for (size_t channel = 0; channel < length; ++channel)
      sums[owners_[point] * length + channel] += weightOf(point) * points_[point * length + channel];
  }
  ++restarts_;
  for (size_t index = 0; index < centres.size(); ++index) {
    const double mass = masses[index / length];
    // A centre that has no points starts again from one.
    centres[index] = mass > 0 ? static_cast<float>(sums[index] / mass)
                              : points_[(restarts_ * centres.size() + index) % points_.size()];
  }
}

void KMeans::iterate(size_t iterations) {
  constexpr double kTolerance = 1e-4;
  double before = std::numeric_limits<double>::infinity();
  for (size_t iteration = 0; iteration < iterations; ++iteration) {
    const double objective = assign();
    update();
    if (!(objective < (1 - kTolerance) * std::exchange(before, objective))) return;
  }
}

std::vector<float> KMeans::remainders() const {
  std::vector<float> left = points_;
  for (size_t index = 0; index < left.size(); ++index)
    left[index] -= centres[owners_[index / shape_.length] * shape_.length + index % shape_.length];
  return left;
}

}  // namespace dq::fit
