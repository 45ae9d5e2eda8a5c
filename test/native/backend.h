// What the conformance suite needs of a device, on host memory. It runs on each instruction set, or on each GPU.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "core/call.h"
#include "formats/layer_spec.h"
#include "ops/attention.h"

namespace dq::test {

class PackedLayer {
 public:
  virtual ~PackedLayer() = default;

  // The `other` way of running must give the same bits: on one thread, or in the other tile.
  virtual void forward(const Matrix& input, const Prologue& prologue, const Output& output,
                       bool other = false) const = 0;
  virtual std::string describeKernel(size_t tokens) const = 0;
  virtual std::vector<uint8_t> codes() const = 0;
};

class Backend {
 public:
  virtual ~Backend() = default;

  virtual std::unique_ptr<PackedLayer> pack(const LayerSpec& spec) const = 0;
  // The relative error that a product of two floats has from how they are held, beyond f32's own rounding.
  virtual double productError(DType input, DType output) const = 0;
  virtual std::string name() const = 0;
  virtual size_t cacheFloats(const KvShape& shape) const = 0;
  // The number format that runs it: "f32", "f32 on f16", "bf16" or "int8".
  virtual std::string formatOf(const Attention& op) const = 0;
  // The `other` way must give the same bits: on one thread, or with the blocks in another order.
  virtual void attend(const Attention& op, bool other = false) const = 0;
  virtual std::vector<double> logProbabilities(const std::vector<float>& logits,
                                               const std::vector<uint32_t>& targets) const = 0;
};

// A whole sequence of causal attention through a cache, `step` tokens at a time. Their queries, keys and values lie
// side by side.
inline std::vector<float> attendInSteps(const Backend& backend, KvShape shape, const std::vector<float>& qkv,
                                        size_t step, float scale) {
  const uint32_t width = shape.heads * shape.headWidth;
  std::vector<float> cache(backend.cacheFloats(shape));
  std::vector<float> y(qkv.size() / 3);
  for (uint32_t past = 0; past < shape.capacity; past += narrow32(step)) {
    Attention op{};
    op.sequences = 1;
    op.heads = op.kvHeads = shape.heads;
    op.headWidth = shape.headWidth;
    op.queryCount = op.keyCount = std::min(narrow32(step), shape.capacity - past);
    op.scale = scale;
    op.causal = true;
    const float* first = &qkv[past * 3 * width];
    op.queries = {first, 3 * width};
    op.keys = {first + width, 3 * width};
    op.values = {first + 2 * width, 3 * width};
    op.capacity = op.maxKeys = shape.capacity;
    op.cache = cache.data();
    op.past = &past;
    op.out = &y[past * width];
    op.outStride = width;
    backend.attend(op);
  }
  return y;
}

using Backends = std::vector<std::unique_ptr<Backend>>;

Backends cpuBackends();
// Every GPU of the driver that DQ_CUDA_DRIVER names.
Backends cudaBackends(const std::string& fatbin);

// Those of this run.
const Backends& allBackends();

}  // namespace dq::test
