#include "addon/fitting.h"

#include <memory>

#include "addon/job.h"
#include "addon/values.h"
#include "cpu/dense.h"
#include "fit/haar.h"
#include "fit/scalar_codes.h"

namespace dq::addon {
namespace {

float* floatsOf(Napi::Value array, size_t count, const char* name) {
  return reinterpret_cast<float*>(bytesOf(array, count * sizeof(float), name));
}

}  // namespace

Napi::Value fitScalarJob(const Napi::CallbackInfo& call) {
  const LayerSpec spec = checkUnfittedLayer(descriptionFrom(call[0]));
  const WeightSpec& shape = spec.weight;
  const Matrix weight = matrixFrom(call[1], call[2], shape.rows, spec.rotation.inFeatures, "the weight");

  fit::ScalarGrid grid;
  if (shape.levels) {
    const auto table = call[3].As<Napi::Object>();
    const size_t count = shape.levels.elements() - 1;
    grid = {{floatsOf(table.Get("boundaries"), count, "boundaries"), count},
            table.Get("step").ToNumber(),
            table.Get("unbiased").ToBoolean()};
  }

  const size_t groups = shape.rows * shape.groups();
  const DType scaleType = floatTypeFrom(call[6]);
  const fit::ScalarCodes out{bytesOf(call[4], shape.rows * shape.rowBytes(), "codes"), scaleType,
                             bytesOf(call[5], groups * sizeOf(scaleType), "scales"),
                             call[7].IsUndefined() ? nullptr : bytesOf(call[7], groups, "zeros")};
  const auto error = std::make_shared<double>();
  return makeJob(
      call, activeKernels(call.Env()),
      [=](const cpu::Context& context) { *error = fit::fitScalarCodes(context, weight, spec, grid, out); },
      [error](Napi::Array arguments) { return Napi::Number::New(arguments.Env(), *error); });
}

Napi::Value haarJob(const Napi::CallbackInfo& call) {
  const size_t rows = sizeFrom(call[0]);
  const size_t width = sizeFrom(call[1]);
  const uint32_t seed = call[2].As<Napi::Number>();
  if (rows > width || width % cpu::kWidthMultiple != 0) fail(code::kInvalidArgument, "unsupported rotation size");
  float* out = floatsOf(call[3], rows * width, "out");
  return makeJob(call, activeKernels(call.Env()),
                 [=](const cpu::Context& context) { fit::sampleHaarRows(context, rows, width, seed, out); });
}

Napi::Value multiplyDense(const Napi::CallbackInfo& call) {
  const size_t tokens = sizeFrom(call[0]);
  const size_t channels = sizeFrom(call[1]);
  const size_t rows = sizeFrom(call[2]);
  const Matrix input = matrixFrom(call[3], call[4], tokens, channels, "the input");
  const Matrix weight = matrixFrom(call[5], call[6], rows, channels, "the weight");
  float* out = floatsOf(call[7], tokens * rows, "out");
  runNow(activeKernels(call.Env()), [&](const cpu::Context& context) {
    cpu::multiplyDense(context, input, {weight.dtype, weight.data, rows, channels, channels, 1}, out);
  });
  return {};
}

}  // namespace dq::addon
