#include "cpu/layer.h"

#include "core/buffer.h"
#include "cpu/dense.h"
#include "cpu/schedule.h"

namespace dq::cpu {

namespace {

std::vector<float> paddedBias(const TensorView& bias, size_t rows) {
  std::vector<float> values(bias ? roundUp(rows, kPanelRows) : 0);
  for (size_t row = 0; bias && row < rows; ++row) values[row] = floatAt(bias.dtype, bias.data, row);
  return values;
}

// Only the grouped int8 GEMM adds offsets, and it needs the tokens' sums in spans even if a row is one group.
TokenEncoding encodingFor(const LayerSpec& spec, size_t width) {
  const bool needsSpans = spec.weight.offsets && spec.activation.format != ActivationFormat::Float;
  return makeEncoding(spec.activation, width, needsSpans && spec.weight.groupSize == 0 ? width : spec.weight.groupSize);
}

}  // namespace

Layer::Body::Body(const Context& context, const LayerSpec& spec, const Allocate& allocate)
    : kernels(context.kernels),
      outFeatures(spec.weight.rows),
      transform(spec.transform),
      encoding(encodingFor(spec, transform.width())),
      ranges(spec.activation.ranges),
      floatWeights(context, spec.floatWeight),
      bias(paddedBias(spec.bias, outFeatures)) {
  if (spec.weight.codes) weights.emplace(context, spec.weight, allocate);
  if (weights) greatestWeight = weights->levelRange().second;
  const auto choosePlan = [this](size_t tokens) {
    return planGemm({kernels, weights ? &*weights : nullptr, encoding, tokens});
  };
  for (size_t tokens = 1; tokens <= plans.size(); ++tokens) plans[tokens - 1] = choosePlan(tokens);
  planForMany = choosePlan(kManyTokens);
  const FloatPanelsView& floats = floatWeights.view();
  if (!transform.onlyReorders() || !(weights || (floats.dtype == DType::BF16 && floats.panelRows == kPanelRows)))
    return;
  const GemmPlan plan = planGemm({kernels, weights ? &*weights : nullptr, encoding, kManyTokens, true});
  if (plan.gemm->dots == Dots::Bf16) planForBf16 = plan;
}

const GemmPlan& Layer::Body::planFor(size_t tokens, bool areBf16) const {
  if (areBf16 && tokens >= kSeveralTokens && planForBf16.gemm != nullptr) return planForBf16;
  return tokens >= kManyTokens ? planForMany : plans[std::clamp<size_t>(tokens, 1, plans.size()) - 1];
}

Layer::Layer(const Context& context, const LayerSpec& spec, const Allocate& allocate)
    : body_(std::make_shared<const Body>(context, spec, allocate)),
      down_(context, spec.branch.down),
      up_(context, spec.branch.up) {}

Layer::Layer(const Context& context, const Layer& other, const BranchSpec& branch)
    : body_(other.body_),
      down_(context, branch.down),
      up_(context, branch.up),
      bias_(paddedBias(branch.bias, outFeatures())) {}

Layer Layer::at(const Context& context, const uint8_t* memory, std::span<const Adapter> adapters) const {
  Layer layer = *this;
  layer.moved_ = std::make_shared<const PackedWeights>(weights(), memory);
  if (!adapters.empty()) layer.addAdapters(context, adapters);
  return layer;
}

void Layer::addAdapters(const Context& context, std::span<const Adapter> adapters) {
  const size_t columns = inFeatures();
  const size_t own = up_.view().depth;
  size_t rank = own;
  for (const Adapter& adapter : adapters) rank += adapter.down.rows;
  const Buffer factors = Buffer::scratch(rank * (columns + outFeatures()) * sizeof(float));
  float* down = factors.data<float>();
  float* up = down + rank * columns;
  for (size_t index = 0; index < own; ++index) {
    for (size_t column = 0; column < columns; ++column) down[index * columns + column] = down_.at(index, column);
    for (size_t row = 0; row < outFeatures(); ++row) up[row * rank + index] = up_.at(row, index);
  }
  size_t first = own;
  for (const auto& [left, right, scale] : adapters) {
    for (size_t index = 0; index < left.rows * columns; ++index)
      down[first * columns + index] = floatAt(left.dtype, left.data, index);
    for (size_t row = 0; row < right.rows; ++row) {
      for (size_t index = 0; index < right.columns; ++index)
        up[row * rank + first + index] = scale * floatAt(right.dtype, right.row(row), index);
    }
    first += left.rows;
  }
  down_ = FloatPanels(context, {DType::F32, down, rank, columns});
  up_ = FloatPanels(context, {DType::F32, up, outFeatures(), rank});
}

const PackedWeights& Layer::weights() const {
  if (!body_->weights) fail(code::kInternal, "a float layer has no codes");
  return moved_ ? *moved_ : *body_->weights;
}

size_t Layer::bytes() const {
  return sizeof(Layer) + sizeof(Body) + body_->transform.bytes() + (body_->weights ? body_->weights->bytes() : 0) +
         body_->floatWeights.bytes() + body_->bias.size() * sizeof(float) + down_.bytes() + up_.bytes();
}

std::string Layer::describeKernel(size_t tokens, DType input) const {
  const GemmPlan& plan = body_->planFor(tokens, input == DType::BF16);
  const char* variant = plan.dot == Dot::Paired || plan.pairsCapped ? ", paired"
                        : plan.dot == Dot::Wide                     ? ", wide"
                                                                    : "";
  return std::string(kernels().isa) + " " + plan.gemm->name + variant;
}

bool Layer::sharesTokensWith(const Layer& other) const {
  return &kernels() == &other.kernels() && body_->encoding == other.body_->encoding &&
         body_->transform == other.body_->transform && body_->ranges == other.body_->ranges;
}

Tokens Layer::encode(const Context& context, std::span<const Layer* const> layers, const Matrix& input,
                     const Prologue& prologue) {
  std::vector<const FloatPanels*> downs;
  for (const Layer* layer : layers) {
    if (layer->down_.paddedRows() > 0 && prologue.part() != StaticGrid::Part::Low) downs.push_back(&layer->down_);
  }
  const Body& body = *layers.front()->body_;
  Prologue own = prologue;
  if (own.grids.empty()) own.grids = body.ranges.widest();
  const bool areBf16 = input.dtype == DType::BF16 && own.empty();
  const auto allPlans = [&](const auto& holds) {
    return std::ranges::all_of(
        layers, [&](const Layer* layer) { return holds(layer->body_->planFor(own.tokensOf(input), areBf16)); });
  };
  const auto hasOffsets = [](const Layer* layer) {
    return layer->body_->weights && layer->weights().view().offsets != nullptr;
  };
  TokenForm form = TokenForm::Plain;
  if (allPlans([](const GemmPlan& plan) { return plan.pairsCapped; })) form = TokenForm::Capped;
  if (allPlans([](const GemmPlan& plan) { return plan.gemm->dots == Dots::Bf16; }))
    form = std::ranges::any_of(layers, hasOffsets) ? TokenForm::Bf16WithSums : TokenForm::Bf16;
  return Tokens(context, body.transform, body.encoding, input, own, downs, form);
}

void Layer::multiply(const Context& context, const Tokens& tokens, const Output& output) const {
  if (tokens.view().count == 0) return;
  const Body& body = *body_;
  const GemmPlan& plan = body.planFor(tokens.view().count, tokens.view().areBf16);
  Product product{body.weights ? &weights().view() : nullptr,
                  body.floatWeights.view(),
                  &body.encoding,
                  tokens.view(),
                  tokens.view().excess != nullptr ? Dot::Paired : plan.dot,
                  plan.weightOffset,
                  body.greatestWeight + plan.weightOffset,
                  {}};
  static_cast<Output&>(product.epilogue) = output;
  product.epilogue.columns = outFeatures();
  const std::vector<float>& bias = bias_.empty() ? body.bias : bias_;
  product.epilogue.bias = bias.empty() || output.productOnly ? nullptr : bias.data();
  if (down_.paddedRows() > 0 && !output.productOnly) {
    product.epilogue.up = up_.view();
    product.epilogue.hidden = tokens.hidden(down_);
    product.epilogue.hiddenStride = down_.paddedRows();
  }
  if (plan.gemm->schedule != nullptr) return plan.gemm->schedule(context, product);
  runProduct(context, plan.gemm->kernel, product);
}

void Layer::forward(const Context& context, const Matrix& input, float* out) const {
  const Layer* self = this;
  Output output;
  output.out = out;
  multiply(context, encode(context, {&self, 1}, input, {}), output);
}

void Layer::dequantize(const Context& context, size_t first, size_t count, float* out) const {
  if (!body_->weights) {
    const size_t columns = inFeatures();
    return context.forRanges(count, kPanelRows, [&](size_t begin, size_t end) {
      for (size_t row = begin; row < end; ++row) {
        for (size_t column = 0; column < columns; ++column)
          out[row * columns + column] = body_->floatWeights.at(first + row, column);
      }
    });
  }
  constexpr size_t kBatchElements = size_t{1} << 20;
  const Transform& transform = body_->transform;
  const size_t batch = std::min(count, divideUp(kBatchElements, transform.width()));
  const Buffer transformed = Buffer::scratch(batch * transform.width() * sizeof(float));
  for (size_t done = 0; done < count; done += batch) {
    const size_t rows = std::min(batch, count - done);
    weights().decode(context, first + done, rows, transformed.data<float>());
    transform.undoWeights(context, transformed.data<float>(), rows, out + done * inFeatures());
  }
  if (down_.paddedRows() > 0) addBranch(context, count, [first](size_t index) { return first + index; }, out);
}

void Layer::lookUp(const Context& context, std::span<const uint32_t> ids, bool adds, float* out) const {
  constexpr size_t kBatch = 256;
  const size_t columns = inFeatures();
  const size_t width = body_->transform.width();
  const Buffer scratch = Buffer::scratch(std::min(ids.size(), kBatch) * (columns + width) * sizeof(float));
  for (size_t first = 0; first < ids.size(); first += kBatch, out += kBatch * columns) {
    const std::span<const uint32_t> batch = ids.subspan(first, std::min(kBatch, ids.size() - first));
    float* rows = scratch.data<float>();
    float* transformed = rows + batch.size() * columns;
    for (size_t index = 0; index < batch.size(); ++index) {
      if (body_->weights) {
        weights().decode(context, batch[index], 1, transformed + index * width);
      } else {
        dequantize(context, batch[index], 1, rows + index * columns);
      }
    }
    if (body_->weights) body_->transform.undoWeights(context, transformed, batch.size(), rows);
    if (down_.paddedRows() > 0) addBranch(context, batch.size(), [batch](size_t index) { return batch[index]; }, rows);
    for (size_t index = 0; index < batch.size() * columns; ++index)
      out[index] = adds ? out[index] + rows[index] : rows[index];
  }
}

void Layer::addBranch(const Context& context, size_t count, const std::function<size_t(size_t)>& rowOf,
                      float* out) const {
  const size_t rank = up_.view().depth;
  const size_t columns = inFeatures();
  std::vector<float> up(count * rank);
  std::vector<float> down(columns * rank);
  for (size_t index = 0; index < up.size(); ++index) up[index] = up_.at(rowOf(index / rank), index % rank);
  for (size_t index = 0; index < down.size(); ++index) down[index] = down_.at(index % rank, index / rank);
  multiplyDense(context, {count, columns, rank, strided(up.data(), rank), strided(down.data(), rank).transposed(), out,
                          columns, 1, strided(out, columns)});
}

}  // namespace dq::cpu
