// The offline loops.
#include <cmath>
#include <numeric>

#include "cpu/layer.h"
#include "fit/haar.h"
#include "fit/low_rank.h"
#include "fit/scalar_codes.h"
#include "fit/statistics.h"
#include "harness.h"
#include "sample_layer.h"

namespace dq::test {
namespace {

// Fits a sample layer's description to a weight, in place of its random codes.
struct Fitted {
  Fitted(const cpu::Context& context, const SampleLayer& sample, const Matrix& weight, const float* gram = nullptr,
         bool clip = false)
      : spec(checkLayer(sample.description)),
        codes(spec.weight.codes.elements()),
        scales(spec.weight.scales.elements()),
        zeros(scales.size()) {
    const fit::ScalarCodes out{codes.data(), DType::BF16, scales.data(), spec.weight.zeros ? zeros.data() : nullptr};
    fit::GridSettings settings;
    settings.clip = clip;
    fit::fitScalarCodes(context, weight, spec, settings, {gram, 0.01}, out);
    spec.weight.codes.data = out.codes;
    spec.weight.scales.data = out.scales;
    spec.weight.zeros.data = out.zeros;
  }

  LayerSpec spec;
  std::vector<uint8_t> codes;
  std::vector<uint16_t> scales;
  std::vector<uint8_t> zeros;
};

const Test sameBytes("rounding gives the same bytes everywhere, and the error that is measured", [] {
  for (int bits = 2; bits <= 8; ++bits) {
    const bool rotated = bits % 2 == 0;
    const Recipe recipe{.inFeatures = rotated ? 192u : 77u,
                        .outFeatures = 70,
                        .weightBits = bits,
                        .groupSize = 32,
                        .weightZeros = bits > 4,
                        .rotation = rotated ? "hadamard" : "none",
                        .scaleType = DType::BF16,
                        .smooth = bits > 5,
                        .ordered = bits > 3};
    const SampleLayer sample(recipe, 1);
    const std::vector<float> values = normals(recipe.outFeatures * recipe.inFeatures, 2);
    const Matrix weight{DType::F32, values.data(), recipe.outFeatures, recipe.inFeatures};
    std::vector<uint8_t> firstCodes;
    for (const cpu::Kernels& kernels : allKernels()) {
      const cpu::Context context = contextFor(kernels, firstCodes.empty() ? 1 : 3);
      const Fitted fitted(context, sample, weight, nullptr, bits == 3);
      if (firstCodes.empty()) firstCodes = fitted.codes;
      expect(fitted.codes == firstCodes);

      const cpu::Layer layer(context, fitted.spec);
      std::vector<float> restored(values.size());
      layer.dequantize(context, 0, weight.rows, restored.data());
      double error = 0;
      for (size_t at = 0; at < values.size(); ++at) error += std::pow(double{values[at]} - restored[at], 2);
      const fit::Distance distance = fit::weightDistance(context, layer, weight, nullptr);
      expect(std::abs(distance.squared / error - 1) < 4 * 0x1p-24);
      // A range of about five deviations, in 2^bits - 2 steps of uniform noise; twice that for the smoothing.
      expect(std::sqrt(error / distance.signal) < 2 * 5 / ((1 << bits) - 2.0) / std::sqrt(12));
    }
  }
});

// GPTQ as its paper first states it: after each channel, update the rest through H^-1 and eliminate that channel from
// it.
std::vector<int> textbookGptq(std::vector<double> row, std::vector<double> inverse, const std::vector<size_t>& order,
                              const std::vector<double>& steps) {
  const size_t width = row.size();
  std::vector<int> levels(width);
  for (const size_t channel : order) {
    levels[channel] = static_cast<int>(std::clamp(std::nearbyint(row[channel] / steps[channel]), -7.0, 7.0));
    const std::vector<double> pivot(&inverse[channel * width], &inverse[channel * width] + width);
    const double error = (row[channel] - levels[channel] * steps[channel]) / pivot[channel];
    for (size_t other = 0; other < width; ++other) row[other] -= error * pivot[other];
    for (size_t index = 0; index < inverse.size(); ++index)
      inverse[index] -= pivot[index / width] * pivot[index % width] / pivot[channel];
  }
  return levels;
}

// Gauss-Jordan, in place.
std::vector<double> invert(std::vector<double> matrix, size_t side) {
  for (size_t pivot = 0; pivot < side; ++pivot) {
    const double factor = 1 / std::exchange(matrix[pivot * side + pivot], 1);
    for (size_t column = 0; column < side; ++column) matrix[pivot * side + column] *= factor;
    for (size_t row = 0; row < side; ++row) {
      const double share = row == pivot ? 0 : std::exchange(matrix[row * side + pivot], 0);
      for (size_t column = 0; column < side; ++column)
        matrix[row * side + column] -= share * matrix[pivot * side + column];
    }
  }
  return matrix;
}

const Test feedback("error feedback picks the codes of textbook GPTQ in float64, also behind a transform", [] {
  for (const bool transformed : {false, true}) {
    const Recipe recipe{.inFeatures = transformed ? 128u : 203u,
                        .outFeatures = 66,
                        .groupSize = 32,
                        .rotation = transformed ? "hadamard" : "none",
                        .scaleType = DType::BF16,
                        .smooth = transformed,
                        .ordered = transformed};
    const size_t width = recipe.inFeatures;
    const size_t tokens = 150;
    const SampleLayer sample(recipe, 1);
    std::vector<float> x = normals(tokens * width, 3);
    for (size_t index = 1; index < x.size(); ++index) x[index] += 0.8f * x[index - 1];
    const std::vector<float> values = normals(recipe.outFeatures * width, 2);

    std::vector<double> hessian(width * width);
    for (size_t token = 0; token < tokens; ++token) {
      const std::vector<double> seen = sample.transform(&x[token * width], 0);
      for (size_t index = 0; index < hessian.size(); ++index)
        hessian[index] += seen[index / width] * seen[index % width];
    }
    std::vector<size_t> order(width);
    std::iota(order.begin(), order.end(), size_t{0});
    std::ranges::sort(order, [&](size_t a, size_t b) { return hessian[a * (width + 1)] > hessian[b * (width + 1)]; });
    double trace = 0;
    for (size_t channel = 0; channel < width; ++channel) trace += hessian[channel * (width + 1)];
    for (size_t channel = 0; channel < width; ++channel)
      hessian[channel * (width + 1)] += 0.01 * trace / static_cast<double>(width);
    const std::vector<double> inverse = invert(hessian, width);

    for (const cpu::Kernels& kernels : allKernels()) {
      const cpu::Context context = contextFor(kernels);
      std::vector<float> gram(width * width);
      fit::addGram(context, {DType::F32, x.data(), 100, width}, nullptr, gram.data());
      fit::addGram(context, {DType::F32, &x[100 * width], tokens - 100, width}, gram.data(), gram.data());
      const Matrix weight{DType::F32, values.data(), recipe.outFeatures, width};
      const Fitted fitted(context, sample, weight, gram.data());
      expect(fitted.codes == Fitted(contextFor(kernels, 1), sample, weight, gram.data()).codes);

      // One value within rounding of a boundary changes the rest of its row, so one row may differ.
      int differing = 0;
      for (const size_t row : {0u, 1u, 2u, 3u, 63u, 64u, 65u}) {
        // The transform divides by the smoothing, and weights are multiplied by it.
        std::vector<float> own(&values[row * width], &values[row * width] + width);
        const TensorView& smooth = fitted.spec.transform.smooth;
        for (size_t at = 0; at < width && smooth; ++at)
          own[at] *= std::pow(floatAt(smooth.dtype, smooth.data, at), 2.0f);
        std::vector<double> steps;
        for (size_t at = 0; at < width; ++at)
          steps.push_back(bf16ToFloat(fitted.scales[row * fitted.spec.weight.groups() + at / 32]));
        const std::vector<int> levels = textbookGptq(sample.transform(own.data(), 0), inverse, order, steps);
        const uint8_t* stream = &fitted.codes[row * fitted.spec.weight.rowBytes()];
        size_t at = 0;
        differing += !std::ranges::all_of(
            levels, [&](int level) { return ++at, (stream[(at - 1) / 2] >> (at - 1) % 2 * 4 & 15) == level + 8; });
      }
      expect(differing <= 1);
    }
  }
});

const Test lowRank("the truncated SVD leaves the sum of the discarded squared singular values", [] {
  constexpr size_t kRows = 64, kColumns = 128, kRank = 6;
  std::vector<float> left(kRows * kRows), right(kRows * kColumns);
  fit::sampleHaarRows(contextFor(allKernels().front()), kRows, kRows, 1, left.data());
  fit::sampleHaarRows(contextFor(allKernels().front()), kRows, kColumns, 2, right.data());
  std::vector<float> scales = normals(kColumns, 3);
  for (float& scale : scales) scale = std::exp(scale);
  // A slow decay, a cliff below the rank, nothing at all, and sizes whose squares overflow.
  for (const auto& [decay, kept, size] :
       {std::tuple{0.9, kRows, 1.0}, {0.5, size_t{3}, 1.0}, {0.0, size_t{0}, 1.0}, {0.8, kRows, 1e25}}) {
    std::vector<double> scaled(kRows * kColumns);
    double total = 0, discarded = 0;
    for (size_t index = 0; index < kept; ++index) {
      const double singular = size * std::pow(decay, index);
      total += singular * singular;
      if (index >= kRank) discarded += singular * singular;
      for (size_t at = 0; at < scaled.size(); ++at)
        scaled[at] += singular * left[index * kRows + at / kColumns] * right[index * kColumns + at % kColumns];
    }
    std::vector<float> weight;
    for (size_t at = 0; at < scaled.size(); ++at)
      weight.push_back(static_cast<float>(scaled[at] / scales[at % kColumns]));
    for (const cpu::Kernels& kernels : allKernels()) {
      std::vector<float> basis(16 * kRows);
      std::vector<uint16_t> down(kRank * kColumns), up(kRows * kRank);
      fit::fitLowRank(contextFor(kernels),
                      {{DType::F32, weight.data(), kRows, kColumns}, scales.data(), kRank, 0, basis.data(), 16},
                      down.data(), up.data());
      double missed = 0;
      for (size_t at = 0; at < scaled.size(); ++at) {
        double fit = 0;
        for (size_t index = 0; index < kRank; ++index) {
          fit += double{bf16ToFloat(up[at / kColumns * kRank + index])} *
                 bf16ToFloat(down[index * kColumns + at % kColumns]);
        }
        missed += std::pow(scaled[at] - fit * scales[at % kColumns], 2);
      }
      // The iteration's own tolerance, and one rounding to bf16 in each factor.
      expect(std::abs(missed - discarded) <= 1e-4 * discarded + 2 * 0x1p-16 * total);
    }
  }
});

const Test haar("Haar rows are orthonormal, with a diagonal as often negative as positive", [] {
  constexpr size_t kWidth = 192;
  constexpr size_t kRows = 190;
  std::vector<float> matrix(kRows * kWidth);
  fit::sampleHaarRows(contextFor(allKernels().front()), kRows, kWidth, 5, matrix.data());
  double trace = 0;
  for (size_t a = 0; a < kRows; ++a) {
    trace += matrix[a * kWidth + a];
    for (size_t b = 0; b <= a; ++b) {
      double product = 0;
      for (size_t at = 0; at < kWidth; ++at) product += double{matrix[a * kWidth + at]} * matrix[b * kWidth + at];
      expect(std::abs(product - (a == b)) < kWidth * 0x1p-24);
    }
  }
  // The trace of a Haar matrix is standard normal. Without the sign correction it is near -sqrt(width).
  expect(std::abs(trace) < 4);
});

}  // namespace
}  // namespace dq::test
