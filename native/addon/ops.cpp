#include "addon/ops.h"

#include "addon/call.h"
#include "addon/job.h"
#include "addon/layers.h"
#include "addon/op_arguments.h"
#include "addon/values.h"
#include "cpu/ops/ops.h"
#include "cpu/tokens.h"
#include "cuda/attention_layout.h"

namespace dq::addon {
namespace {

template <auto Read>
Napi::Value opJob(const Napi::CallbackInfo& call) {
  return makeJob(call, [op = Read(hostArguments(call))](const cpu::Context& context) { cpu::run(context, op); });
}

Napi::Value lookupJob(const Napi::CallbackInfo& call) {
  const OpArguments arguments = hostArguments(call);
  const auto layer = layerFrom(arguments["layer"]);
  const size_t count = arguments.count("count");
  const std::span ids(static_cast<const uint32_t*>(arguments.array("ids", count, DType::U32)), count);
  auto* out = static_cast<float*>(arguments.out(count * layer->inFeatures()));
  return makeJob(call, layer->kernels(), [=, adds = arguments.flag("adds")](const cpu::Context& context) {
    // Checked here, since a recorded pass runs again on other ids.
    expectShape(std::ranges::all_of(ids, [&](uint32_t id) { return id < layer->outFeatures(); }));
    layer->lookUp(context, ids, adds, out);
  });
}

Napi::Value prologueJob(const Napi::CallbackInfo& call) {
  const Matrix input = matrixFrom(call[0], "the input");
  const Prologue prologue = prologueFrom(call[1], input, kHostMatrix);
  float* out = elementsOf<float>(call[2], prologue.tokensOf(input) * prologue.columnsOf(input), "out");
  return makeJob(call, [=](const cpu::Context& context) { cpu::applyPrologue(context, prologue, input, out); });
}

// (heads, headWidth, capacity, bits, isOnGpu)
Napi::Value cacheFloats(const Napi::CallbackInfo& call) {
  const KvShape shape{narrow32(sizeFrom(call[0])), narrow32(sizeFrom(call[1])), narrow32(sizeFrom(call[2])),
                      narrow32(sizeFrom(call[3]))};
  return Napi::Number::New(call.Env(),
                           static_cast<double>(call[4].ToBoolean() ? cuda::cacheFloats(shape) : shape.floats()));
}

Napi::Value logProbabilitiesJob(const Napi::CallbackInfo& call) {
  const Matrix logits = matrixFrom(call[0], "the logits");
  const uint32_t* targets = elementsOf<uint32_t>(call[1], logits.rows, "the targets");
  expectShape(logits.dtype == DType::F32 &&
              std::all_of(targets, targets + logits.rows, [&](uint32_t target) { return target < logits.columns; }));
  double* out = elementsOf<double>(call[2], logits.rows, "out");
  return makeJob(call, [=](const cpu::Context& context) {
    cpu::logProbabilities(context, static_cast<const float*>(logits.data), logits.rows, logits.columns, targets, out);
  });
}

Napi::Value measureTokensJob(const Napi::CallbackInfo& call) {
  const auto layer = layerFrom(call[0]);
  const Matrix input = matrixFrom(call[1], "the input");
  const Prologue prologue = prologueFrom(call[2], input, kHostMatrix);
  expectShape(prologue.columnsOf(input) == layer->inFeatures());
  float* range = elementsOf<float>(call[3], 2, "the range");
  return makeJob(call, layer->kernels(), [=](const cpu::Context& context) {
    std::tie(range[0], range[1]) = layer->measureTokens(context, input, prologue);
  });
}

}  // namespace

void defineOps(Napi::Object exports) {
  const auto ops = Napi::Object::New(exports.Env());
  forEachOp([&]<auto Read>(const char* name) { define<opJob<Read>>(ops, name); });
  define<lookupJob>(ops, "lookup");
  exports.Set("opJobs", ops);
  define<prologueJob>(exports, "prologueJob");
  define<cacheFloats>(exports, "cacheFloats");
  define<logProbabilitiesJob>(exports, "logProbabilitiesJob");
  define<measureTokensJob>(exports, "measureTokensJob");
}

}  // namespace dq::addon
