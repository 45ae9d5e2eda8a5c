#include "addon/layers.h"

#include "addon/job.h"
#include "addon/values.h"
#include "formats/ggml_blocks.h"

namespace dq::addon {
namespace {

using SharedLayer = std::shared_ptr<const cpu::Layer>;

Napi::Value packWith(const Napi::CallbackInfo& call, LayerSpec (*check)(const Description&)) {
  return makeValueJob(
      call,
      [check, description = descriptionFrom(call[0])](const cpu::Context& context) {
        return std::make_shared<const cpu::Layer>(context, check(description));
      },
      Handles<cpu::Layer>::make);
}

}  // namespace

Napi::Value checkLayer(const Napi::CallbackInfo& call) {
  dq::checkLayer(descriptionFrom(call[0]));
  return {};
}

Napi::Value packJob(const Napi::CallbackInfo& call) { return packWith(call, dq::checkLayer); }

Napi::Value packFloatJob(const Napi::CallbackInfo& call) { return packWith(call, checkFloatLayer); }

Napi::Value withBranch(const Napi::CallbackInfo& call) {
  const cpu::Layer& layer = *layerFrom(call[0]);
  const BranchSpec branch = checkBranch(descriptionFrom(call[1]), layer.inFeatures(), layer.outFeatures());
  SharedLayer result;
  runNow(layer.kernels(),
         [&](const cpu::Context& context) { result = std::make_shared<const cpu::Layer>(context, layer, branch); });
  return Handles<cpu::Layer>::make(call.Env(), std::move(result));
}

Napi::Value exportJob(const Napi::CallbackInfo& call) {
  const SharedLayer layer = layerFrom(call[0]);
  const cpu::WeightView& view = layer->weights().view();
  const size_t groups = view.rows * view.groups;
  const size_t scaleBytes = groups * sizeOf(view.scaleType);
  const cpu::PackedWeights::Exported out{bytesOf(call[1], layer->weights().storedCodeBytes(), "codes"),
                                         bytesOf(call[2], scaleBytes, "scales"),
                                         view.zeros == nullptr ? nullptr : bytesOf(call[3], groups, "zeros"),
                                         view.offsets == nullptr ? nullptr : bytesOf(call[4], scaleBytes, "offsets")};
  return makeJob(call, layer->kernels(),
                 [=](const cpu::Context& context) { layer->weights().exportTensors(context, out); });
}

Napi::Value readGgmlJob(const Napi::CallbackInfo& call) {
  constexpr size_t kTaskChannels = size_t{1} << 17;
  const GgmlFormat& format = ggmlFormat(call[0].As<Napi::String>().Utf8Value());
  const size_t count = bytesOf(call[1]).size() / format.blockBytes;
  const uint8_t* blocks = bytesOf(call[1], count * format.blockBytes, "the blocks");
  uint8_t* codes = bytesOf(call[2], count * format.codeBytes(), "codes");
  uint8_t* scales = bytesOf(call[3], count * format.scaleBytes(), "scales");
  uint8_t* offsets = format.hasOffsets ? bytesOf(call[4], count * format.scaleBytes(), "offsets") : nullptr;
  return makeJob(call, [=](const cpu::Context& context) {
    context.forRanges(count, kTaskChannels / format.channels, [&](size_t begin, size_t end) {
      const size_t terms = begin * format.scaleBytes();
      readGgmlBlocks(format, blocks + begin * format.blockBytes, end - begin, codes + begin * format.codeBytes(),
                     scales + terms, format.hasOffsets ? offsets + terms : nullptr);
    });
  });
}

Napi::Value dequantize(const Napi::CallbackInfo& call) {
  const cpu::Layer& layer = *layerFrom(call[0]);
  float* out = elementsOf<float>(call[1], layer.outFeatures() * layer.inFeatures(), "out");
  runNow(layer.kernels(), [&](const cpu::Context& context) { layer.dequantize(context, 0, layer.outFeatures(), out); });
  return {};
}

Napi::Value describeKernel(const Napi::CallbackInfo& call) {
  return Napi::String::New(call.Env(), layerFrom(call[0])->describeKernel(sizeFrom(call[1])));
}

}  // namespace dq::addon
