#include "cpu/layer.h"

#include "core/buffer.h"
#include "cpu/dense.h"
#include "cpu/schedule.h"
#include "cpu/vector_products.h"

namespace dq::cpu {
namespace {

// With groups, pairing first sums each chunk's own terms, which takes this many tokens to pay off.
constexpr size_t kPairedGroupTokens = 8;
// Capping tokens takes as many, and costs what pairing saves on this many rows.
constexpr size_t kCappedRows = 128;
// From here on, decoding codewords once costs less than lookup tables for each token.
constexpr size_t kFewTokens = 4;
constexpr size_t kFewFloatTokens = 8;
constexpr size_t kFewTokensWithSplitTables = 9;
// Enough that tasks of kPlaneTokens are full, and keep the threads busy.
constexpr size_t kManyTokens = 64;

}  // namespace

Layer::Body::Body(const Context& context, const LayerSpec& spec)
    : kernels(context.kernels),
      outFeatures(spec.weight.rows),
      transform(spec.transform),
      encoding(makeEncoding(spec.activation, transform.width(), spec.weight.groupSize)),
      ranges(spec.activation.ranges),
      floatWeights(context, spec.floatWeight) {
  if (spec.weight.codes) weights.emplace(context, spec.weight);
  if (weights) greatestWeight = weights->levelRange().second;
  for (size_t tokens = 1; tokens <= plans.size(); ++tokens) plans[tokens - 1] = choosePlan(tokens);
  planForMany = choosePlan(kManyTokens);
  if (!spec.bias) return;
  bias.resize(roundUp(outFeatures, kPanelRows));
  for (size_t row = 0; row < outFeatures; ++row) bias[row] = floatAt(spec.bias.dtype, spec.bias.data, row);
}

Layer::Plan Layer::Body::choosePlan(size_t tokens) const {
  if (!weights) return {"dense float GEMM", kernels.denseGemm};
  const bool scalar = weights->view().vectors == nullptr;
  const size_t few = encoding.format == ActivationFormat::Float ? kFewFloatTokens
                     : kernels.splitTables                      ? kFewTokensWithSplitTables
                                                                : kFewTokens;
  const bool looksUp = weights->hasLookupTables() && (tokens == 1 || (tokens < few && kernels.tablesInRegisters));
  if (encoding.format == ActivationFormat::Float) {
    if (looksUp) return {"float lookup GEMV", nullptr, Dot::Plain, 0, runLookups};
    if (tokens >= kManyTokens && weights->hasLookupTables() && planesPay(weights->view()))
      return {"float lookup GEMM", nullptr, Dot::Plain, 0, runPlaneLookups};
    if (tokens == 1 && !scalar) return {"float decoding GEMV", kernels.decodingGemv};
    if (tokens <= kGemvTokens && scalar && kernels.floatGemv != nullptr) return {"float GEMV", kernels.floatGemv};
    return {"float GEMM", kernels.floatGemm};
  }

  const auto [least, greatest] = weights->levelRange();
  const int largestWeight = std::max(-least, greatest);
  const int largestToken = largestLevel(encoding);
  const int offset = kernels.dotInstruction == DotInstruction::SignedBySigned ? 0 : -least;
  // vpmaddubsw adds two products in a signed 16-bit lane.
  const bool saturates = kernels.dotInstruction == DotInstruction::UnsignedBySignedSaturating &&
                         2 * (greatest + offset) * largestToken > INT16_MAX;
  const Dot dot = saturates ? Dot::Wide : Dot::Plain;
  const bool pairs = mayPair(kernels, encoding) && largestWeight + largestToken <= INT8_MAX;

  if (looksUp) return {"int16 lookup GEMV", nullptr, dot, offset, runLookups};
  if (tokens == 1 && !scalar && weights->view().vectors->kind == VectorKind::Columns)
    return {"int8 decoding GEMV", nullptr, Dot::Plain, 0, runOnStrips};
  if (tokens == 1 && !scalar) return {"int8 decoding GEMV", kernels.decodingGemv, dot, offset};
  // Groups add to what a GEMM does before its first token, and short ones to what a GEMV does for each.
  const size_t gemvTokens = kGemvTokens + (encoding.spans() > 1 && encoding.span >= 64 ? 1 : 0);
  if (tokens <= gemvTokens && scalar && kernels.intGemv != nullptr && !encoding.keepsZeroPoint())
    return {"int8 GEMV", kernels.intGemv, dot, offset, kernels.twinPanels ? runOnTwinPanels : nullptr};
  if (encoding.spans() == 1 && !encoding.keepsZeroPoint()) {
    const bool pairsCapped = mayPairCapped(kernels, encoding) && weights->view().pairSums != nullptr &&
                             largestWeight + kTokenCap <= INT8_MAX && tokens >= kPairedGroupTokens &&
                             outFeatures >= kCappedRows;
    return {"int8 GEMM", kernels.intGemm, pairs ? Dot::Paired : dot, offset, nullptr, pairsCapped};
  }
  const bool pairsGroups = pairs && weights->view().zeros == nullptr && tokens >= kPairedGroupTokens;
  return {"grouped int8 GEMM", kernels.groupedGemm, pairsGroups ? Dot::Paired : dot, offset};
}

const Layer::Plan& Layer::Body::planFor(size_t tokens) const {
  static_assert(std::tuple_size_v<decltype(plans)> >=
                std::max({kPairedGroupTokens, kFewFloatTokens, kFewTokensWithSplitTables}));
  return tokens >= kManyTokens ? planForMany : plans[std::clamp<size_t>(tokens, 1, plans.size()) - 1];
}

Layer::Layer(const Context& context, const LayerSpec& spec)
    : body_(std::make_shared<const Body>(context, spec)),
      down_(context, spec.branch.down),
      up_(context, spec.branch.up) {}

Layer::Layer(const Context& context, const Layer& other, const BranchSpec& branch)
    : body_(other.body_), down_(context, branch.down), up_(context, branch.up) {}

const PackedWeights& Layer::weights() const {
  if (!body_->weights) fail(code::kInternal, "a float layer has no codes");
  return *body_->weights;
}

size_t Layer::bytes() const {
  return sizeof(Layer) + sizeof(Body) + body_->transform.bytes() + (body_->weights ? body_->weights->bytes() : 0) +
         body_->floatWeights.bytes() + body_->bias.size() * sizeof(float) + down_.bytes() + up_.bytes();
}

std::string Layer::describeKernel(size_t tokens) const {
  const Plan& plan = body_->planFor(tokens);
  const char* variant = plan.dot == Dot::Paired || plan.pairsCapped ? ", paired"
                        : plan.dot == Dot::Wide                     ? ", wide"
                                                                    : "";
  return std::string(kernels().isa) + " " + plan.name + variant;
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
  const bool capped = std::ranges::all_of(
      layers, [tokens = own.tokensOf(input)](const Layer* layer) { return layer->body_->planFor(tokens).pairsCapped; });
  return Tokens(context, body.transform, body.encoding, input, own, downs, capped);
}

void Layer::multiply(const Context& context, const Tokens& tokens, const Output& output) const {
  if (tokens.view().count == 0) return;
  const Body& body = *body_;
  const Plan& plan = body.planFor(tokens.view().count);
  Product product{body.weights ? &body.weights->view() : nullptr,
                  body.floatWeights.view(),
                  &body.encoding,
                  tokens.view(),
                  tokens.view().excess != nullptr ? Dot::Paired : plan.dot,
                  plan.weightOffset,
                  body.greatestWeight + plan.weightOffset,
                  {}};
  static_cast<Output&>(product.epilogue) = output;
  product.epilogue.columns = outFeatures();
  product.epilogue.bias = body.bias.empty() || output.productOnly ? nullptr : body.bias.data();
  if (down_.paddedRows() > 0 && !output.productOnly) {
    product.epilogue.up = up_.view();
    product.epilogue.hidden = tokens.hidden(down_);
    product.epilogue.hiddenStride = down_.paddedRows();
  }
  if (plan.run != nullptr) return plan.run(context, product);
  runProduct(context, plan.kernel, product);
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
  if (down_.paddedRows() > 0) addBranch(context, first, count, out);
}

void Layer::addBranch(const Context& context, size_t first, size_t count, float* out) const {
  const size_t rank = up_.view().depth;
  const size_t columns = inFeatures();
  std::vector<float> up(count * rank);
  std::vector<float> down(columns * rank);
  for (size_t index = 0; index < up.size(); ++index) up[index] = up_.at(first + index / rank, index % rank);
  for (size_t index = 0; index < down.size(); ++index) down[index] = down_.at(index % rank, index / rank);
  multiplyDense(context, {count, columns, rank, strided(up.data(), rank), strided(down.data(), rank).transposed(), out,
                          columns, 1, strided(out, columns)});
}

}  // namespace dq::cpu
