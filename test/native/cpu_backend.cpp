#include "backend.h"
#include "cpu/layer.h"
#include "cpu/ops/attention_heads.h"
#include "cpu/ops/ops.h"
#include "harness.h"

namespace dq::test {
namespace {

class CpuLayer : public PackedLayer {
 public:
  CpuLayer(const cpu::Kernels& kernels, const LayerSpec& spec) : layer_(contextFor(kernels), spec) {}

  void forward(const Matrix& input, const Prologue& prologue, const Output& output, bool other) const override {
    const cpu::Context context = contextFor(layer_.kernels(), other ? 1 : 3);
    const cpu::Layer* layers[] = {&layer_};
    layer_.multiply(context, cpu::Layer::encode(context, layers, input, prologue), output);
  }

  std::string describeKernel(size_t tokens) const override { return layer_.describeKernel(tokens); }

  std::vector<uint8_t> codes() const override {
    const cpu::PackedWeights& weights = layer_.weights();
    std::vector<uint8_t> stream(weights.storedCodeBytes());
    std::vector<uint8_t> unused(weights.view().rows * weights.view().groups * sizeof(float));
    weights.exportTensors(contextFor(layer_.kernels(), 1),
                          {stream.data(), unused.data(), unused.data(), unused.data()});
    return stream;
  }

 private:
  cpu::Layer layer_;
};

class CpuBackend : public Backend {
 public:
  explicit CpuBackend(const cpu::Kernels& kernels) : kernels_(kernels) {}

  std::unique_ptr<PackedLayer> pack(const LayerSpec& spec) const override {
    return std::make_unique<CpuLayer>(kernels_, spec);
  }
  double productError(DType, DType) const override { return 0; }

  std::string name() const override { return kernels_.isa; }
  size_t cacheFloats(const KvShape& shape) const override { return shape.floats(); }
  std::string formatOf(const Attention& op) const override { return cpu::formatFor(kernels_, op).name; }
  void attend(const Attention& op, bool other) const override { cpu::run(contextFor(kernels_, other ? 1 : 3), op); }

  std::vector<double> logProbabilities(const std::vector<float>& logits,
                                       const std::vector<uint32_t>& targets) const override {
    std::vector<double> out(targets.size());
    cpu::logProbabilities(contextFor(kernels_), logits.data(), out.size(), logits.size() / out.size(), targets.data(),
                          out.data());
    return out;
  }

 private:
  const cpu::Kernels& kernels_;
};

}  // namespace

Backends cpuBackends() {
  Backends backends;
  for (const cpu::Kernels& kernels : allKernels()) backends.push_back(std::make_unique<CpuBackend>(kernels));
  return backends;
}

}  // namespace dq::test
