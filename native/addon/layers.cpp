#include "addon/layers.h"

#include "addon/job.h"
#include "addon/values.h"

namespace dq::addon {
namespace {

using SharedLayer = std::shared_ptr<const cpu::Layer>;
using LayerHandle = Napi::External<SharedLayer>;

// Lets the collector weigh a small handle by the memory behind it.
void reportMemory(napi_env env, const cpu::Layer& layer, int sign) {
  int64_t total = 0;
  napi_adjust_external_memory(env, sign * static_cast<int64_t>(layer.bytes()), &total);
}

void release(napi_env env, SharedLayer& layer) {
  if (layer) reportMemory(env, *layer, -1);
  layer.reset();
}

Napi::Value makeHandle(Napi::Env env, SharedLayer layer) {
  auto owner = std::make_unique<SharedLayer>(std::move(layer));
  const auto handle = LayerHandle::New(env, owner.get(), [](Napi::Env finalizing, SharedLayer* owned) {
    release(finalizing, *owned);
    delete owned;
  });
  reportMemory(env, **owner.release(), 1);
  return handle;
}

}  // namespace

const SharedLayer& layerFrom(Napi::Value handle) {
  const SharedLayer& layer = *handle.As<LayerHandle>().Data();
  if (!layer) fail(code::kDisposed, "the layer was disposed");
  return layer;
}

Napi::Value checkLayer(const Napi::CallbackInfo& call) {
  dq::checkLayer(descriptionFrom(call[0]));
  return {};
}

Napi::Value packJob(const Napi::CallbackInfo& call) {
  const auto result = std::make_shared<SharedLayer>();
  return makeJob(
      call, activeKernels(call.Env()),
      [result, description = descriptionFrom(call[0])](const cpu::Context& context) {
        *result = std::make_shared<const cpu::Layer>(context, dq::checkLayer(description));
      },
      [result](Napi::Array arguments) { return makeHandle(arguments.Env(), std::move(*result)); });
}

Napi::Value exportJob(const Napi::CallbackInfo& call) {
  const SharedLayer layer = layerFrom(call[0]);
  const cpu::WeightView& view = layer->weights().view();
  uint8_t* codes = bytesOf(call[1], view.rows * layer->weights().storedRowBytes(), "codes");
  uint8_t* scales = bytesOf(call[2], view.rows * view.groups * sizeOf(view.scaleType), "scales");
  uint8_t* zeros = view.zeros == nullptr ? nullptr : bytesOf(call[3], view.rows * view.groups, "zeros");
  return makeJob(call, layer->kernels(),
                 [=](const cpu::Context& context) { layer->weights().exportTensors(context, codes, scales, zeros); });
}

Napi::Value dequantize(const Napi::CallbackInfo& call) {
  const cpu::Layer& layer = *layerFrom(call[0]);
  auto* out =
      reinterpret_cast<float*>(bytesOf(call[1], layer.outFeatures() * layer.inFeatures() * sizeof(float), "out"));
  runNow(layer.kernels(), [&](const cpu::Context& context) { layer.dequantize(context, out); });
  return {};
}

Napi::Value describeKernel(const Napi::CallbackInfo& call) {
  return Napi::String::New(call.Env(), layerFrom(call[0])->describeKernel(sizeFrom(call[1])));
}

Napi::Value disposeLayer(const Napi::CallbackInfo& call) {
  release(call.Env(), *call[0].As<LayerHandle>().Data());
  return {};
}

}  // namespace dq::addon
