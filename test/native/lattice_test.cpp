// GLVQ's compander, rounding and gradients.
#include <cmath>

#include "correlated.h"
#include "fit/lattice_learner.h"
#include "harness.h"

namespace dq::test {
namespace {

fit::Lattice skewed(size_t length, int bits, double mu) {
  fit::Lattice lattice{length, bits, mu, normals(length * length, 1)};
  const float step = 1.0f / static_cast<float>(1 << bits);
  for (size_t index = 0; index < lattice.basis.size(); ++index)
    lattice.basis[index] = step * (0.05f * lattice.basis[index] + (index % (length + 1) == 0));
  lattice.invert();
  return lattice;
}

const Test compander("the compander is odd and increasing, keeps 1, is undone by its inverse, and vanishes with mu",
                     [] {
                       std::vector<float> weights;
                       for (int step = -16; step < 16; ++step)
                         weights.push_back(static_cast<float>(step * step * step) / 4096);
                       for (const double mu : {fit::kNoCompanding, 1e-3, 10.0, 255.0}) {
                         const fit::Lattice lattice = skewed(8, 2, mu);
                         std::vector<float> points(32);
                         lattice.compress(weights.data(), 1, 32, points.data());
                         expect(std::ranges::adjacent_find(points, std::greater_equal()) == points.end() &&
                                std::abs(points[0] + 1) < 0x1p-22);
                         for (size_t index = 1; index < 32; ++index) expect(points[index] == -points[32 - index]);
                         expect(mu > fit::kNoCompanding || points == weights);
                         for (const cpu::Kernels& kernels : allKernels()) {
                           std::vector<float> back = points;
                           lattice.expand(kernels, back.data(), 1, 32);
                           // A few roundings, each multiplied by up to ln 256.
                           for (size_t index = 0; index < 32; ++index)
                             expect(std::abs(back[index] - weights[index]) <= 24 * 0x1p-24 * std::abs(weights[index]));
                         }
                       }
                     });

const Test babai("codes fit their bits, leave at most half a cell unless clamped, and come back from their own weights",
                 [] {
                   constexpr size_t kCount = 64;
                   const cpu::Kernels& kernels = allKernels().back();
                   for (const auto& [length, bits] : {std::pair{size_t{8}, 1}, {8, 2}, {16, 3}, {32, 5}}) {
                     const fit::Lattice lattice = skewed(length, bits, 30);
                     std::vector<float> points = normals(length * kCount, 2), codes(points.size()), placed = codes,
                                        again = codes;
                     for (float& point : points) point *= 0.25f;
                     lattice.round(kernels, points.data(), length, kCount, codes.data());
                     lattice.place(kernels, codes.data(), length, kCount, placed.data());
                     const float top = static_cast<float>((1 << bits) - 1) / 2;
                     for (size_t index = 0; index < codes.size(); ++index) {
                       double rest = 0;
                       for (size_t k = 0; k < length; ++k)
                         rest += lattice.inverse[index / kCount * length + k] *
                                 (points[k * kCount + index % kCount] - placed[k * kCount + index % kCount]);
                       expect(std::abs(codes[index]) <= top && std::floor(codes[index] + top) == codes[index] + top);
                       expect(std::abs(rest) <= 0.5 + 1e-4 || codes[index] == std::copysign(top, rest));
                     }
                     lattice.expand(kernels, placed.data(), length, kCount);
                     lattice.compress(placed.data(), length, kCount, placed.data());
                     lattice.round(kernels, placed.data(), length, kCount, again.data());
                     expect(again == codes);
                   }
                 });

const Test spectrum("conditioning clamps the singular values, and keeps the singular vectors", [] {
  // Each row has one entry, so those are the singular values.
  fit::Lattice lattice{8, 2, 10, std::vector<float>(64)};
  for (size_t row = 0; row < 8; ++row) lattice.basis[row * 8 + (row + 3) % 8] = -static_cast<float>(row + 1);
  lattice.condition(2, 6);
  for (size_t row = 0; row < 8; ++row) {
    const float size = std::clamp(static_cast<float>(row + 1), 2.0f, 6.0f);
    expect(lattice.basis[row * 8 + (row + 3) % 8] == -size && lattice.inverse[(row + 3) % 8 * 8 + row] == -1 / size);
  }
});

const Test gradients("the gradients match finite differences, and learning lowers the loss", [] {
  constexpr size_t kRows = 90, kWidth = 60;
  const cpu::Context context = contextFor(allKernels().back());
  std::vector<float> weight = normals(kRows * kWidth, 1);
  for (float& value : weight) value *= std::abs(value);
  TransformSpec transform;
  transform.inFeatures = transform.width = kWidth;
  const fit::Columns targets(context, {DType::F32, weight.data(), kRows, kWidth}, transform, true);
  const std::vector<float> gram = correlatedTokens(200, kWidth, 2).gram;
  fit::LatticeLearner learner(context, targets, 0, kWidth, 8, gram.data(), kWidth);
  const fit::Lattice start = learner.start(2, true);
  learner.round(start);
  const double first = learner.loss(start);
  const std::vector<double> gradient = learner.gradient(start);
  for (size_t index = 0; index < gradient.size(); ++index) {
    const double step = index < 64 ? 0x1p-10 : 0.25;
    const auto lossAt = [&](double offset) {
      fit::Lattice moved = start;
      index < 64 ? moved.basis[index] += static_cast<float>(offset) : moved.mu += offset;
      return learner.loss(moved);
    };
    const double slope = (lossAt(step) - lossAt(-step)) / (2 * step);
    // The difference has the losses' f32 rounding over the step, and its own error of second order.
    expect(std::abs(slope - gradient[index]) <= 16 * 0x1p-24 * first / step + 1e-3 * std::abs(slope),
           [&] { return std::to_string(slope) + " " + std::to_string(gradient[index]); });
  }
  const fit::Lattice learned = learner.learn(start, 20);
  learner.round(learned);
  expect(learner.loss(learned) < 0.98 * first && learned.mu >= 10 && learned.mu <= 255);
});

}  // namespace
}  // namespace dq::test
