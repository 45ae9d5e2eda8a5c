// Measurements of weights and tokens, and of a layer's distance from them.
#pragma once

#include <string>

#include "cpu/context.h"
#include "cpu/layer.h"

namespace dq::fit {

// One of each for every column.
struct ColumnStatistics {
  float* least;
  float* greatest;
  double* squares;  // their sum
};

// Throws DQ_NON_FINITE, naming the first bad element as name[row, column].
void checkFinite(const cpu::Context& context, const Matrix& matrix, const std::string& name);

// The matrix must be finite, and have a row.
void measureColumns(const cpu::Context& context, const Matrix& matrix, const ColumnStatistics& out);

// out[columns][columns] = earlier + tokens^T tokens. `earlier` may be null, or `out`. Throws DQ_NON_FINITE if that
// overflows.
void addGram(const cpu::Context& context, const Matrix& tokens, const float* earlier, float* out);

// drift[columns][columns] += (exact - tokens)^T tokens
void addDrift(const cpu::Context& context, const Matrix& tokens, const Matrix& exact, float* drift);

// Sums over the elements of a difference, and of the squares of what was expected.
struct Distance {
  double absolute = 0;
  double squared = 0;
  double signal = 0;
};

// Between the layer's output and expected[tokens.rows][outFeatures].
Distance outputDistance(const cpu::Context& context, const cpu::Layer& layer, const Matrix& tokens,
                        const float* expected);

// Between the weight that the layer stands for and `weight`. Writes weight - layer to `remainder`, unless that is null.
Distance weightDistance(const cpu::Context& context, const cpu::Layer& layer, const Matrix& weight, float* remainder);

}  // namespace dq::fit
