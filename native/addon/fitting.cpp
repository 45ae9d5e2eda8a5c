#include "addon/fitting.h"

#include <memory>

#include "addon/job.h"
#include "addon/layers.h"
#include "addon/values.h"
#include "cpu/dense.h"
#include "fit/haar.h"
#include "fit/low_rank.h"
#include "fit/retarget.h"
#include "fit/scalar_codes.h"
#include "fit/statistics.h"

namespace dq::addon {
namespace {

fit::GridSettings gridFrom(Napi::Value value, const WeightSpec& spec) {
  const auto grid = value.As<Napi::Object>();
  fit::GridSettings settings;
  settings.rule = static_cast<fit::ScaleRule>(sizeFrom(grid.Get("rule")));
  settings.step = grid.Get("step").ToNumber();
  settings.unbiased = grid.Get("unbiased").ToBoolean();
  settings.clip = grid.Get("clip").ToBoolean();
  const size_t count = spec.levels ? spec.levels.elements() - 1 : 0;
  if (count > 0) settings.boundaries = {elementsOf<float>(grid.Get("boundaries"), count, "boundaries"), count};
  return settings;
}

fit::ScalarCodes codesFrom(Napi::Value value, const WeightSpec& spec) {
  const auto out = value.As<Napi::Object>();
  const size_t groups = spec.rows * spec.groups();
  const TensorView scales = tensorFrom("scales", out.Get("scales"));
  auto* tensorScale = optionalElementsOf<float>(out.Get("tensorScale"), 1, "tensorScale");
  expectShape(scales.elements() == groups && (scales.dtype == DType::E4M3) == (tensorScale != nullptr));
  return {bytesOf(out.Get("codes"), spec.rows * spec.rowBytes(), "codes"), scales.dtype, const_cast<void*>(scales.data),
          optionalElementsOf<uint8_t>(out.Get("zeros"), groups, "zeros"), tensorScale};
}

template <class Measure>
Napi::Value distanceJob(const Napi::CallbackInfo& call, const cpu::Kernels& kernels, Measure measure) {
  const auto distance = std::make_shared<fit::Distance>();
  return makeJob(
      call, kernels, [=](const cpu::Context& context) { *distance = measure(context); },
      [distance](Napi::Array arguments) {
        Napi::Object result = Napi::Object::New(arguments.Env());
        result.Set("absolute", distance->absolute);
        result.Set("squared", distance->squared);
        result.Set("signal", distance->signal);
        return result;
      });
}

}  // namespace

Napi::Value checkFiniteJob(const Napi::CallbackInfo& call) {
  const std::string name = call[1].As<Napi::String>();
  const Matrix matrix = matrixFrom(call[0], name.c_str());
  return makeJob(call, [=](const cpu::Context& context) { fit::checkFinite(context, matrix, name); });
}

Napi::Value measureColumnsJob(const Napi::CallbackInfo& call) {
  const Matrix matrix = matrixFrom(call[0], "the matrix");
  const fit::ColumnStatistics out{elementsOf<float>(call[1], matrix.columns, "least"),
                                  elementsOf<float>(call[2], matrix.columns, "greatest"),
                                  elementsOf<double>(call[3], matrix.columns, "squares")};
  return makeJob(call, [=](const cpu::Context& context) { fit::measureColumns(context, matrix, out); });
}

Napi::Value gramJob(const Napi::CallbackInfo& call) {
  const Matrix tokens = matrixFrom(call[0], "the tokens");
  const float* earlier = optionalElementsOf<float>(call[1], tokens.columns * tokens.columns, "the Gram matrix");
  float* out = elementsOf<float>(call[2], tokens.columns * tokens.columns, "out");
  return makeJob(call, [=](const cpu::Context& context) { fit::addGram(context, tokens, earlier, out); });
}

Napi::Value driftJob(const Napi::CallbackInfo& call) {
  const Matrix tokens = matrixFrom(call[0], "the tokens");
  const Matrix exact = matrixFrom(call[1], "the float model's tokens");
  expectShape(exact.rows == tokens.rows && exact.columns == tokens.columns);
  float* drift = elementsOf<float>(call[2], tokens.columns * tokens.columns, "the drift");
  return makeJob(call, [=](const cpu::Context& context) { fit::addDrift(context, tokens, exact, drift); });
}

Napi::Value retargetJob(const Napi::CallbackInfo& call) {
  const Matrix weight = matrixFrom(call[0], "the weight");
  const float* gram = elementsOf<float>(call[1], weight.columns * weight.columns, "the Gram matrix");
  const float* drift = elementsOf<float>(call[2], weight.columns * weight.columns, "the drift");
  const double damping = call[3].As<Napi::Number>().DoubleValue();
  const float strength = call[4].As<Napi::Number>().FloatValue();
  float* out = elementsOf<float>(call[5], weight.rows * weight.columns, "out");
  return makeJob(
      call, [=](const cpu::Context& context) { fit::retarget(context, weight, gram, drift, damping, strength, out); });
}

Napi::Value transformJob(const Napi::CallbackInfo& call) {
  const TransformSpec spec = checkUnfittedLayer(descriptionFrom(call[0])).transform;
  const Matrix rows = matrixFrom(call[1], "the rows");
  expectShape(rows.columns == spec.inFeatures);
  float* out = elementsOf<float>(call[2], rows.rows * roundUp(spec.width, cpu::kWidthMultiple), "out");
  return makeJob(call, [=](const cpu::Context& context) { cpu::Transform(spec).apply(context, rows, out); });
}

Napi::Value lowRankJob(const Napi::CallbackInfo& call) {
  fit::LowRankProblem problem;
  const Matrix weight = problem.weight = matrixFrom(call[0], "the weight");
  problem.columnScales = optionalElementsOf<float>(call[1], weight.columns, "the column scales");
  problem.rank = sizeFrom(call[2]);
  problem.seed = call[3].As<Napi::Number>();
  problem.basisRows = sizeFrom(call[4]);
  expectShape(problem.rank <= problem.basisRows && problem.basisRows <= std::min(weight.rows, weight.columns));
  problem.basis = elementsOf<float>(call[5], problem.basisRows * weight.rows, "the basis");
  auto* down = elementsOf<uint16_t>(call[6], problem.rank * weight.columns, "down");
  auto* up = elementsOf<uint16_t>(call[7], problem.rank * weight.rows, "up");
  return makeJob(call, [=](const cpu::Context& context) { fit::fitLowRank(context, problem, down, up); });
}

Napi::Value fitScalarJob(const Napi::CallbackInfo& call) {
  const LayerSpec spec = checkUnfittedLayer(descriptionFrom(call[0]));
  const Matrix weight = matrixFrom(call[1], "the weight");
  expectShape(weight.rows == spec.weight.rows && weight.columns == spec.transform.inFeatures);
  const fit::GridSettings grid = gridFrom(call[2], spec.weight);
  const fit::ScalarCodes out = codesFrom(call[3], spec.weight);
  const fit::FeedbackSettings feedback{
      optionalElementsOf<float>(call[4], weight.columns * weight.columns, "the Gram matrix"), call[5].ToNumber()};
  return makeJob(call,
                 [=](const cpu::Context& context) { fit::fitScalarCodes(context, weight, spec, grid, feedback, out); });
}

Napi::Value outputDistanceJob(const Napi::CallbackInfo& call) {
  const auto layer = layerFrom(call[0]);
  const Matrix tokens = matrixFrom(call[1], "the tokens");
  expectShape(tokens.columns == layer->inFeatures());
  const float* expected = elementsOf<float>(call[2], tokens.rows * layer->outFeatures(), "the expected output");
  return distanceJob(call, layer->kernels(), [=](const cpu::Context& context) {
    return fit::outputDistance(context, *layer, tokens, expected);
  });
}

Napi::Value weightDistanceJob(const Napi::CallbackInfo& call) {
  const auto layer = layerFrom(call[0]);
  const Matrix weight = matrixFrom(call[1], "the weight");
  expectShape(weight.rows == layer->outFeatures() && weight.columns == layer->inFeatures());
  float* remainder = optionalElementsOf<float>(call[2], weight.rows * weight.columns, "the remainder");
  return distanceJob(call, layer->kernels(), [=](const cpu::Context& context) {
    return fit::weightDistance(context, *layer, weight, remainder);
  });
}

Napi::Value haarJob(const Napi::CallbackInfo& call) {
  const size_t rows = sizeFrom(call[0]);
  const size_t width = sizeFrom(call[1]);
  const uint32_t seed = call[2].As<Napi::Number>();
  expectShape(rows <= width && width % cpu::kWidthMultiple == 0);
  float* out = elementsOf<float>(call[3], rows * width, "out");
  return makeJob(call, [=](const cpu::Context& context) { fit::sampleHaarRows(context, rows, width, seed, out); });
}

Napi::Value productJob(const Napi::CallbackInfo& call) {
  const Matrix input = matrixFrom(call[0], "the input");
  const Matrix weight = matrixFrom(call[1], "the weight");
  expectShape(input.columns == weight.columns);
  float* out = elementsOf<float>(call[2], input.rows * weight.rows, "out");
  return makeJob(call, [=](const cpu::Context& context) { cpu::multiplyRows(context, input, weight, out); });
}

}  // namespace dq::addon
