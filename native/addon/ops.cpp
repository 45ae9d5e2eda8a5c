#include "addon/ops.h"

#include "addon/call.h"
#include "addon/job.h"
#include "addon/layers.h"
#include "addon/op_arguments.h"
#include "addon/values.h"
#include "cpu/ops/attention.h"
#include "cpu/ops/coded_attention.h"
#include "cpu/ops/elementwise.h"
#include "cpu/ops/group_norm.h"
#include "cpu/tokens.h"

namespace dq::addon {
namespace {

void* onHost(Napi::Value array, size_t bytes, const char* name) { return bytesOf(array, bytes, name); }

}  // namespace

cpu::KvCache cacheShapeFrom(Napi::Value value) {
  const auto shape = value.As<Napi::Object>();
  return {sizeFrom(shape.Get("heads")), sizeFrom(shape.Get("headWidth")), sizeFrom(shape.Get("capacity"))};
}

Napi::Value prologueJob(const Napi::CallbackInfo& call) {
  const Matrix input = matrixFrom(call[0], "the input");
  const Prologue prologue = prologueFrom(call[1], input, kHostMatrix);
  float* out = elementsOf<float>(call[2], prologue.tokensOf(input) * prologue.columnsOf(input), "out");
  return makeJob(call, [=](const cpu::Context& context) { cpu::applyPrologue(context, prologue, input, out); });
}

Napi::Value cacheFloats(const Napi::CallbackInfo& call) {
  return Napi::Number::New(call.Env(), static_cast<double>(cacheShapeFrom(call[0]).floats()));
}

Napi::Value attendJob(const Napi::CallbackInfo& call) {
  cpu::KvCache cache = cacheShapeFrom(call[0]);
  cache.data = elementsOf<float>(call[1], cache.floats(), "the cache");
  const size_t past = sizeFrom(call[2]);
  const Matrix qkv = matrixFrom(call[3], "qkv");
  const float scale = call[4].As<Napi::Number>();
  expectShape(qkv.dtype == DType::F32 && qkv.columns == 3 * cache.heads * cache.headWidth &&
              past + qkv.rows <= cache.capacity);
  float* out = elementsOf<float>(call[5], qkv.rows * qkv.columns / 3, "out");
  return makeJob(call, [=](const cpu::Context& context) {
    cpu::attend(context, cache, past, static_cast<const float*>(qkv.data), qkv.rows, scale, out);
  });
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

Napi::Value attendFullyJob(const Napi::CallbackInfo& call) {
  return makeJob(call, [attention = attentionFrom(call, onHost)](const cpu::Context& context) {
    cpu::attend(context, attention);
  });
}

Napi::Value attendCodedJob(const Napi::CallbackInfo& call) {
  return makeJob(call, [attention = codedAttentionFrom(call, onHost)](const cpu::Context& context) {
    cpu::attend(context, attention);
  });
}

Napi::Value groupNormJob(const Napi::CallbackInfo& call) {
  return makeJob(call,
                 [norm = groupNormFrom(call, onHost)](const cpu::Context& context) { cpu::normalise(context, norm); });
}

Napi::Value rearrangeJob(const Napi::CallbackInfo& call) {
  return makeJob(
      call, [view = rearrangementFrom(call, onHost)](const cpu::Context& context) { cpu::rearrange(context, view); });
}

Napi::Value activateJob(const Napi::CallbackInfo& call) {
  const size_t count = sizeFrom(call[1]);
  float* values = elementsOf<float>(call[0], count, "the values");
  const auto activation = static_cast<Activation>(sizeFrom(call[2]));
  return makeJob(call, [=](const cpu::Context& context) { cpu::activate(context, activation, values, count); });
}

Napi::Value samplerStepJob(const Napi::CallbackInfo& call) {
  return makeJob(call,
                 [step = samplerStepFrom(call, onHost)](const cpu::Context& context) { cpu::takeStep(context, step); });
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

}  // namespace dq::addon
