// The operations between a model's layers. Each queues its kernels and returns.
#include "addon/cuda.h"
#include "addon/op_arguments.h"
#include "addon/ops.h"
#include "addon/values.h"
#include "cuda/ops.h"

namespace dq::addon {
namespace {

// [array, dtype, rows, columns]
Matrix useMatrix(cuda::Work& work, Napi::Value value, const char* name) {
  const auto entries = value.As<Napi::Array>();
  return addon::useMatrix(work, entries.Get(0u), entries.Get(1u), sizeFrom(entries.Get(2u)), sizeFrom(entries.Get(3u)),
                          name);
}

Napi::Value attend(const Napi::CallbackInfo& call) {
  cuda::Work work(deviceOfArray(call[1], "the cache"));
  cpu::KvCache cache = cacheShapeFrom(call[0]);
  cache.data = useElements<float>(work, call[1], cache.floats(), "the cache");
  const size_t past = sizeFrom(call[2]);
  const Matrix qkv = useMatrix(work, call[3], "qkv");
  expectShape(qkv.dtype == DType::F32 && qkv.columns == 3 * cache.heads * cache.headWidth &&
              past + qkv.rows <= cache.capacity);
  cuda::attend(work, cache, past, static_cast<const float*>(qkv.data), qkv.rows, call[4].As<Napi::Number>(),
               useElements<float>(work, call[5], qkv.rows * qkv.columns / 3, "out"));
  work.submit();
  return {};
}

Napi::Value embed(const Napi::CallbackInfo& call) {
  cuda::Work work(deviceOfArray(call[2], "the ids"));
  const Matrix tokens = useMatrix(work, call[0], "the token table");
  const Matrix positions = useMatrix(work, call[1], "the position table");
  const size_t past = sizeFrom(call[3]);
  const size_t count = sizeFrom(call[4]);
  expectShape(tokens.columns == positions.columns && past + count <= positions.rows);
  cuda::embed(work, tokens, positions, useElements<uint32_t>(work, call[2], count, "the ids"), past, count,
              useElements<float>(work, call[5], count * tokens.columns, "out"));
  work.submit();
  return {};
}

Napi::Value logProbabilities(const Napi::CallbackInfo& call) {
  cuda::Work work(deviceOfArray(call[2], "out"));
  const Matrix logits = useMatrix(work, call[0], "the logits");
  expectShape(logits.dtype == DType::F32);
  cuda::logProbabilities(work, logits, useElements<uint32_t>(work, call[1], logits.rows, "the targets"),
                         useElements<double>(work, call[2], logits.rows, "out"));
  work.submit();
  return {};
}

Napi::Value likeliest(const Napi::CallbackInfo& call) {
  cuda::Work work(deviceOfArray(call[1], "out"));
  const Matrix logits = useMatrix(work, call[0], "the logits");
  expectShape(logits.dtype == DType::F32);
  cuda::likeliest(work, logits, useElements<uint32_t>(work, call[1], logits.rows, "out"));
  work.submit();
  return {};
}

// Runs add(work, use) on the device of the first argument, for the readers of diffusion_ops.h.
template <class Add>
Napi::Value queue(const Napi::CallbackInfo& call, const Add& add) {
  cuda::Work work(deviceOfArray(call[0], "out"));
  add(work, [&](Napi::Value array, size_t bytes, const char* name) { return useArray(work, array, bytes, name); });
  work.submit();
  return {};
}

Napi::Value attendFully(const Napi::CallbackInfo& call) {
  return queue(call, [&](cuda::Work& work, const auto& use) { cuda::attend(work, attentionFrom(call, use)); });
}

Napi::Value attendCoded(const Napi::CallbackInfo& call) {
  return queue(call, [&](cuda::Work& work, const auto& use) { cuda::attend(work, codedAttentionFrom(call, use)); });
}

Napi::Value groupNorm(const Napi::CallbackInfo& call) {
  return queue(call, [&](cuda::Work& work, const auto& use) { cuda::normalise(work, groupNormFrom(call, use)); });
}

Napi::Value rearrange(const Napi::CallbackInfo& call) {
  return queue(call, [&](cuda::Work& work, const auto& use) { cuda::rearrange(work, rearrangementFrom(call, use)); });
}

Napi::Value activate(const Napi::CallbackInfo& call) {
  const size_t count = checkElementCount(call[1].As<Napi::Number>());
  return queue(call, [&](cuda::Work& work, const auto& use) {
    cuda::activate(work, static_cast<Activation>(sizeFrom(call[2])), floatsFrom(use, call[0], count, "the values"),
                   count);
  });
}

Napi::Value samplerStep(const Napi::CallbackInfo& call) {
  return queue(call, [&](cuda::Work& work, const auto& use) { cuda::takeStep(work, samplerStepFrom(call, use)); });
}

}  // namespace

void defineCudaOps(Napi::Object exports) {
  define<attend>(exports, "attend");
  define<embed>(exports, "embed");
  define<logProbabilities>(exports, "logProbabilities");
  define<likeliest>(exports, "likeliest");
  define<attendFully>(exports, "attendFully");
  define<attendCoded>(exports, "attendCoded");
  define<groupNorm>(exports, "groupNorm");
  define<rearrange>(exports, "rearrange");
  define<activate>(exports, "activate");
  define<samplerStep>(exports, "samplerStep");
}

}  // namespace dq::addon
