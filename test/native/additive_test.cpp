// The search for codewords, k-means and the fit of additive codebooks.
#include "fit/additive.h"

#include <cmath>
#include <numeric>

#include "correlated.h"
#include "fit/codeword_search.h"
#include "fit/k_means.h"
#include "fit/sign_search.h"
#include "harness.h"
#include "sample_layer.h"

namespace dq::test {
namespace {

CodebookSpec shapeOf(size_t count, int bits, size_t length) {
  CodebookSpec shape;
  shape.count = count;
  shape.bits = bits;
  shape.length = length;
  return shape;
}

double distance(const CodebookSpec& shape, const std::vector<float>& entries, const uint16_t* indices,
                const float* point) {
  double squares = 0;
  for (size_t channel = 0; channel < shape.length; ++channel) {
    double rest = point[channel];
    for (size_t book = 0; book < shape.count; ++book)
      rest -= entries[(book * shape.size() + indices[book]) * shape.length + channel];
    squares += rest * rest;
  }
  return squares;
}

const Test nearest("with one codebook the search is for the nearest codeword", [] {
  for (const CodebookSpec& shape : {shapeOf(1, 8, 8), shapeOf(1, 11, 9), shapeOf(1, 2, 1), shapeOf(1, 6, 3)}) {
    const std::vector<float> entries = normals(shape.elements(), 1);
    for (const cpu::Kernels& kernels : allKernels()) {
      const fit::CodewordSearch search(kernels, shape, entries.data());
      for (uint32_t trial = 0; trial < 50; ++trial) {
        const std::vector<float> point = normals(shape.length, trial + 2);
        uint16_t found = 0;
        search.improve(point.data(), 4, false, &found);
        // A key gives up to seven of a float's bits to the index.
        const double least = distance(shape, entries, &found, point.data()) * (1 - 0x1p-15) - 1e-5;
        for (uint16_t other = 0; other < shape.size(); ++other)
          expect(distance(shape, entries, &other, point.data()) >= least);
      }
    }
  }
});

const Test beams("a search from given indices never does worse, and a wider beam does better on the whole", [] {
  const CodebookSpec shape = shapeOf(3, 8, 8);
  std::vector<float> entries = normals(shape.elements(), 1);
  for (size_t index = 0; index < entries.size(); ++index)
    entries[index] *= std::array{0.8f, 0.4f, 0.2f}[index * 3 / entries.size()];
  const fit::CodewordSearch search(allKernels().back(), shape, entries.data());
  double totals[2] = {};
  for (uint32_t trial = 0; trial < 300; ++trial) {
    const std::vector<float> point = normals(8, trial + 2);
    uint16_t narrow[3];
    uint16_t wide[3];
    search.improve(point.data(), 1, false, narrow);
    search.improve(point.data(), 16, false, wide);
    const double best = distance(shape, entries, wide, point.data());
    totals[0] += distance(shape, entries, narrow, point.data());
    totals[1] += best;
    search.improve(point.data(), 1, true, wide);
    expect(distance(shape, entries, wide, point.data()) <= best * (1 + 1e-5));
  }
  expect(totals[1] < 0.9 * totals[0]);
});

const Test signs("the exact search for signs matches brute force, and the heuristic never beats it", [] {
  for (CodebookSpec shape : {shapeOf(1, 8, 4), shapeOf(2, 8, 8), shapeOf(2, 8, 6), shapeOf(3, 8, 8)}) {
    std::vector<float> projection = normals(shape.length * 8 * shape.count, 1);
    for (float& value : projection) value /= std::sqrt(8.0f * static_cast<float>(shape.count));
    shape.projection = {DType::F32, {shape.length, 8 * shape.count}, projection.data()};
    const std::vector<float> entries = floatsOf(shape);
    const fit::SignSearch exact(allKernels().back(), shape, nullptr, true);
    const fit::SignSearch heuristic(allKernels().front(), shape, nullptr, false);
    for (uint32_t trial = 0; trial < (shape.count < 3 ? 20 : 200); ++trial) {
      const std::vector<float> point = normals(shape.length, trial + 2);
      uint16_t found[3];
      exact.improve(point.data(), 1, false, found);
      // The search adds a constant of a few units, and its keys give four bits to the index.
      const double least = distance(shape, entries, found, point.data()) - 1e-4;
      heuristic.improve(point.data(), 16, false, found);
      expect(distance(shape, entries, found, point.data()) >= least);
      for (uint32_t all = 0; shape.count < 3 && all < 1u << 8 * shape.count; ++all) {
        const uint16_t other[] = {static_cast<uint16_t>(all & 255), static_cast<uint16_t>(all >> 8)};
        expect(distance(shape, entries, other, point.data()) >= least);
      }
    }
  }
});

const Test stages("each stage of residual k-means lowers the residual", [] {
  std::vector<float> points = normals(8 * 3000, 1);
  const auto energy = [&] { return std::inner_product(points.begin(), points.end(), points.begin(), 0.0); };
  for (int stage = 0; stage < 3; ++stage) {
    const double before = energy();
    const cpu::Context context = contextFor(allKernels().back());
    fit::KMeans means(context, 8, 8, points);
    means.iterate(5);
    points = means.remainders();
    // 256 centres in eight dimensions are one bit for each, which at best leaves a quarter.
    expect(energy() < 0.5 * before);
  }
});

const Test descent("the loss never rises, is that measured on the tokens, and does not depend on the threads", [] {
  constexpr size_t kRows = 70, kColumns = 150, kTokens = 200;
  const std::vector<float> weight = normals(kRows * kColumns, 1);
  const auto [x, gram] = correlatedTokens(kTokens, kColumns, 2);
  LayerSpec spec;
  spec.transform.inFeatures = spec.transform.width = spec.weight.width = kColumns;
  spec.weight.format = WeightFormat::Additive;
  const CodebookSpec& shape = spec.weight.codebooks = shapeOf(1, 8, 6);
  std::vector<uint8_t> codes[2];
  std::vector<float> scales(kRows);
  std::vector<uint16_t> entries(shape.elements());
  std::vector<double> losses;
  for (const size_t threads : {1u, 3u}) {
    codes[threads / 2].resize(kRows * spec.weight.rowBytes());
    losses = fit::fitAdditive(contextFor(allKernels().back(), threads), {DType::F32, weight.data(), kRows, kColumns},
                              spec, {gram.data(), 1e-6, 4, false, 4, 0},
                              {codes[threads / 2].data(), scales.data(), entries.data()});
  }
  expect(codes[0] == codes[1] && losses.size() > 2 && std::ranges::is_sorted(losses, std::greater()));

  double measured = 0, largestRow = 0, largestChannel = 0;
  for (size_t row = 0; row < kRows; ++row) {
    const float* own = &weight[row * kColumns];
    largestRow = std::max(largestRow, std::inner_product(own, own + kColumns, own, 0.0) / kColumns);
    for (size_t token = 0; token < kTokens; ++token) {
      double error = 0;
      for (size_t channel = 0; channel < kColumns; ++channel) {
        const float coded = f16ToFloat(entries[codes[0][row * kColumns / 6 + channel / 6] * size_t{6} + channel % 6]);
        error += (own[channel] - scales[row] * coded) * x[token * kColumns + channel];
      }
      measured += error * error;
    }
  }
  for (size_t channel = 0; channel < kColumns; ++channel)
    largestChannel = std::max<double>(largestChannel, gram[channel * (kColumns + 1)]);
  // The last step, which refits each row's one scale, gains a little more.
  const double ratio = measured / (losses.back() * largestRow * largestChannel);
  expect(ratio > 0.9 && ratio < 1.001, [&] { return std::to_string(ratio); });
});

}  // namespace
}  // namespace dq::test
