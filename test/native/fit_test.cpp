// The offline loops.
#include <cmath>

#include "cpu/layer.h"
#include "fit/haar.h"
#include "fit/scalar_codes.h"
#include "harness.h"
#include "sample_layer.h"

namespace dq::test {
namespace {

const Test sameBytes("fitting gives the same bytes everywhere, and the error that it reports", [] {
  for (int bits = 2; bits <= 8; ++bits) {
    // No padding, whose share of the error dequantize() would drop.
    const bool rotated = bits % 2 == 0;
    const Recipe recipe{.inFeatures = rotated ? 192u : 77u,
                        .outFeatures = 70,
                        .weightBits = bits,
                        .groupSize = 32,
                        .weightZeros = bits > 4,
                        .rotation = rotated ? "hadamard" : "none",
                        .scaleType = DType::BF16};
    const SampleLayer sample(recipe, 1);
    LayerSpec spec = checkLayer(sample.description);
    const std::vector<float> weight = normals(recipe.outFeatures * recipe.inFeatures, 2);
    std::vector<uint8_t> firstCodes;
    for (const cpu::Kernels& kernels : allKernels()) {
      const cpu::Context context = contextFor(kernels, firstCodes.empty() ? 1 : 3);
      std::vector<uint8_t> codes(spec.weight.codes.elements());
      std::vector<uint16_t> scales(spec.weight.scales.elements());
      std::vector<uint8_t> zeros(scales.size());
      const fit::ScalarCodes out{codes.data(), DType::BF16, scales.data(), recipe.weightZeros ? zeros.data() : nullptr};
      const double reported = fit::fitScalarCodes(
          context, {DType::F32, weight.data(), recipe.outFeatures, recipe.inFeatures}, spec, {}, out);
      if (firstCodes.empty()) firstCodes = codes;
      expect(codes == firstCodes);

      spec.weight.codes.data = out.codes;
      spec.weight.scales.data = out.scales;
      spec.weight.zeros.data = out.zeros;
      std::vector<float> restored(weight.size());
      cpu::Layer(context, spec).dequantize(context, restored.data());
      double error = 0;
      double signal = 0;
      for (size_t at = 0; at < weight.size(); ++at) {
        error += std::pow(double{weight[at]} - restored[at], 2);
        signal += std::pow(weight[at], 2);
      }
      expect(std::abs(std::sqrt(error / signal) - reported) < 16 * 0x1p-24);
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
