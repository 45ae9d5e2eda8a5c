#include "fit/statistics.h"

#include <cmath>
#include <vector>

#include "core/buffer.h"
#include "cpu/dense.h"
#include "fit/sums.h"

namespace dq::fit {
namespace {

constexpr size_t kTaskElements = size_t{1} << 16;
constexpr size_t kTaskColumns = 512;
constexpr size_t kBatchTokens = 480;
constexpr size_t kBatchElements = size_t{1} << 20;

const float* rowAsFloats(const Matrix& matrix, size_t row, size_t firstColumn, size_t columns) {
  const cpu::Strided start = cpu::strided(matrix).from(row, firstColumn);
  if (matrix.dtype == DType::F32) return static_cast<const float*>(start.data);
  float* values = threadScratch<ColumnStatistics>(columns);
  cpu::copyAsFloats(start, 1, columns, values, 0);
  return values;
}

bool allFinite(const float* values, size_t count) {
  uint32_t carries = 0;
  for (size_t index = 0; index < count; ++index)
    carries |= (std::bit_cast<uint32_t>(values[index]) & kInfinityBits) + (1u << 23);
  return carries < kSignBit;
}

// produce(first, count, rows) writes a batch of rows, which then become `expected` minus themselves.
template <class Produce>
Distance distanceFrom(const cpu::Context& context, const Matrix& expected, size_t batch, float* remainder,
                      const Produce& produce) {
  const size_t columns = expected.columns;
  const Buffer scratch =
      Buffer::scratch(remainder == nullptr ? std::min(batch, expected.rows) * columns * sizeof(float) : 0);
  std::vector<Distance> byRow(expected.rows);
  for (size_t first = 0; first < expected.rows; first += batch) {
    const size_t count = std::min(batch, expected.rows - first);
    float* rows = remainder == nullptr ? scratch.data<float>() : remainder + first * columns;
    produce(first, count, rows);
    context.forRanges(count, kTaskElements / columns, [&](size_t begin, size_t end) {
      for (size_t index = begin; index < end; ++index) {
        const float* wanted = rowAsFloats(expected, first + index, 0, columns);
        float* row = rows + index * columns;
        for (size_t column = 0; column < columns; ++column) row[column] = wanted[column] - row[column];
        byRow[first + index] = {sumOver(columns, [row](size_t at) { return double{std::abs(row[at])}; }),
                                dotProduct(row, row, columns), dotProduct(wanted, wanted, columns)};
      }
    });
  }
  // In row order, so that the sums do not depend on the threads.
  Distance total;
  for (const Distance& row : byRow)
    total = {total.absolute + row.absolute, total.squared + row.squared, total.signal + row.signal};
  return total;
}

}  // namespace

void checkFinite(const cpu::Context& context, const Matrix& matrix, const std::string& name) {
  std::vector<uint8_t> finite(matrix.rows);
  context.forRanges(matrix.rows, kTaskElements / matrix.columns, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row)
      finite[row] = allFinite(rowAsFloats(matrix, row, 0, matrix.columns), matrix.columns);
  });
  const auto row = static_cast<size_t>(std::ranges::find(finite, 0) - finite.begin());
  for (size_t column = 0; row < matrix.rows && column < matrix.columns; ++column) {
    const float value = floatAt(matrix.dtype, matrix.row(row), column);
    if (!std::isfinite(value))
      fail(code::kNonFinite, name, "[", row, ", ", column, "] is ", std::isnan(value) ? "NaN" : "infinite");
  }
}

void measureColumns(const cpu::Context& context, const Matrix& matrix, const ColumnStatistics& out) {
  context.forRanges(matrix.columns, kTaskColumns, [&](size_t begin, size_t end) {
    const size_t count = end - begin;
    float least[kTaskColumns];
    float greatest[kTaskColumns];
    double squares[kTaskColumns] = {};
    std::fill_n(least, count, INFINITY);
    std::fill_n(greatest, count, -INFINITY);
    for (size_t row = 0; row < matrix.rows; ++row) {
      const float* values = rowAsFloats(matrix, row, begin, count);
      for (size_t column = 0; column < count; ++column) {
        const float value = values[column];
        least[column] = value < least[column] ? value : least[column];
        greatest[column] = value > greatest[column] ? value : greatest[column];
        squares[column] += double{value} * value;
      }
    }
    std::copy_n(least, count, out.least + begin);
    std::copy_n(greatest, count, out.greatest + begin);
    std::copy_n(squares, count, out.squares + begin);
  });
}

void addGram(const cpu::Context& context, const Matrix& tokens, const float* earlier, float* out) {
  const size_t side = tokens.columns;
  const cpu::Strided x = cpu::strided(tokens);
  cpu::multiplyDense(context,
                     {side, side, tokens.rows, x.transposed(), x, out, side, 1, cpu::strided(earlier, side), 1, true});
  for (size_t channel = 0; channel < side; ++channel) {
    if (!std::isfinite(out[channel * side + channel])) {
      fail(code::kNonFinite, "channel ", channel,
           " of the calibration data is too large: the sum of its squares overflows f32");
    }
  }
}

void addDrift(const cpu::Context& context, const Matrix& tokens, const Matrix& exact, float* drift) {
  const size_t side = tokens.columns;
  std::vector<float> differences(tokens.rows * side);
  for (size_t index = 0; index < differences.size(); ++index)
    differences[index] = floatAt(exact.dtype, exact.data, index) - floatAt(tokens.dtype, tokens.data, index);
  cpu::multiplyDense(context, {side, side, tokens.rows, cpu::strided(differences.data(), side).transposed(),
                               cpu::strided(tokens), drift, side, 1, cpu::strided(drift, side)});
}

Distance outputDistance(const cpu::Context& context, const cpu::Layer& layer, const Matrix& tokens,
                        const float* expected) {
  const Matrix wanted{DType::F32, expected, tokens.rows, layer.outFeatures()};
  return distanceFrom(context, wanted, kBatchTokens, nullptr, [&](size_t first, size_t count, float* rows) {
    layer.forward(context, tokens.slice(first, count), rows);
  });
}

Distance weightDistance(const cpu::Context& context, const cpu::Layer& layer, const Matrix& weight, float* remainder) {
  return distanceFrom(context, weight, divideUp(kBatchElements, weight.columns), remainder,
                      [&](size_t first, size_t count, float* rows) { layer.dequantize(context, first, count, rows); });
}

}  // namespace dq::fit
