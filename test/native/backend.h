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
  // A whole sequence, `step` tokens at a time.
  virtual std::vector<float> attend(KvShape shape, const std::vector<float>& qkv, size_t step, float scale) const = 0;
  virtual std::vector<double> logProbabilities(const std::vector<float>& logits,
                                               const std::vector<uint32_t>& targets) const = 0;
};

// Causal attention through a cache, for `count` tokens with their queries, keys and values side by side.
inline Attention causalAttention(KvShape shape, const float* qkv, size_t count, float scale) {
  const uint32_t width = shape.heads * shape.headWidth;
  Attention op{};
  op.sequences = 1;
  op.heads = op.kvHeads = shape.heads;
  op.headWidth = shape.headWidth;
  op.queryCount = op.keyCount = narrow32(count);
  op.scale = scale;
  op.causal = true;
  op.queries = {qkv, 3 * width};
  op.keys = {qkv + width, 3 * width};
  op.values = {qkv + 2 * width, 3 * width};
  op.capacity = op.maxKeys = shape.capacity;
  return op;
}

using Backends = std::vector<std::unique_ptr<Backend>>;

Backends cpuBackends();
// Every GPU of the driver that DQ_CUDA_DRIVER names.
Backends cudaBackends(const std::string& fatbin);

// Those of this run.
const Backends& allBackends();

}  // namespace dq::test
