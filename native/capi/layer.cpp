#include "capi/layer.h"

#include "formats/fields.h"

namespace dq::capi {

LayerSpec checkCallable(const Description& description) {
  LayerSpec spec = checkLayer(description);
  if (!spec.activation.ranges.timesteps.empty())
    fail(code::kUnsupported, "this layer has a range for each timestep, and a call here names none");
  return spec;
}

Layer::Layer(Runtime runtime, const Description& description) : runtime_(std::move(runtime)) {
  const LayerSpec spec = checkCallable(description);
  cuda::Device* gpu = runtime_.gpu();
  runtime_.run([&](const cpu::Context& context) {
    if (gpu == nullptr) return void(onCpu_.emplace(context, spec));
    onGpu_.emplace(context, *gpu, spec);
    // The upload is on the device's own stream, for which the caller's does not wait.
    cuda::Event(*gpu).wait();
  });
}

Layer::~Layer() {
  if (!onGpu_) return;
  cuda::Device& gpu = onGpu_->device();
  gpu.tidy([] { cuda::driver().cuCtxSynchronize.unchecked(); });
  onGpu_.reset();
  try {
    gpu.trim();
  } catch (const std::exception&) {
    // A device that has failed says so to the next call that needs it.
  }
}

void Layer::forward(const dq_tensor* x, const dq_tensor* out, const dq_forward_options& options) const {
  const InputCall call = inputFrom(x, options, inFeatures(), runtime_.place());
  const dq_product product{nullptr, nullptr, out, options.gate, options.residual, nullptr, 0, options.activation};
  const Target target = targetFrom(product, call, outFeatures(), runtime_.place());
  refuseOverlaps({&target, 1});
  if (onCpu_ && options.stream != nullptr) fail(code::kDeviceMismatch, "a layer on the CPU takes no stream");
  if (call.input.rows == 0) return;
  if (onGpu_) {
    const cuda::Layer* layer = &*onGpu_;
    cuda::Work work(layer->device(), static_cast<cuda::Stream>(options.stream));
    cuda::Layer::forward(work, {call.input, call.prologue}, {&layer, 1}, {&target.output, 1});
    return work.submit();
  }
  const cpu::Layer* layer = &*onCpu_;
  runtime_.run([&](const cpu::Context& context) {
    layer->multiply(context, cpu::Layer::encode(context, {&layer, 1}, call.input, call.prologue), target.output);
  });
}

void Layer::dequantize(const dq_tensor* weight) const {
  if (onGpu_) fail(code::kDeviceMismatch, "only a layer on the CPU can be dequantized");
  const TensorView view = viewOf(weight, "weight", {});
  const std::vector<size_t> shape = {outFeatures(), inFeatures()};
  if (view.dtype != DType::F32) fail(code::kInvalidArgument, "weight must be f32, got ", nameOf(view.dtype));
  if (view.shape != shape)
    fail(code::kShapeMismatch, "weight must have shape ", shapeText(shape), ", got ", shapeText(view.shape));
  runtime_.run([&](const cpu::Context& context) {
    onCpu_->dequantize(context, 0, outFeatures(), const_cast<float*>(view.as<float>()));
  });
}

}  // namespace dq::capi
