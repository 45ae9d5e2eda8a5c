#include "cpu/layer.h"

#include "core/buffer.h"
#include "cpu/schedule.h"

namespace dq::cpu {

Layer::Layer(const Context& context, const LayerSpec& spec)
    : kernels_(context.kernels),
      rotation_(spec.rotation),
      encoding_(makeEncoding(spec.activation, rotation_.width(), spec.weight.groupSize)),
      weights_(context, spec.weight),
      oneTokenPlan_(choosePlan(true)),
      batchPlan_(choosePlan(false)) {
  if (!spec.bias) return;
  bias_.resize(roundUp(outFeatures(), kPanelRows));
  for (size_t row = 0; row < outFeatures(); ++row) bias_[row] = floatAt(spec.bias.dtype, spec.bias.data, row);
}

size_t Layer::bytes() const {
  return sizeof(Layer) + rotation_.bytes() + weights_.bytes() + bias_.size() * sizeof(float);
}

Layer::Plan Layer::choosePlan(bool oneToken) const {
  if (encoding_.format == ActivationFormat::Float) {
    if (oneToken && kernels_.floatGemv != nullptr) return {"float GEMV", kernels_.floatGemv};
    return {"float GEMM", kernels_.floatGemm};
  }

  const auto [least, greatest] = weights_.levelRange();
  const int largestToken = largestLevel(encoding_);
  const int offset = kernels_.dotInstruction == DotInstruction::SignedBySigned ? 0 : -least;
  // vpmaddubsw adds two products in a signed 16-bit lane.
  const bool saturates = kernels_.dotInstruction == DotInstruction::UnsignedBySignedSaturating &&
                         2 * (greatest + offset) * largestToken > INT16_MAX;
  const Dot dot = saturates ? Dot::Wide : Dot::Plain;

  if (oneToken && kernels_.intGemv != nullptr && !encoding_.keepsZeroPoint())
    return {"int8 GEMV", kernels_.intGemv, dot, offset};
  if (encoding_.spans() > 1 || encoding_.keepsZeroPoint())
    return {"grouped int8 GEMM", kernels_.groupedGemm, dot, offset};
  const bool pairs = weights_.view().pairSums != nullptr && std::max(-least, greatest) + largestToken <= INT8_MAX;
  return {"int8 GEMM", kernels_.intGemm, pairs ? Dot::Paired : dot, offset};
}

std::string Layer::describeKernel(size_t tokens) const {
  const Plan& plan = planFor(tokens);
  const char* variant = plan.dot == Dot::Paired ? ", paired" : plan.dot == Dot::Wide ? ", wide" : "";
  return std::string(kernels_.isa) + " " + plan.name + variant;
}

bool Layer::sharesTokensWith(const Layer& other) const {
  return encoding_ == other.encoding_ && rotation_ == other.rotation_;
}

Tokens Layer::encode(const Context& context, const Matrix& input) const {
  return Tokens(context, rotation_, encoding_, input);
}

void Layer::multiply(const Context& context, const Tokens& tokens, const Epilogue& epilogue) const {
  const Plan& plan = planFor(tokens.view().count);
  Product product{&weights_.view(), nullptr, &encoding_, tokens.view(), plan.dot, plan.weightOffset, epilogue};
  product.epilogue.columns = outFeatures();
  product.epilogue.bias = bias_.empty() ? nullptr : bias_.data();
  runProduct(context, plan.kernel, product);
}

void Layer::dequantize(const Context& context, float* out) const {
  constexpr size_t kBatchElements = size_t{1} << 20;
  const size_t batch = std::min(outFeatures(), divideUp(kBatchElements, rotation_.width()));
  const Buffer rotated = Buffer::scratch(batch * rotation_.width() * sizeof(float));
  for (size_t first = 0; first < outFeatures(); first += batch) {
    const size_t count = std::min(batch, outFeatures() - first);
    weights_.decode(context, first, count, rotated.data<float>());
    rotation_.undo(context, rotated.data<float>(), count, out + first * inFeatures());
  }
}

}  // namespace dq::cpu
