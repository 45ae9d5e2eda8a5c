// Activation functions, gates, residuals and 16-bit floats, on every back end.
#include <cmath>
#include <numbers>

#include "backend.h"
#include "harness.h"
#include "sample_layer.h"

namespace dq::test {
namespace {

// Passes `values` through an epilogue, as the bias of a layer of zeros.
void finish(const Backend& backend, const std::vector<float>& values, size_t tokens, const Output& output) {
  const std::vector<float> zeros(std::max(tokens, values.size()));
  LayerSpec spec;
  spec.transform.inFeatures = spec.transform.width = 1;
  spec.weight.rows = values.size();
  spec.floatWeight = {DType::F32, zeros.data(), values.size(), 1};
  spec.bias = {DType::F32, {values.size()}, values.data()};
  backend.pack(spec)->forward({DType::F32, zeros.data(), tokens, 1}, {}, output);
}

double activate(Activation activation, double x) {
  if (activation == Activation::Gelu) return x * std::erfc(-x / std::numbers::sqrt2) / 2;
  if (activation == Activation::Silu) return x / (1 + std::exp(-x));
  return x * (1 + std::tanh(std::sqrt(2 / std::numbers::pi) * (x + 0.044715 * x * x * x))) / 2;
}

// From the definition of the format.
double valueOfHalf(DType dtype, uint32_t code) {
  const int fractionBits = dtype == DType::F16 ? 10 : 7;
  const int bias = dtype == DType::F16 ? 15 : 127;
  const int exponent = static_cast<int>(code >> fractionBits);
  const double fraction = code % (1u << fractionBits);
  return std::ldexp(exponent == 0 ? fraction : fraction + (1 << fractionBits),
                    std::max(exponent, 1) - bias - fractionBits);
}

const ConformanceTest activations("activation functions are within a few roundings of their definitions", [] {
  std::vector<float> x = {0, 1e-20f, -1e-20f, 88, -88, 200, -200, 1e15f, -1e15f, 3e38f, -3e38f};
  for (int step = -1500; step <= 1500; ++step) x.push_back(static_cast<float>(step) * 0.0101f);
  x.push_back(std::nanf(""));
  for (const auto& backend : allBackends()) {
    for (const auto activation : {Activation::Gelu, Activation::GeluTanh, Activation::Silu}) {
      std::vector<float> y(x.size());
      Output epilogue;
      epilogue.out = y.data();
      epilogue.activation = activation;
      finish(*backend, x, 1, epilogue);
      for (size_t at = 0; at + 1 < x.size(); ++at) {
        // The erfc formula's 0.75e-7, and five roundings of a factor of at most 1. Far below zero the factor is 0.
        const double slack = (0.75e-7 + 5 * 0x1p-24) * std::abs(std::max(x[at], -100.0f));
        expect(std::abs(y[at] - activate(activation, x[at])) <= slack, [&] { return "at " + std::to_string(x[at]); });
      }
      expect(std::isnan(y.back()));
    }
  }
});

const ConformanceTest halves("every 16-bit float is read exactly, and every tie is written to the even side", [] {
  for (const DType dtype : {DType::F16, DType::BF16}) {
    const uint32_t infinity = dtype == DType::F16 ? 0x7c00 : 0x7f80;
    std::vector<uint16_t> codes;
    std::vector<float> values;
    for (uint32_t code = 1; code < infinity; ++code) {
      const auto tie = static_cast<float>((valueOfHalf(dtype, code) + valueOfHalf(dtype, code + 1)) / 2);
      const uint32_t sign = code % 3 == 0 ? 0x8000 : 0;
      for (const auto& [value, rounded] : {std::pair{std::nextafter(tie, 0.0f), code},
                                           {tie, code + code % 2},
                                           {std::nextafter(tie, INFINITY), code + 1}}) {
        values.push_back(sign != 0 ? -value : value);
        codes.push_back(static_cast<uint16_t>(rounded | sign));
      }
    }
    values.push_back(std::bit_cast<float>(0xffffffffu));
    for (const auto& backend : allBackends()) {
      std::vector<uint16_t> written(values.size());
      Output narrowing;
      narrowing.outType = dtype;
      narrowing.out = written.data();
      finish(*backend, values, 1, narrowing);
      expect(std::equal(codes.begin(), codes.end(), written.begin()) && (written.back() & 0x7fffu) > infinity);

      std::vector<float> read(written.size());
      Output widening;
      widening.out = read.data();
      widening.residual = {dtype, written.data(), 1, written.size()};
      finish(*backend, std::vector<float>(written.size()), 1, widening);
      for (size_t at = 0; at < codes.size(); ++at) {
        const uint32_t magnitude = codes[at] & 0x7fffu;
        expect(read[at] ==
               (codes[at] == magnitude ? 1 : -1) * (magnitude == infinity ? INFINITY : valueOfHalf(dtype, magnitude)));
      }
      expect(std::isnan(read.back()));
    }
  }
});

const ConformanceTest gated("each run of tokens gets its own gate, and the residual may be the output", [] {
  constexpr size_t kColumns = 77;
  constexpr size_t kTokens = 6;
  const std::vector<float> values = normals(kColumns, 1);
  const std::vector<float> gate = normals(2 * kColumns, 2);
  const std::vector<float> residual = normals(kTokens * kColumns, 3);
  for (const auto& backend : allBackends()) {
    std::vector<float> y = residual;
    Output epilogue;
    epilogue.out = y.data();
    epilogue.gate = {{DType::F32, gate.data(), 2, kColumns}, 3};
    epilogue.residual = {DType::F32, y.data(), kTokens, kColumns};
    finish(*backend, values, kTokens, epilogue);
    for (size_t at = 0; at < y.size(); ++at) {
      expect(y[at] == residual[at] + gate[at / kColumns / 3 * kColumns + at % kColumns] * values[at % kColumns]);
    }
  }
});

}  // namespace
}  // namespace dq::test
