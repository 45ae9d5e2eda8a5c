#include "fit/retarget.h"

#include <vector>

#include "cpu/dense.h"
#include "fit/hessian.h"

namespace dq::fit {
namespace {

constexpr size_t kBlockRows = 96;

// Solves R^T Y = B, or with `upper` R Y = B, in place. R is the upper triangle of `factor`, and B is [side][columns].
void solveTriangle(const cpu::Context& context, const float* factor, size_t side, bool upper, float* values,
                   size_t columns) {
  const cpu::Strided triangle = upper ? cpu::strided(factor, side) : cpu::strided(factor, side).transposed();
  const auto entry = [&](size_t row, size_t column) {
    return factor[row * triangle.rowStride + column * triangle.columnStride];
  };
  for (size_t done = 0; done < side; done += kBlockRows) {
    const size_t count = std::min(kBlockRows, side - done);
    const size_t first = upper ? side - done - count : done;
    const size_t solved = upper ? first + count : 0;
    float* block = values + first * columns;
    if (done > 0) {
      cpu::multiplyDense(context, {count, columns, done, triangle.from(first, solved),
                                   cpu::strided(values + solved * columns, columns), block, columns, 1,
                                   cpu::strided(block, columns), -1});
    }
    context.forRanges(columns, 128, [&](size_t begin, size_t end) {
      const auto rowAt = [&](size_t step) { return upper ? first + count - 1 - step : first + step; };
      for (size_t step = 0; step < count; ++step) {
        float* own = values + rowAt(step) * columns;
        for (size_t earlier = 0; earlier < step; ++earlier) {
          const float* other = values + rowAt(earlier) * columns;
          const float share = entry(rowAt(step), rowAt(earlier));
          for (size_t column = begin; column < end; ++column) own[column] -= share * other[column];
        }
        const float pivot = entry(rowAt(step), rowAt(step));
        for (size_t column = begin; column < end; ++column) own[column] /= pivot;
      }
    });
  }
}

}  // namespace

void retarget(const cpu::Context& context, const Matrix& weight, const float* gram, const float* drift, double damping,
              float strength, float* out) {
  const size_t side = weight.columns;
  const size_t rows = weight.rows;
  double trace = 0;
  for (size_t channel = 0; channel < side; ++channel) trace += gram[channel * (side + 1)];
  std::vector<float> factor(side * side);
  dampUntilPositive(damping, trace / static_cast<double>(side), [&](double added) {
    std::copy_n(gram, factor.size(), factor.begin());
    for (size_t channel = 0; channel < side; ++channel) factor[channel * (side + 1)] += static_cast<float>(added);
    return factorCholesky(context, factor.data(), side, side);
  });

  // The change is held transposed, so that each step of the solves works on whole rows.
  std::vector<float> change(side * rows);
  cpu::multiplyDense(context, {side, rows, side, cpu::strided(drift, side).transposed(),
                               cpu::strided(weight).transposed(), change.data(), rows});
  for (const bool upper : {false, true}) solveTriangle(context, factor.data(), side, upper, change.data(), rows);
  context.forRanges(rows, cpu::kPanelRows, [&](size_t begin, size_t end) {
    cpu::copyAsFloats(cpu::strided(change.data(), rows).transposed().from(begin, 0), end - begin, side,
                      out + begin * side, side);
    for (size_t index = begin * side; index < end * side; ++index)
      out[index] = floatAt(weight.dtype, weight.data, index) + strength * out[index];
  });
}

}  // namespace dq::fit
