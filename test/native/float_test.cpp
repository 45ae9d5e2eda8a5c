// The float operations, on every back end that has them: products, norms, attention and softmax.
#include <cmath>

#include "backend.h"
#include "cpu/dense.h"
#include "cpu/layer.h"
#include "harness.h"
#include "sample_layer.h"

namespace dq::test {
namespace {

constexpr double kEpsilon = 0x1p-24;

double at(const cpu::Strided& matrix, size_t row, size_t column) {
  return floatAt(matrix.dtype, matrix.from(row, column).data, 0);
}

Bounded productAt(const cpu::Strided& a, const cpu::Strided& b, size_t depth, size_t row, size_t column,
                  double productError = 0) {
  Bounded sum;
  for (size_t step = 0; step < depth; ++step) {
    const double term = at(a, row, step) * at(b, step, column);
    sum = {sum.value + term, sum.slack + ((2 + std::sqrt(depth)) * kEpsilon + productError) * std::abs(term)};
  }
  return sum;
}

const Test dense("the float GEMM takes any dtype and order, with ragged edges and several blocks", [] {
  std::mt19937 random(3);
  for (uint32_t trial = 0; trial < 24; ++trial) {
    const auto side = [&](uint32_t axis) { return size_t{1} + random() % (trial % 3 == axis ? 420 : 40); };
    const size_t rows = side(0), columns = side(1), depth = side(2);
    const auto dtype = static_cast<DType>(random() % 3);
    const std::vector<uint8_t> a = narrow(dtype, normals(rows * depth, 1));
    const std::vector<uint8_t> b = narrow(dtype, normals(depth * columns, 2));
    const std::vector<uint8_t> base = narrow(dtype, normals(rows * columns, 3));
    const auto either = [&](const void* data, size_t height, size_t width) {
      return random() % 2 == 0 ? cpu::Strided{dtype, data, width, 1} : cpu::Strided{dtype, data, 1, height};
    };
    const cpu::Strided out = either(nullptr, rows, columns);
    cpu::DenseProduct product{rows,
                              columns,
                              depth,
                              either(a.data(), rows, depth),
                              either(b.data(), depth, columns),
                              nullptr,
                              out.rowStride,
                              out.columnStride,
                              either(base.data(), rows, columns),
                              -1};
    for (const cpu::Kernels& kernels : allKernels()) {
      std::vector<float> y(rows * columns);
      product.out = y.data();
      cpu::multiplyDense(contextFor(kernels), product);
      for (size_t index = 0; index < y.size(); ++index) {
        const size_t row = index / columns, column = index % columns;
        const Bounded sum = productAt(product.a, product.b, depth, row, column);
        const double expected = at(product.base, row, column) - sum.value;
        expect(std::abs(y[row * out.rowStride + column * out.columnStride] - expected) <=
               sum.slack + kEpsilon * std::abs(expected));
      }
    }
  }
});

Description floatLayer(DType dtype, const std::vector<uint8_t>& weight, size_t rows, size_t columns) {
  return {{{"inFeatures", static_cast<double>(columns)}, {"outFeatures", static_cast<double>(rows)}},
          {{"weight", {dtype, {rows, columns}, weight.data()}}}};
}

const ConformanceTest floatLayers("a float layer multiplies in any dtype", [] {
  constexpr size_t kChannels = 283;
  for (const DType dtype : {DType::F32, DType::F16, DType::BF16}) {
    for (const auto& [rows, tokens] : {std::pair<size_t, size_t>{5, 7}, {40, 70}, {131, 7}, {131, 33}}) {
      const std::vector<float> x = normals(tokens * kChannels, 1);
      const std::vector<uint8_t> weight = narrow(dtype, normals(rows * kChannels, 2));
      for (const auto& backend : allBackends()) {
        std::vector<float> y(tokens * rows);
        Output output;
        output.out = y.data();
        backend->pack(checkFloatLayer(floatLayer(dtype, weight, rows, kChannels)))
            ->forward({DType::F32, x.data(), tokens, kChannels}, {}, output);
        for (size_t index = 0; index < y.size(); ++index) {
          const Bounded sum =
              productAt(cpu::strided(x.data(), kChannels), {dtype, weight.data(), 1, kChannels}, kChannels,
                        index / rows, index % rows, backend->productError(DType::F32, DType::F32));
          expect(std::abs(y[index] - sum.value) <= sum.slack);
        }
      }
    }
  }
});

const Test floatWeights("a float layer gives its weight back", [] {
  constexpr size_t kChannels = 83;
  for (const DType dtype : {DType::F32, DType::F16, DType::BF16}) {
    for (const size_t rows : {5u, 40u, 131u}) {
      const std::vector<uint8_t> weight = narrow(dtype, normals(rows * kChannels, 2));
      const cpu::Context context = contextFor(allKernels().back());
      std::vector<float> restored(rows * kChannels);
      cpu::Layer(context, checkFloatLayer(floatLayer(dtype, weight, rows, kChannels)))
          .dequantize(context, 0, rows, restored.data());
      expect(narrow(dtype, restored) == weight);
    }
  }
});

const Test prologues("norms and modulation agree with float64 at any magnitude, with the same bits everywhere", [] {
  constexpr size_t kTokens = 6;
  for (const size_t width : {1u, 37u, 200u}) {
    for (const float magnitude : {1.0f, 1e-25f, 1e30f}) {
      for (const Norm norm : {Norm::None, Norm::Layer, Norm::Rms}) {
        std::vector<float> x = normals(kTokens * width, 1);
        for (float& value : x) value = (value + 2) * magnitude;
        const std::vector<uint8_t> operands = narrow(DType::BF16, normals(7 * width, 2));
        const auto rows = [&](size_t first, size_t count) {
          return RepeatedRows{Matrix{DType::BF16, operands.data(), 7, width}.slice(first, count), kTokens / count};
        };
        const Prologue prologue{norm, 1e-5, rows(0, 1), rows(1, 1), rows(2, 2), rows(4, 3), {}};
        std::vector<float> first;
        for (const cpu::Kernels& kernels : allKernels()) {
          std::vector<float> y(x.size());
          cpu::applyPrologue(contextFor(kernels), prologue, {DType::F32, x.data(), kTokens, width}, y.data());
          if (first.empty()) first = y;
          expect(y == first);
        }
        for (size_t token = 0; token < kTokens; ++token) {
          const float* row = &x[token * width];
          double mean = 0, variance = 0;
          for (size_t index = 0; index < width && norm == Norm::Layer; ++index)
            mean += row[index] / static_cast<double>(width);
          for (size_t index = 0; index < width; ++index)
            variance += std::pow(row[index] - mean, 2) / static_cast<double>(width);
          const double factor = norm == Norm::None ? 1 : 1 / std::sqrt(variance + prologue.epsilon);
          for (size_t index = 0; index < width; ++index) {
            const auto of = [&](const RepeatedRows& operand) {
              return double{floatAt(DType::BF16, operand.rowFor(token), index)};
            };
            const double gain = 1 + of(prologue.scale);
            const double expected =
                ((row[index] - mean) * factor * of(prologue.weight) + of(prologue.bias)) * gain + of(prologue.shift);
            // The mean's own error counts in full, but one value's mean is exact.
            const double size =
                width == 1 && norm == Norm::Layer ? 0 : (std::abs(row[index]) + std::abs(mean)) * factor;
            const double terms = (size * std::abs(of(prologue.weight)) + std::abs(of(prologue.bias))) * std::abs(gain) +
                                 std::abs(of(prologue.shift));
            expect(std::abs(first[token * width + index] - expected) <= 8 * kEpsilon * terms);
          }
        }
      }
    }
  }
});

const ConformanceTest attention("attention agrees with float64, at once or a few tokens at a time", [] {
  constexpr size_t kHeads = 2, kTokens = 70;
  constexpr float kScale = 0.4f;
  for (const size_t headWidth : {7u, 80u}) {
    const size_t width = kHeads * headWidth;
    const std::vector<float> qkv = normals(kTokens * 3 * width, 1);
    std::vector<Bounded> expected(kTokens * width);
    for (size_t query = 0; query < kTokens; ++query) {
      for (size_t start = 0; start < width; start += headWidth) {
        const cpu::Strided queries = cpu::strided(&qkv[start], 3 * width);
        std::vector<Bounded> scores;
        double total = 0, doubt = 0;
        for (size_t key = 0; key <= query; ++key) {
          scores.push_back(productAt(queries, queries.from(0, width).transposed(), headWidth, query, key));
          total += std::exp(kScale * scores[key].value);
          doubt = std::max(doubt, 2 * kScale * scores[key].slack + (8 + std::sqrt(kTokens)) * kEpsilon);
        }
        for (size_t index = 0; index < (query + 1) * headWidth; ++index) {
          const size_t key = index / headWidth, channel = index % headWidth;
          const double term = std::exp(kScale * scores[key].value) / total * at(queries, key, 2 * width + channel);
          Bounded& sum = expected[query * width + start + channel];
          sum = {sum.value + term, sum.slack + doubt * std::abs(term)};
        }
      }
    }
    for (const auto& backend : allBackends()) {
      for (const size_t step : {kTokens, size_t{1}, size_t{33}}) {
        const std::vector<float> y = attendInSteps(*backend, {kHeads, narrow32(headWidth), kTokens}, qkv, step, kScale);
        for (size_t index = 0; index < y.size(); ++index)
          expect(std::abs(y[index] - expected[index].value) <= expected[index].slack);
      }
    }
  }
});

const ConformanceTest softmax("log probabilities survive any offset, and a NaN stays in its row", [] {
  constexpr size_t kClasses = 301;
  std::vector<float> logits = normals(4 * kClasses, 1);
  for (size_t index = 0; index < logits.size(); ++index)
    logits[index] = 5 * logits[index] + std::array{0.0f, -900.0f, 900.0f, 0.0f}[index / kClasses];
  logits.back() = std::nanf("");
  const std::vector<uint32_t> targets = {0, 17, 300, 1};
  for (const auto& backend : allBackends()) {
    const std::vector<double> out = backend->logProbabilities(logits, targets);
    for (size_t row = 0; row < 3; ++row) {
      double total = 0;
      for (size_t index = 0; index < kClasses; ++index)
        total += std::exp(double{logits[row * kClasses + index]} - logits[row * kClasses + targets[row]]);
      expect(std::abs(out[row] + std::log(total)) <= 16 * kEpsilon);
    }
    expect(std::isnan(out[3]));
  }
});

}  // namespace
}  // namespace dq::test
