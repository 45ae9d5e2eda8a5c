// Making, running, tuning and reading layers on a GPU.
#include "addon/call.h"
#include "addon/cuda.h"
#include "addon/job.h"
#include "addon/values.h"
#include "core/bands.h"
#include "cpu/layer.h"
#include "cuda/layer.h"

namespace dq::addon {
namespace {

using Layers = Handles<cuda::Layer>;

template <LayerSpec (*Check)(const Description&)>
Napi::Value packJob(const Napi::CallbackInfo& call) {
  return makeValueJob(
      call,
      [device = &deviceFrom(call[0]), description = descriptionFrom(call[1])](const cpu::Context& context) {
        return std::make_shared<const cuda::Layer>(context, *device, Check(description));
      },
      Layers::make);
}

Napi::Value withBranch(const Napi::CallbackInfo& call) {
  const cuda::Layer& layer = *Layers::from(call[0]);
  const BranchSpec branch = checkBranch(descriptionFrom(call[1]), layer.inFeatures(), layer.outFeatures());
  Layers::Shared result;
  runNow(activeKernels(call.Env()),
         [&](const cpu::Context& context) { result = std::make_shared<const cuda::Layer>(context, layer, branch); });
  return Layers::make(call.Env(), std::move(result));
}

Napi::Value exportJob(const Napi::CallbackInfo& call) {
  const Layers::Shared layer = Layers::from(call[0]);
  return makeJob(call, [layer, codes = bytesOf(call[1], layer->weights().storedCodeBytes(), "codes")](
                           const cpu::Context& context) { layer->weights().exportCodes(context, codes); });
}

Napi::Value dequantize(const Napi::CallbackInfo& call) {
  const cuda::Layer& layer = *Layers::from(call[0]);
  uint8_t* codes = bytesOf(call[1], layer.weights().storedCodeBytes(), "codes");
  const Description description = descriptionFrom(call[2]);
  float* out = elementsOf<float>(call[3], layer.outFeatures() * layer.inFeatures(), "out");
  runNow(activeKernels(call.Env()), [&](const cpu::Context& context) {
    layer.weights().exportCodes(context, codes);
    const cpu::Layer onHost(context, checkLayer(description));
    expectShape(onHost.inFeatures() == layer.inFeatures() && onHost.outFeatures() == layer.outFeatures());
    onHost.dequantize(context, 0, layer.outFeatures(), out);
  });
  return {};
}

Napi::Value describeKernel(const Napi::CallbackInfo& call) {
  return Napi::String::New(call.Env(), Layers::from(call[0])->describeKernel(sizeFrom(call[1])));
}

Napi::Value forward(const Napi::CallbackInfo& call) {
  cuda::Work work(Layers::from(call[size_t{kFirstTarget} + kLayer])->device());
  const auto parsed = readCall<cuda::Layer>(call, [&](auto... arguments) { return useMatrix(work, arguments...); });
  Matrix input = parsed.input;
  if (hasSeveralBands(input, parsed.prologue) && writesInput(input, parsed.targets)) {
    input.data = work.scratch(input.bytes());
    work.copy(cuda::addressOf(input.data), cuda::addressOf(parsed.input.data), input.bytes());
  }
  forEachBand(input, parsed.prologue, parsed.targets, [&](const Matrix& band, const Prologue& own, auto outputs) {
    work.withOwnScratch([&] { cuda::Layer::forward(work, {band, own}, parsed.layers, outputs); });
  });
  work.submit();
  return {};
}

Napi::Value tileKey(const Napi::CallbackInfo& call) {
  const cuda::Layer& layer = *Layers::from(call[0]);
  const cuda::Problem problem = layer.weights().problem(sizeFrom(call[1]), 1);
  return problem.hasChoice(layer.device()) ? Napi::String::New(call.Env(), problem.key(layer.device()))
                                           : call.Env().Undefined();
}

Napi::Value preferTile(const Napi::CallbackInfo& call) {
  std::optional<cuda::TileKind> tile;
  if (call[1].IsString())
    tile = call[1].As<Napi::String>().Utf8Value() == "large" ? cuda::TileKind::Large : cuda::TileKind::Medium;
  cuda::preferTile(call[0].As<Napi::String>(), tile);
  return {};
}

}  // namespace

void defineCudaLayers(Napi::Object exports) {
  define<packJob<checkLayer>>(exports, "packJob");
  define<packJob<checkFloatLayer>>(exports, "packFloatJob");
  define<withBranch>(exports, "withBranch");
  define<exportJob>(exports, "exportJob");
  define<dequantize>(exports, "dequantize");
  define<describeKernel>(exports, "describeKernel");
  define<sharesTokens<cuda::Layer>>(exports, "sharesTokens");
  define<forward>(exports, "forward");
  define<tileKey>(exports, "tileKey");
  define<preferTile>(exports, "preferTile");
  define<Layers::dispose>(exports, "disposeLayer");
}

}  // namespace dq::addon
