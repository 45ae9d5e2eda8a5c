#include "fit/low_rank.h"

#include <cmath>
#include <numeric>
#include <random>
#include <vector>

#include "core/buffer.h"
#include "cpu/dense.h"
#include "fit/sums.h"

namespace dq::fit {
namespace {

// Whatever the factors miss stays in the residual, which is quantized, so a close fit is as good as an exact one.
constexpr double kEnoughGain = 1e-4;
constexpr int kMaxIterations = 40;
constexpr int kMaxSweeps = 30;
constexpr size_t kTaskElements = size_t{1} << 16;

// Gram-Schmidt on rows[count][length]. A row with nothing left of its own is drawn anew.
void orthonormalize(const cpu::Context& context, float* rows, size_t count, size_t length, std::mt19937& random) {
  for (size_t index = 0; index < count; ++index) {
    context.control.throwIfCancelled();
    float* row = rows + index * length;
    for (double before = dotProduct(row, row, length);;) {
      if (!(before >= 0x1p-100)) {
        std::generate_n(row, length, [&] { return static_cast<float>(static_cast<int32_t>(random())) * 0x1p-31f; });
        before = dotProduct(row, row, length);
      }
      for (const float* earlier = rows; earlier < row; earlier += length) {
        const auto overlap = static_cast<float>(dotProduct(earlier, row, length));
        for (size_t at = 0; at < length; ++at) row[at] -= overlap * earlier[at];
      }
      const double after = dotProduct(row, row, length);
      // A row that lost most of its length is mostly rounding error, which another pass removes.
      if (after > before / 4) {
        const auto factor = static_cast<float>(1 / std::sqrt(after));
        for (size_t at = 0; at < length; ++at) row[at] *= factor;
        break;
      }
      before = after;
    }
  }
}

struct Eigen {
  std::vector<double> values;  // descending
  std::vector<float> vectors;  // one to a row
};

// Jacobi's method, which needs few sweeps here because the matrix is close to diagonal already.
Eigen decomposeSymmetric(const cpu::Context& context, std::vector<double> matrix, size_t side) {
  std::vector<double> vectors(side * side);
  for (size_t index = 0; index < side; ++index) vectors[index * side + index] = 1;
  const auto at = [&](size_t row, size_t column) -> double& { return matrix[row * side + column]; };
  for (int sweep = 0, turns = 1; sweep < kMaxSweeps && turns > 0; ++sweep) {
    turns = 0;
    for (size_t p = 0; p < side; ++p) {
      context.control.throwIfCancelled();
      for (size_t q = p + 1; q < side; ++q) {
        if (at(p, q) * at(p, q) <= 1e-12 * std::abs(at(p, p) * at(q, q))) continue;
        ++turns;
        const double ratio = (at(q, q) - at(p, p)) / (2 * at(p, q));
        const double tangent = std::copysign(1.0, ratio) / (std::abs(ratio) + std::sqrt(ratio * ratio + 1));
        const double cosine = 1 / std::sqrt(tangent * tangent + 1);
        const auto turn = [cosine, sine = tangent * cosine](double& a, double& b) {
          const double turned = cosine * a - sine * b;
          b = sine * a + cosine * b;
          a = turned;
        };
        for (size_t index = 0; index < side; ++index) turn(at(index, p), at(index, q));
        for (size_t index = 0; index < side; ++index) turn(at(p, index), at(q, index));
        for (size_t index = 0; index < side; ++index) turn(vectors[p * side + index], vectors[q * side + index]);
      }
    }
  }
  std::vector<size_t> order(side);
  std::iota(order.begin(), order.end(), size_t{0});
  std::ranges::stable_sort(order, [&](size_t a, size_t b) { return at(a, a) > at(b, b); });
  Eigen result;
  for (const size_t index : order) {
    result.values.push_back(std::max(at(index, index), 0.0));
    for (size_t column = 0; column < side; ++column)
      result.vectors.push_back(static_cast<float>(vectors[index * side + column]));
  }
  return result;
}

// The weight times its column scales, divided by its norm so that no square overflows.
class ScaledWeight {
 public:
  ScaledWeight(const cpu::Context& context, const LowRankProblem& problem)
      : memory_(Buffer::scratch(problem.weight.rows * problem.weight.columns * sizeof(float))),
        columns_(problem.weight.columns) {
    const size_t rows = problem.weight.rows;
    std::vector<double> energies(rows);
    const auto forEachRow = [&](const auto& body) {
      context.forRanges(rows, kTaskElements / columns_, [&](size_t begin, size_t end) {
        for (size_t row = begin; row < end; ++row) body(row, memory_.data<float>() + row * columns_);
      });
    };
    const auto scaleOf = [scales = problem.columnScales](size_t column) {
      return scales == nullptr ? 1.0 : scales[column];
    };
    forEachRow([&](size_t row, float* values) {
      cpu::copyAsFloats(cpu::strided(problem.weight).from(row, 0), 1, columns_, values, 0);
      energies[row] =
          sumOver(columns_, [&](size_t at) { return (values[at] * scaleOf(at)) * (values[at] * scaleOf(at)); });
    });
    norm_ = std::sqrt(std::accumulate(energies.begin(), energies.end(), 0.0));
    const double inverse = norm_ > 0 ? 1 / norm_ : 0;
    forEachRow([&](size_t, float* values) {
      for (size_t at = 0; at < columns_; ++at) values[at] = static_cast<float>(values[at] * (scaleOf(at) * inverse));
    });
  }

