#include "fit/lattice.h"

#include <cmath>
#include <numeric>

namespace dq::fit {
namespace {

// basis = sum over k of sizes[k] * left[k] * right[k]^T, by one-sided Jacobi rotations.
struct Decomposition {
  Decomposition(const std::vector<float>& basis, size_t side) : left(side), right(side), sizes(side) {
    constexpr int kMostSweeps = 30;
    for (size_t k = 0; k < side; ++k) {
      for (size_t row = 0; row < side; ++row) left[k].push_back(basis[row * side + k]);
      right[k].resize(side);
      right[k][k] = 1;
    }
    for (int sweep = 0, turned = 1; turned > 0 && sweep < kMostSweeps; ++sweep) {
      turned = 0;
      for (size_t first = 0; first < side; ++first) {
        for (size_t second = first + 1; second < side; ++second) turned += separate(first, second);
      }
    }
    for (size_t k = 0; k < side; ++k) {
      sizes[k] = std::max(std::sqrt(dot(left[k], left[k])), 0x1p-60);
      for (double& value : left[k]) value /= sizes[k];
    }
  }

  using Vectors = std::vector<std::vector<double>>;

  // The sum over k of factor(sizes[k]) * rows[k] * columns[k]^T.
  template <class Factor>
  std::vector<float> compose(const Vectors& rows, const Vectors& columns, const Factor& factor) const {
    const size_t side = sizes.size();
    std::vector<float> matrix(side * side);
    for (size_t index = 0; index < matrix.size(); ++index) {
      double sum = 0;
      for (size_t k = 0; k < side; ++k) sum += factor(sizes[k]) * rows[k][index / side] * columns[k][index % side];
      matrix[index] = static_cast<float>(sum);
    }
    return matrix;
  }

  Vectors left;
  Vectors right;
  std::vector<double> sizes;

 private:
  static double dot(const std::vector<double>& a, const std::vector<double>& b) {
    return std::inner_product(a.begin(), a.end(), b.begin(), 0.0);
  }

  // False if the two were orthogonal already.
  bool separate(size_t first, size_t second) {
    const double a = dot(left[first], left[first]), b = dot(left[second], left[second]),
                 overlap = dot(left[first], left[second]);
    if (!(overlap * overlap > 1e-20 * a * b)) return false;
    const double ratio = (b - a) / (2 * overlap);
    const double tangent = std::copysign(1.0, ratio) / (std::abs(ratio) + std::sqrt(1 + ratio * ratio));
    const double cosine = 1 / std::sqrt(1 + tangent * tangent);
    for (Vectors* vectors : {&left, &right}) {
      for (size_t index = 0; index < sizes.size(); ++index) {
        double &x = (*vectors)[first][index], &y = (*vectors)[second][index];
        std::tie(x, y) = std::pair{cosine * (x - tangent * y), cosine * (y + tangent * x)};
      }
    }
    return true;
  }
};

void multiplyVectors(const cpu::Kernels& kernels, const std::vector<float>& matrix, size_t length, const float* lines,
                     size_t channels, size_t count, float* out) {
  for (size_t first = 0; first < channels; first += length)
    kernels.ops.multiplyBlock({length, count, length, matrix.data(), length, 1, DType::F32, lines + first * count,
                               count, out + first * count, count, false});
}

}  // namespace

void Lattice::condition(double least, double most) {
  const Decomposition parts(basis, length);
  basis = parts.compose(parts.left, parts.right, [=](double size) { return std::clamp(size, least, most); });
  inverse = parts.compose(parts.right, parts.left, [=](double size) { return 1 / std::clamp(size, least, most); });
}

void Lattice::invert() {
  const Decomposition parts(basis, length);
  inverse = parts.compose(parts.right, parts.left, [](double size) { return 1 / size; });
}

void Lattice::compress(const float* weights, size_t channels, size_t count, float* points) const {
  const auto factor = static_cast<float>(mu);
  const auto rate = static_cast<float>(std::log1p(mu));
  for (size_t index = 0; index < channels * count; ++index)
    points[index] = std::copysign(std::log1p(factor * std::abs(weights[index])) / rate, weights[index]);
}

void Lattice::round(const cpu::Kernels& kernels, const float* points, size_t channels, size_t count,
                    float* codes) const {
  multiplyVectors(kernels, inverse, length, points, channels, count, codes);
  const auto top = static_cast<float>((1 << bits) - 1);
  for (size_t index = 0; index < channels * count; ++index) {
    // In this order, NaN becomes 0.
    const float raised = std::min(top, std::max(0.0f, codes[index] + (top + 1) / 2));
    codes[index] = static_cast<float>(static_cast<int>(raised)) - top / 2;
  }
}

void Lattice::place(const cpu::Kernels& kernels, const float* codes, size_t channels, size_t count,
                    float* points) const {
  multiplyVectors(kernels, basis, length, codes, channels, count, points);
}

void Lattice::expand(const cpu::Kernels& kernels, float* points, size_t channels, size_t count) const {
  kernels.offline.expand(points, channels * count, static_cast<float>(std::log1p(mu)), static_cast<float>(1 / mu),
                         limit);
}

}  // namespace dq::fit
