#pragma once

#include <string>
#include <vector>

#include "core/layer_spec.h"
#include "cpu/context.h"
#include "cpu/packed_weights.h"
#include "cpu/rotation.h"
#include "cpu/tokens.h"

namespace dq::cpu {

// A linear layer, packed for the CPU. It never changes, so any number of calls may share it.
// Every call must use the kernels that it was built with.
class Layer {
 public:
  Layer(const Context& context, const LayerSpec& spec);

  const Kernels& kernels() const { return kernels_; }
  const PackedWeights& weights() const { return weights_; }
  size_t inFeatures() const { return rotation_.inFeatures(); }
  size_t outFeatures() const { return weights_.view().rows; }
  size_t bytes() const;

  // Whether tokens that this layer encodes serve `other` too.
  bool sharesTokensWith(const Layer& other) const;
  Tokens encode(const Context& context, const Matrix& input) const;
  // The layer fills in the epilogue's bias and column count.
  void multiply(const Context& context, const Tokens& tokens, const Epilogue& epilogue) const;

  // The kernel that multiply() uses for this many tokens, in words.
  std::string describeKernel(size_t tokens) const;

  // Writes the weight that the layer stands for, [outFeatures][inFeatures], in the original basis.
  void dequantize(const Context& context, float* out) const;

 private:
  struct Plan {
    const char* name;
    PanelKernel kernel;
    Dot dot = Dot::Plain;
    int weightOffset = 0;
  };

  Plan choosePlan(bool oneToken) const;
  const Plan& planFor(size_t tokens) const { return tokens == 1 ? oneTokenPlan_ : batchPlan_; }

  const Kernels& kernels_;
  Rotation rotation_;
  TokenEncoding encoding_;
  PackedWeights weights_;
  std::vector<float> bias_;
  Plan oneTokenPlan_;
  Plan batchPlan_;
};

}  // namespace dq::cpu