  cpu::Strided matrix() const { return cpu::strided(memory_.data<float>(), columns_); }
  double norm() const { return norm_; }

 private:
  Buffer memory_;
  size_t columns_;
  double norm_ = 0;
};

// Rotates the two sets of vectors alike, so that the right ones are orthogonal and the longest come first.
// Returns their squared lengths.
std::vector<double> alignVectors(const cpu::Context& context, size_t count, float* left, size_t rows, float* right,
                                 size_t columns) {
  std::vector<double> overlaps(count * count);
  context.forRanges(count, 1, [&](size_t a, size_t) {
    for (size_t b = 0; b <= a; ++b) {
      overlaps[a * count + b] = overlaps[b * count + a] = dotProduct(right + a * columns, right + b * columns, columns);
    }
  });
  Eigen eigen = decomposeSymmetric(context, std::move(overlaps), count);
  for (const auto& [vectors, length] : {std::pair{left, rows}, {right, columns}}) {
    const std::vector<float> before(vectors, vectors + count * length);
    cpu::multiplyDense(context, {count, length, count, cpu::strided(eigen.vectors.data(), count),
                                 cpu::strided(before.data(), length), vectors, length});
  }
  return std::move(eigen.values);
}

// At full rank, one factor is the weight and the other the identity.
void copyWhole(const Matrix& weight, uint16_t* down, uint16_t* up) {
  const size_t rank = std::min(weight.rows, weight.columns);
  const auto [copy, identity] = rank == weight.rows ? std::pair{down, up} : std::pair{up, down};
  for (size_t index = 0; index < weight.rows * weight.columns; ++index)
    copy[index] = floatToFiniteBf16(floatAt(weight.dtype, weight.data, index));
  for (size_t index = 0; index < rank * rank; ++index) identity[index] = floatToBf16(index % (rank + 1) == 0 ? 1 : 0);
}

}  // namespace

void fitLowRank(const cpu::Context& context, const LowRankProblem& problem, uint16_t* down, uint16_t* up) {
  const size_t rows = problem.weight.rows;
  const size_t columns = problem.weight.columns;
  const size_t rank = problem.rank;
  if (rank == std::min(rows, columns)) return copyWhole(problem.weight, down, up);

  const ScaledWeight scaled(context, problem);
  const size_t count = problem.basisRows;
  float* left = problem.basis;
  std::vector<float> right(count * columns);
  std::vector<double> energies;
  std::mt19937 random(problem.seed);
  double missed = INFINITY;
  for (int iteration = 1;; ++iteration) {
    orthonormalize(context, left, count, rows, random);
    cpu::multiplyDense(context, {columns, count, rows, scaled.matrix().transposed(),
                                 cpu::strided(left, rows).transposed(), right.data(), 1, columns});
    energies = alignVectors(context, count, left, rows, right.data(), columns);
    const double before = std::exchange(missed, 1 - std::accumulate(energies.data(), energies.data() + rank, 0.0));
    if (before - missed <= kEnoughGain * std::abs(missed) || iteration == kMaxIterations) break;
    cpu::multiplyDense(context, {rows, count, columns, scaled.matrix(),
                                 cpu::strided(right.data(), columns).transposed(), left, 1, rows});
  }

  for (size_t index = 0; index < rank; ++index) {
    // Each factor takes the root of the singular value, so both fit a 16-bit float of any kind.
    const double root = std::sqrt(std::sqrt(energies[index]) * scaled.norm());
    const double toDown = root > 0 ? scaled.norm() / root : 0;
    for (size_t row = 0; row < rows; ++row) up[row * rank + index] = floatToFiniteBf16(left[index * rows + row] * root);
    for (size_t column = 0; column < columns; ++column) {
      const double scale = problem.columnScales == nullptr ? 1 : problem.columnScales[column];
      down[index * columns + column] = floatToFiniteBf16(right[index * columns + column] * toDown / scale);
    }
  }
}

}  // namespace dq::fit
