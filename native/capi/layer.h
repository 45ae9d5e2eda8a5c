#pragma once

#include <optional>

#include "capi/runtime.h"
#include "cpu/layer.h"
#include "cuda/layer.h"

namespace dq::capi {

// As checkLayer(), and it refuses a layer that a call of this interface cannot run.
LayerSpec checkCallable(const Description& description);

// A layer on its runtime's device.
class Layer {
 public:
  Layer(Runtime runtime, const Description& description);
  Layer(const Layer&) = delete;
  ~Layer();

  size_t inFeatures() const { return onGpu_ ? onGpu_->inFeatures() : onCpu_->inFeatures(); }
  size_t outFeatures() const { return onGpu_ ? onGpu_->outFeatures() : onCpu_->outFeatures(); }

  void forward(const dq_tensor* x, const dq_tensor* out, const dq_forward_options& options) const;
  void dequantize(const dq_tensor* weight) const;

 private:
  Runtime runtime_;
  std::optional<cpu::Layer> onCpu_;
  std::optional<cuda::Layer> onGpu_;
};

}  // namespace dq::capi
