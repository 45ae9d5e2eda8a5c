// The steps of VPTQ and AEC-SVQ, against their definitions in float64.
#include "fit/columns.h"

#include <cmath>

#include "correlated.h"
#include "fit/k_means.h"
#include "fit/sweep.h"
#include "harness.h"

namespace dq::test {
namespace {

// More than two of a sweep's blocks.
constexpr size_t kRows = 50, kWidth = 150, kTokens = 600;
const std::vector<float> kWeight = normals(kRows * kWidth, 1);
const Matrix kMatrix{DType::F32, kWeight.data(), kRows, kWidth};

LayerSpec specOf(size_t length, int bits) {
  LayerSpec spec;
  spec.transform.inFeatures = spec.transform.width = spec.weight.width = spec.weight.columns.main.end = kWidth;
  spec.weight.format = WeightFormat::Columns;
  spec.weight.columns.main.length = length;
  spec.weight.columns.main.bits[0] = bits;
  return spec;
}

struct Fitted {
  std::vector<uint8_t> indices;   // [strip][column]
  std::vector<double> codewords;  // with the scale

  bool operator==(const Fitted&) const = default;
};

Fitted fitWith(size_t length, int bits, fit::ColumnSettings settings, size_t threads = 3) {
  const LayerSpec spec = specOf(length, bits);
  const ColumnPart& part = spec.weight.columns.main;
  std::vector<uint8_t> codes(part.stripsFor(kRows) * part.rowBytes());
  std::vector<uint16_t> entries(length << bits);
  std::vector<float> scales(kRows);
  settings.scalesEachRow = false;
  fit::fitColumns(contextFor(allKernels().back(), threads), kMatrix, spec, settings,
                  {scales.data(), {}, {codes.data(), {entries.data()}}});
  Fitted fitted{std::vector<uint8_t>(part.stripsFor(kRows) * kWidth), {}};
  for (size_t strip = 0; strip < part.stripsFor(kRows); ++strip)
    readIndices(&codes[strip * part.rowBytes()], kWidth, bits, &fitted.indices[strip * kWidth]);
  for (const uint16_t entry : entries) fitted.codewords.push_back(double{f16ToFloat(entry)} * scales[0]);
  return fitted;
}

std::vector<double> invert(std::vector<double> matrix) {
  for (size_t pivot = 0; pivot < kWidth; ++pivot) {
    const double value = std::exchange(matrix[pivot * (kWidth + 1)], 1);
    for (size_t column = 0; column < kWidth; ++column) matrix[pivot * kWidth + column] /= value;
    for (size_t row = 0; row < kWidth; ++row) {
      const double share = row == pivot ? 0 : std::exchange(matrix[row * kWidth + pivot], 0);
      for (size_t column = 0; column < kWidth; ++column)
        matrix[row * kWidth + column] -= share * matrix[pivot * kWidth + column];
    }
  }
  return matrix;
}

// Replays GPTQ as its paper has it, with the inverse Hessian and no blocks. Each index must be the nearest codeword.
void expectGptq(const Fitted& fitted, size_t length, const std::vector<float>& gram) {
  std::vector<double> hessian(gram.begin(), gram.end());
  std::vector<size_t> order(kWidth);
  double mean = 0;
  for (size_t channel = 0; channel < kWidth; ++channel)
    mean += hessian[(order[channel] = channel) * (kWidth + 1)] / kWidth;
  std::ranges::stable_sort(order, [&](size_t a, size_t b) { return gram[a * (kWidth + 1)] > gram[b * (kWidth + 1)]; });
  for (size_t channel = 0; channel < kWidth; ++channel) hessian[channel * (kWidth + 1)] += 0.01 * mean;
  std::vector<double> inverse = invert(hessian);
  std::vector<double> weight(kWeight.begin(), kWeight.end());
  for (const size_t channel : order) {
    const std::vector<double> own(&inverse[channel * kWidth], &inverse[channel * kWidth] + kWidth);
    for (size_t top = 0; top < kRows; top += length) {
      const auto distanceTo = [&](size_t index) {
        double sum = 0;
        for (size_t row = 0; row < length; ++row)
          sum += std::pow(weight[(top + row) * kWidth + channel] - fitted.codewords[index * length + row], 2);
        return sum;
      };
      const size_t chosen = fitted.indices[top / length * kWidth + channel];
      // The factor is f32, and the Hessian's condition number is about 300.
      for (size_t other = 0; other < fitted.codewords.size() / length; ++other)
        expect(distanceTo(chosen) <= distanceTo(other) + 1e-3);
      for (size_t row = top; row < top + length; ++row) {
        const double error =
            (weight[row * kWidth + channel] - fitted.codewords[chosen * length + row - top]) / own[channel];
        for (size_t column = 0; column < kWidth; ++column) weight[row * kWidth + column] -= error * own[column];
      }
    }
    for (size_t index = 0; index < inverse.size(); ++index)
      inverse[index] -= own[index / kWidth] * own[index % kWidth] / own[channel];
  }
}

fit::ColumnSettings under(const std::vector<float>& gram) {
  fit::ColumnSettings settings;
  settings.gram = gram.data();
  return settings;
}

const Test gptq("the sweep is GPTQ on vectors, and plain nearest codewords for a diagonal Hessian", [] {
  const std::vector<float> gram = correlatedTokens(kTokens, kWidth, 2).gram;
  std::vector<float> diagonal(gram.size());
  for (size_t channel = 0; channel < kWidth; ++channel) diagonal[channel * (kWidth + 1)] = gram[channel * (kWidth + 1)];
  for (const auto& [length, bits] : {std::pair{size_t{1}, 3}, {5, 8}}) {
    expectGptq(fitWith(length, bits, under(gram)), length, gram);
    expectGptq(fitWith(length, bits, under(diagonal)), length, diagonal);
    expectGptq(fitWith(length, bits, {}), length, diagonal);
  }
});

const Test invariant("neither the threads nor the Hessian's scale change a code, nor a compensation with no drift", [] {
  const auto [x, gram] = correlatedTokens(kTokens, kWidth, 2);
  std::vector<float> larger = gram;
  for (float& value : larger) value *= 0x1p30f;
  const Fitted usual = fitWith(3, 6, under(gram));
  expect(usual == fitWith(3, 6, under(gram), 1) && usual == fitWith(3, 6, under(larger)));
  const std::vector<float> none(gram.size());
  fit::ColumnSettings settings = under(gram);
  settings.compensation = {none.data(), std::nullopt, true};
  expect(usual == fitWith(3, 6, settings));
});

const Test lloyd("weighted k-means never raises its objective, and serves the heavy points better", [] {
  const cpu::Context context = contextFor(allKernels().back());
  std::vector<float> weights(2000, 1);
  for (size_t point = 0; point < weights.size(); point += 10) weights[point] = 100;
  fit::KMeans weighted(context, 6, 4, normals(8000, 1), weights);
  double objective = weighted.assign();
  for (int round = 0; round < 12; ++round) {
    weighted.update();
    const double next = weighted.assign();
    expect(next <= std::exchange(objective, next) * (1 + 1e-5));
  }
  fit::KMeans plain(context, 6, 4, normals(8000, 1));
  plain.iterate(12);
  weighted.centres = plain.centres;
  expect(weighted.assign() > 1.2 * objective);
});

const Test factors("the shares and pivots reproduce the Hessian", [] {
  const std::vector<float> gram = correlatedTokens(kTokens, kWidth, 2).gram;
  const fit::ErrorFeedback feedback(contextFor(allKernels().back()), specOf(1, 1).transform, gram.data(), 0);
  const double unit = std::ranges::max(gram);
  for (size_t row = 0; row < kWidth; ++row) {
    for (size_t column = row; column < kWidth; ++column) {
      double sum = 0;
      for (size_t k = 0; k <= row; ++k)
        sum += double{feedback.pivot(k)} * (k == row ? 1 : feedback.sharesOf(k)[row]) *
               (k == column ? 1 : feedback.sharesOf(k)[column]);
      expect(std::abs(sum - gram[feedback.channelAt(row) * kWidth + feedback.channelAt(column)] / unit) < 32 * 0x1p-24);
    }
  }
});

const Test leastSquares("without damping, W + V is the least-squares fit of the float model's outputs", [] {
  const cpu::Context context = contextFor(allKernels().back());
  const auto [x, gram] = correlatedTokens(kTokens, kWidth, 2);
  const std::vector<float> differences = normals(x.size(), 3);
  const std::vector<float> drift = crossProduct(differences, x, kWidth);
  const TransformSpec transform = specOf(1, 1).transform;
  const fit::Columns targets(context, kMatrix, transform, true);
  const fit::ErrorFeedback feedback(context, transform, gram.data(), 0);
  const fit::Compensation compensation(context, transform, targets, gram.data(), feedback, 0, {drift.data(), 1, true});
  // The normal equations: V X^T X = W (Xf - X)^T X.
  for (size_t index = 0; index < kRows * kWidth; ++index) {
    const size_t row = index / kWidth, column = index % kWidth;
    double difference = 0, sizes = 0;
    for (size_t position = 0; position < kWidth; ++position) {
      const size_t channel = feedback.channelAt(position);
      const double terms[] = {double{compensation.correction(position)[row]} * gram[channel * kWidth + column],
                              double{targets.at(channel)[row]} * drift[channel * kWidth + column]};
      difference += terms[0] - terms[1];
      sizes += std::abs(terms[0]) + std::abs(terms[1]);
    }
    expect(std::abs(difference) < 32 * 0x1p-24 * sizes);
  }
});

const Test shrinkage("the adaptive strength is 1 with no noise and no pull, and falls to 0 as the noise grows", [] {
  const std::vector<float> correction = {3, 4}, none = {0, 0}, half = {1.5f, 2};
  expect(fit::adaptiveStrength(correction.data(), none.data(), 2, 0) == 1);
  expect(fit::adaptiveStrength(correction.data(), none.data(), 2, 75) == 0.25f);
  expect(fit::adaptiveStrength(correction.data(), half.data(), 2, 0) == 0.5f);
  expect(fit::adaptiveStrength(correction.data(), none.data(), 2, 1e300) == 0);
  expect(fit::adaptiveStrength(none.data(), none.data(), 2, 0) == 0);
});

}  // namespace
}  // namespace dq::test
