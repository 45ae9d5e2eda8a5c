#include "addon/training.h"

#include "addon/call.h"
#include "addon/job.h"
#include "addon/layers.h"
#include "addon/op_arguments.h"
#include "cpu/dense.h"
#include "train/adaround.h"
#include "train/attention.h"
#include "train/images.h"
#include "train/layer_gradients.h"
#include "train/optimizer.h"
#include "train/recode.h"
#include "train/rounding.h"
#include "train/rows.h"

namespace dq::addon {
namespace {

using cpu::Context;

Matrix floatMatrix(Napi::Value tensor) {
  const Matrix matrix = matrixFrom(tensor, "a tensor");
  expectShape(matrix.dtype == DType::F32);
  return matrix;
}

float* dataOf(const Matrix& matrix) { return static_cast<float*>(const_cast<void*>(matrix.data)); }

// Null for undefined.
float* floatsShaped(Napi::Value tensor, size_t rows, size_t columns) {
  if (tensor.IsUndefined()) return nullptr;
  const Matrix matrix = floatMatrix(tensor);
  expectShape(matrix.rows == rows && matrix.columns == columns);
  return dataOf(matrix);
}

float* floatsLike(Napi::Value tensor, const Matrix& other) { return floatsShaped(tensor, other.rows, other.columns); }

float* denseFor(Napi::Value tensor, const WeightSpec& spec) {
  return floatsShaped(tensor, spec.rows, roundUp(spec.width, cpu::kWidthMultiple));
}

std::span<float> spanOf(Napi::Value array) {
  const std::span<uint8_t> bytes = bytesOf(array);
  return {reinterpret_cast<float*>(bytes.data()), bytes.size() / sizeof(float)};
}

RepeatedRows repeatedOver(Napi::Value tensor, const Matrix& served) {
  if (tensor.IsUndefined()) return {};
  const Matrix rows = floatMatrix(tensor);
  expectShape(rows.columns == served.columns && rows.rows > 0 && served.rows >= rows.rows &&
              served.rows % rows.rows == 0);
  return {rows, served.rows / rows.rows};
}

double numberOf(Napi::Value object, const char* name) { return object.As<Napi::Object>().Get(name).As<Napi::Number>(); }

template <class Body>
Napi::Value makeNumberJob(const Napi::CallbackInfo& call, Body work) {
  return makeValueJob(call, work,
                      [](Napi::Env env, auto number) { return Napi::Number::New(env, static_cast<double>(number)); });
}

Napi::Value multiplyJob(const Napi::CallbackInfo& call) {
  struct Operand {
    cpu::Strided data;
    size_t rows;
    size_t columns;
    size_t blockWidth;

    cpu::Strided block(size_t index) const {
      return {data.dtype, elementAt(data.dtype, data.data, index * blockWidth), data.rowStride, data.columnStride};
    }
  };
  const size_t blocks = sizeFrom(call[6]);
  const auto operand = [&](size_t index) {
    const Matrix matrix = matrixFrom(call[index], "an operand");
    expectShape(blocks > 0 && matrix.columns % blocks == 0);
    const size_t width = matrix.columns / blocks;
    return call[index + 1].ToBoolean() ? Operand{cpu::strided(matrix).transposed(), width, matrix.rows, width}
                                       : Operand{cpu::strided(matrix), matrix.rows, width, width};
  };
  const Operand a = operand(0);
  const Operand b = operand(2);
  expectShape(a.columns == b.rows);
  const size_t stride = blocks * b.columns;
  float* out = floatsShaped(call[4], a.rows, stride);
  return makeJob(call, [=, adds = call[5].ToBoolean().Value()](const Context& context) {
    for (size_t block = 0; block < blocks; ++block) {
      cpu::DenseProduct product{a.rows, b.columns, a.columns, a.block(block), b.block(block), out + block * b.columns,
                                stride};
      if (adds) product.base = cpu::strided(product.out, stride);
      cpu::multiplyDense(context, product);
    }
  });
}

train::Grid gridFrom(Napi::Value grid, const Matrix& values) {
  const Napi::Value shares = grid.As<Napi::Object>().Get("shares");
  const auto size = [&](const char* name) { return sizeFrom(grid.As<Napi::Object>().Get(name)); };
  const train::Grid own{size("levels"), size("groupSize"), grid.As<Napi::Object>().Get("zeroPoints").ToBoolean(),
                        optionalElementsOf<float>(shares, values.rows, "the shares")};
  expectShape(own.levels > 1 && own.groupSize > 0 && (own.shares == nullptr || own.groupSize >= values.columns));
  return own;
}

Napi::Value roundJob(const Napi::CallbackInfo& call) {
  const Matrix values = floatMatrix(call[1]);
  return makeJob(call, [=, grid = gridFrom(call[0], values), out = floatsLike(call[2], values)](
                           const Context& context) { train::roundToGrid(context, grid, values, out); });
}

Napi::Value roundBackwardJob(const Napi::CallbackInfo& call) {
  const Matrix values = floatMatrix(call[1]);
  return makeJob(
      call, [=, grid = gridFrom(call[0], values), gradient = floatsLike(call[2], values),
             shares = optionalElementsOf<float>(call[3], values.rows, "the shares' gradient")](const Context& context) {
        train::roundingBackward(context, grid, values, gradient, shares);
      });
}

train::FixedGrids fixedGridsFrom(Napi::Value value) {
  const auto fields = value.As<Napi::Object>();
  const std::span<float> numbers = spanOf(fields.Get("grids"));
  expectShape(numbers.size() >= 2);
  return {{reinterpret_cast<const AffineGrid*>(numbers.data()), numbers.size() / 2},
          static_cast<int32_t>(numberOf(fields, "top"))};
}

AffineGrid* gridGradientsFrom(Napi::Value array, size_t count) {
  return reinterpret_cast<AffineGrid*>(elementsOf<float>(array, 2 * count, "the grids' gradient"));
}

Napi::Value throughGridsJob(const Napi::CallbackInfo& call) {
  const train::FixedGrids fixed = fixedGridsFrom(call[0]);
  const Matrix values = floatMatrix(call[1]);
  float* gradient = floatsLike(call[2], values);
  AffineGrid* ofGrids = gradient == nullptr ? nullptr : gridGradientsFrom(call[3], fixed.grids.size());
  expectShape(values.rows % fixed.grids.size() == 0);
  return makeJob(call, [=](const Context& context) {
    train::throughGrids(context, fixed, values.rows * values.columns, dataOf(values), gradient, ofGrids);
  });
}

train::SoftWeights softWeightsFrom(Napi::Value value, size_t count) {
  const auto part = [&](const char* name) {
    return elementsOf<float>(value.As<Napi::Object>().Get(name), count, name);
  };
  return {count, part("lower"), part("gaps"), part("logits")};
}

Napi::Value bracketJob(const Napi::CallbackInfo& call) {
  const WeightSpec spec = dq::checkLayer(descriptionFrom(call[0])).weight;
  expectShape(!spec.inVectors());
  return makeJob(call, [=, weights = denseFor(call[1], spec),
                        soft = softWeightsFrom(call[2], spec.rows * roundUp(spec.width, cpu::kWidthMultiple))](
                           const Context& context) { train::bracketWeights(context, spec, weights, soft); });
}

Napi::Value softenJob(const Napi::CallbackInfo& call) {
  const std::span<float> out = spanOf(call[2]);
  return makeJob(call, [=, soft = softWeightsFrom(call[0], out.size()), hard = call[1].ToBoolean().Value()](
                           const Context& context) { train::softenWeights(context, soft, hard, out.data()); });
}

Napi::Value softeningBackwardJob(const Napi::CallbackInfo& call) {
  const std::span<float> gradient = spanOf(call[3]);
  return makeJob(
      call, [=, soft = softWeightsFrom(call[0], gradient.size()), penalty = call[1].As<Napi::Number>().FloatValue(),
             power = call[2].As<Napi::Number>().FloatValue()](const Context& context) {
        train::softeningBackward(context, soft, penalty, power, gradient.data());
      });
}

Napi::Value groupNormBackwardJob(const Napi::CallbackInfo& call) {
  const GroupNorm norm = readGroupNorm(hostArguments(call));
  const float* gradient = elementsOf<float>(call[2], size_t{norm.images} * norm.pixels * norm.channels, "the gradient");
  return makeJob(call, [=](const Context& context) { train::groupNormBackward(context, norm, gradient); });
}

Napi::Value scatterPatchesJob(const Napi::CallbackInfo& call) {
  const Matrix pixels = floatMatrix(call[0]);
  const Prologue prologue = prologueFrom(call[1], pixels, kHostMatrix);
  const Patches patches = prologue.patches;
  expectShape(patches.channels > 0);
  return makeJob(call, [=, gradient = floatsShaped(call[2], prologue.tokensOf(pixels), prologue.columnsOf(pixels))](
                           const Context& context) {
    train::scatterPatches(context, patches, pixels.rows / patches.y.size / patches.x.size, gradient, dataOf(pixels));
  });
}

Napi::Value combineRowsJob(const Napi::CallbackInfo& call) {
  const Matrix values = matrixFrom(call[0], "the values");
  return makeJob(call, [=, factor = repeatedOver(call[1], values), offset = call[2].As<Napi::Number>().FloatValue(),
                        base = repeatedOver(call[3], values), out = floatsLike(call[4], values)](
                           const Context& context) { train::combineRows(context, values, factor, offset, base, out); });
}

Napi::Value sumRowsJob(const Napi::CallbackInfo& call) {
  const Matrix values = floatMatrix(call[0]);
  return makeJob(
      call, [=, factors = floatsLike(call[1], values), out = repeatedOver(call[2], values)](const Context& context) {
        train::sumRows(context, values, factors, out.tokensPerRow, dataOf(out));
      });
}

Napi::Value normBackwardJob(const Napi::CallbackInfo& call) {
  const Matrix input = floatMatrix(call[2]);
  return makeJob(call,
                 [=, norm = static_cast<Norm>(sizeFrom(call[0])), epsilon = call[1].As<Napi::Number>().DoubleValue(),
                  gradient = floatsLike(call[3], input), out = floatsLike(call[4], input)](const Context& context) {
                   train::normBackward(context, norm, epsilon, input, gradient, out);
                 });
}

Napi::Value activationBackwardJob(const Napi::CallbackInfo& call) {
  const Matrix input = floatMatrix(call[1]);
  return makeJob(call, [=, activation = static_cast<Activation>(sizeFrom(call[0])),
                        gradient = floatsLike(call[2], input)](const Context& context) {
    train::activationBackward(context, activation, dataOf(input), input.rows * input.columns, gradient);
  });
}

Napi::Value rearrangementBackwardJob(const Napi::CallbackInfo& call) {
  const Rearrangement view = readRearrangement(hostArguments(call));
  return makeJob(call, [=](const Context&) { train::rearrangementBackward(view); });
}

// (the result's gradient, attention's other arguments, the gradients of its three arrays, any grids, their gradients)
Napi::Value attentionBackwardJob(const Napi::CallbackInfo& call) {
  const OpArguments arguments = hostArguments(call);
  train::AttentionBackward problem;
  const Attention& attention = problem.attention = readAttention(arguments);
  expectShape(attention.cache == nullptr && attention.queryCount > 0 && attention.keyCount > 0);
  uint32_t index = 0;
  for (const std::string name : {"queries", "keys", "values"}) {
    const size_t bytes = bytesOf(arguments[name.c_str()]).size();
    auto* whole = reinterpret_cast<float*>(bytesOf(call[2].As<Napi::Array>().Get(index), bytes, "a gradient"));
    problem.gradients[index++] = whole + arguments.count((name + "First").c_str());
  }
  if (!call[3].IsUndefined()) {
    problem.probabilities = fixedGridsFrom(call[3]);
    problem.gridGradients = gridGradientsFrom(call[4], size_t{attention.sequences} * attention.heads);
    expectShape(problem.probabilities.grids.size() == attention.sequences);
  }
  return makeJob(call, [=](const Context& context) { train::attentionBackward(context, problem); });
}

Napi::Value lossJob(const Napi::CallbackInfo& call) {
  enum Kind : size_t { kDivergence, kSquares, kRelativeSquares };
  const Matrix actual = floatMatrix(call[1]);
  return makeNumberJob(call, [=, kind = sizeFrom(call[0]), expected = floatsLike(call[2], actual),
                              weight = call[3].As<Napi::Number>().FloatValue(),
                              gradient = floatsLike(call[4], actual)](const Context& context) {
    return kind == kDivergence
               ? train::divergence(context, actual, expected, weight, gradient)
               : train::squaredError(context, actual, expected, kind == kRelativeSquares, weight, gradient);
  });
}

Napi::Value stepJob(const Napi::CallbackInfo& call) {
  const auto setting = [&](const char* name) { return static_cast<float>(numberOf(call[5], name)); };
  const std::span<float> values = spanOf(call[0]);
  const train::Step step{values,
                         elementsOf<float>(call[1], values.size(), "the gradient"),
                         optionalElementsOf<float>(call[2], values.size(), "the first moment"),
                         elementsOf<float>(call[3], values.size(), "the second moment"),
                         spanOf(call[4]),
                         setting("rate"),
                         setting("firstBeta"),
                         setting("secondBeta"),
                         setting("epsilon"),
                         setting("decay"),
                         static_cast<size_t>(numberOf(call[5], "count")),
                         numberOf(call[5], "length")};
  expectShape(!step.units.empty() && values.size() % step.units.size() == 0);
  return makeJob(call, [=](const Context& context) { train::takeStep(context, step); });
}

Napi::Value decodeJob(const Napi::CallbackInfo& call) {
  const auto layer = layerFrom(call[0]);
  float* out = floatsShaped(call[1], layer->outFeatures(), layer->transform().width());
  const size_t width = sizeFrom(call[2]);
  const size_t stride = layer->transform().width();
  expectShape(width <= stride);
  return makeJob(call, layer->kernels(), [=](const Context& context) {
    layer->weights().decode(context, 0, layer->outFeatures(), out);
    for (size_t row = 0; row < layer->outFeatures(); ++row)
      std::fill_n(out + row * stride + width, stride - width, 0.0f);
  });
}

Napi::Value codeTokensJob(const Napi::CallbackInfo& call) {
  const auto layer = layerFrom(call[0]);
  const Matrix input = floatMatrix(call[1]);
  expectShape(input.columns == layer->inFeatures());
  float* out = floatsShaped(call[2], input.rows, layer->transform().width());
  return makeJob(call, layer->kernels(), [=, rounds = call[3].ToBoolean().Value()](const Context& context) {
    rounds ? train::codeTokens(context, *layer, input, out) : layer->transform().apply(context, input, out);
  });
}

Napi::Value transformBackwardJob(const Napi::CallbackInfo& call) {
  const auto layer = layerFrom(call[0]);
  const Matrix gradient = floatMatrix(call[1]);
  expectShape(gradient.columns == layer->transform().width());
  float* out = floatsShaped(call[2], gradient.rows, layer->inFeatures());
  return makeJob(call, layer->kernels(), [=](const Context& context) {
    layer->transform().undoWeights(context, dataOf(gradient), gradient.rows, out);
  });
}

Napi::Value chainJob(const Napi::CallbackInfo& call) {
  const WeightSpec spec = dq::checkLayer(descriptionFrom(call[0])).weight;
  const auto arrays = call[3].As<Napi::Object>();
  const Napi::Array roles = arrays.GetPropertyNames();
  train::Gradients out;
  for (uint32_t index = 0; index < roles.Length(); ++index)
    out[roles.Get(index).ToString()] = spanOf(arrays.Get(roles.Get(index)));
  return makeJob(call, [=, weights = denseFor(call[1], spec), gradient = denseFor(call[2], spec)](
                           const Context& context) { train::chainGradient(context, spec, weights, gradient, out); });
}

Napi::Value recodeJob(const Napi::CallbackInfo& call) {
  const WeightSpec spec = dq::checkLayer(descriptionFrom(call[0])).weight;
  const train::RecodeSettings settings{
      numberOf(call[3], "subspace"), numberOf(call[3], "trustRatio"), numberOf(call[3], "temperature"),
      static_cast<uint32_t>(numberOf(call[3], "seed")), static_cast<uint32_t>(numberOf(call[3], "step"))};
  expectShape(settings.subspace >= 0 && settings.subspace <= 1);
  return makeNumberJob(call,
                       [=, weights = denseFor(call[1], spec), pull = denseFor(call[2], spec)](const Context& context) {
                         return train::recode(context, spec, weights, pull, settings);
                       });
}

}  // namespace

void defineTraining(Napi::Object exports) {
  define<multiplyJob>(exports, "multiplyJob");
  define<roundJob>(exports, "roundJob");
  define<roundBackwardJob>(exports, "roundBackwardJob");
  define<throughGridsJob>(exports, "throughGridsJob");
  define<bracketJob>(exports, "bracketJob");
  define<softenJob>(exports, "softenJob");
  define<softeningBackwardJob>(exports, "softeningBackwardJob");
  define<groupNormBackwardJob>(exports, "groupNormBackwardJob");
  define<scatterPatchesJob>(exports, "scatterPatchesJob");
  define<combineRowsJob>(exports, "combineRowsJob");
  define<sumRowsJob>(exports, "sumRowsJob");
  define<normBackwardJob>(exports, "normBackwardJob");
  define<activationBackwardJob>(exports, "activationBackwardJob");
  define<rearrangementBackwardJob>(exports, "rearrangementBackwardJob");
  define<attentionBackwardJob>(exports, "attentionBackwardJob");
  define<lossJob>(exports, "lossJob");
  define<stepJob>(exports, "stepJob");
  define<decodeJob>(exports, "decodeJob");
  define<codeTokensJob>(exports, "codeTokensJob");
  define<transformBackwardJob>(exports, "transformBackwardJob");
  define<chainJob>(exports, "chainJob");
  define<recodeJob>(exports, "recodeJob");
}

}  // namespace dq::addon
