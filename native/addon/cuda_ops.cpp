// The operations between a model's layers. Each queues its kernels and returns.
#include "addon/cuda.h"
#include "addon/op_arguments.h"
#include "addon/values.h"
#include "cuda/layer.h"
#include "cuda/ops.h"

namespace dq::addon {
namespace {

// [array, dtype, rows, columns]
Matrix useMatrix(cuda::Work& work, Napi::Value value, const char* name) {
  const auto entries = value.As<Napi::Array>();
  return addon::useMatrix(work, entries.Get(0u), entries.Get(1u), sizeFrom(entries.Get(2u)), sizeFrom(entries.Get(3u)),
                          name);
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

// The work then holds every array that is read from these.
OpArguments deviceArguments(const Napi::CallbackInfo& call, cuda::Work& work) {
  return {call,
          [&work](Napi::Value array, size_t bytes, const char* name) { return useArray(work, array, bytes, name); },
          true};
}

template <auto Read>
Napi::Value queueOp(const Napi::CallbackInfo& call) {
  cuda::Work work(deviceOfArray(call[0], "out"));
  cuda::run(work, Read(deviceArguments(call, work)));
  work.submit();
  return {};
}

Napi::Value queueLookup(const Napi::CallbackInfo& call) {
  cuda::Work work(deviceOfArray(call[0], "out"));
  const OpArguments arguments = deviceArguments(call, work);
  const cuda::Layer& layer = *Handles<cuda::Layer>::from(arguments["layer"]);
  expectShape(&layer.device() == &work.device());
  const size_t count = arguments.count("count");
  layer.lookUp(work, static_cast<const uint32_t*>(arguments.array("ids", count, DType::U32)), count,
               arguments.flag("adds"), static_cast<float*>(arguments.out(count * layer.inFeatures())));
  work.submit();
  return {};
}

Napi::Value canLookUp(const Napi::CallbackInfo& call) {
  return Napi::Boolean::New(call.Env(), Handles<cuda::Layer>::from(call[0])->canLookUp());
}

}  // namespace

void defineCudaOps(Napi::Object exports) {
  const auto ops = Napi::Object::New(exports.Env());
  forEachOp([&]<auto Read>(const char* name) { define<queueOp<Read>>(ops, name); });
  define<queueLookup>(ops, "lookup");
  exports.Set("ops", ops);
  define<canLookUp>(exports, "canLookUp");
  define<logProbabilities>(exports, "logProbabilities");
}

}  // namespace dq::addon
