#include "cuda/layer.h"

#include <algorithm>

#include "core/error.h"

namespace dq::cuda {
namespace {

// Far above what any card's memory holds of a real layer, and low enough for 32-bit token numbers.
constexpr size_t kMaxTokens = size_t{1} << 30;

TransformSpec identity(size_t width) {
  TransformSpec spec;
  spec.inFeatures = spec.width = width;
  return spec;
}

TransformSpec afterDenseRotation(const TransformSpec& spec) {
  if (spec.rotation != RotationKind::Dense) return spec;
  TransformSpec rest = identity(spec.width);
  rest.order = spec.order;
  return rest;
}

std::shared_ptr<const Branch> packBranch(const Workers& workers, Device& device, const BranchSpec& spec) {
  return spec.rank() == 0 ? nullptr : std::make_shared<const Branch>(workers, device, spec);
}

}  // namespace

Layer::Body::Body(const Workers& workers, Device& home, const LayerSpec& spec)
    : device(home),
      transform(spec.transform),
      encoding(makeEncoding(spec.activation, transform.width(), spec.weight.groupSize)),
      ranges(spec.activation.ranges),
      encoder(home, afterDenseRotation(spec.transform), spec.activation, spec.weight.groupSize),
      weights(workers, home, spec) {
  if (spec.transform.rotation != RotationKind::Dense) return;
  LayerSpec dense;
  dense.transform = identity(spec.transform.inFeatures);
  dense.weight.rows = spec.transform.width;
  dense.floatWeight = {DType::F32, spec.transform.matrix.data, spec.transform.inFeatures, spec.transform.width};
  rotation.emplace(Rotation{{home, dense.transform, dense.activation, 0}, {workers, home, dense, true}});
}

Layer::Layer(const Workers& workers, Device& device, const LayerSpec& spec)
    : body_(std::make_shared<const Body>(workers, device, spec)), branch_(packBranch(workers, device, spec.branch)) {}

Layer::Layer(const Workers& workers, const Layer& other, const BranchSpec& branch)
    : body_(other.body_),
      branch_(packBranch(workers, other.device(), branch)),
      bias_(branch.bias ? weights().uploadBias(device(), branch.bias) : nullptr) {}

size_t Layer::bytes() const {
  return body_->encoder.bytes() + body_->weights.bytes() + (body_->rotation ? body_->rotation->matrix.bytes() : 0) +
         (branch_ ? branch_->bytes() : 0);
}

bool Layer::canLookUp() const {
  return weights().hasPlainRows() && !branch_ && !body_->rotation && body_->encoder.transform().right == nullptr &&
         lookupSharedBytes() <= device().info().sharedBytes;
}

void Layer::lookUp(Work& work, const uint32_t* ids, size_t count, bool adds, float* out) const {
  if (!canLookUp()) fail(code::kInternal, "the lookup kernel cannot read this layer");
  if (count == 0) return;
  LookupParams params = weights().lookupParams();
  params.transform = body_->encoder.transform();
  params.columns = narrow32(inFeatures());
  params.ids = ids;
  params.adds = adds;
  params.out = out;
  work.hold(body_);
  work.launch("lookup", {count}, kOpThreads, lookupSharedBytes(), params);
}

bool Layer::sharesTokensWith(const Layer& other) const {
  return &device() == &other.device() && body_->encoding == other.body_->encoding &&
         body_->transform == other.body_->transform && body_->ranges == other.body_->ranges;
}

std::string Layer::describeKernel(size_t tokens) const {
  return "sm_" + std::to_string(device().info().capability) + " " + weights().describeKernels(device(), tokens);
}

void Layer::forward(Work& work, const Input& given, std::span<const Layer* const> layers,
                    std::span<const Output> outputs) {
  const size_t count = given.prologue.tokensOf(given.tokens);
  if (count == 0) return;
  if (count > kMaxTokens)
    fail(code::kLimitExceeded, "a call on a GPU takes at most ", kMaxTokens, " tokens, got ", count);
  // Between 16-bit tensors, one f16 is as precise as the call's own numbers, and takes half the MMAs of two.
  const auto partsFor = [&](size_t index) {
    return given.tokens.dtype == DType::F32 || outputs[index].outType == DType::F32 ? 2u : 1u;
  };

  std::vector<DownParams> downs;
  std::vector<UpParams> ups(layers.size());
  for (size_t index = 0; index < layers.size(); ++index) {
    work.hold(layers[index]->body_);
    work.hold(layers[index]->bias_);
    if (const auto& branch = layers[index]->branch_; branch && !outputs[index].productOnly) {
      work.hold(branch);
      std::tie(downs.emplace_back(), ups[index]) = branch->prepare(work, octetsFor(count), partsFor(index));
    }
  }

  const Body& first = *layers.front()->body_;
  Input input = given;
  if (const auto& rotation = first.rotation) {
    const EncodedTokens tokens =
        rotation->encoder.encode(work, input, rotation->matrix.tokenLayout(2), std::exchange(downs, {}));
    Output rotated;
    rotated.out = work.scratch(count * rotation->matrix.rows() * sizeof(float));
    rotation->matrix.multiply(work, tokens, {}, rotated);
    input = {{DType::F32, rotated.out, count, rotation->matrix.rows()}, {}};
  }
  input.prologue.grids = given.prologue.grids.empty() ? first.ranges.widest() : given.prologue.grids;

  // Layers of different widths may want the same codes as nibbles and as bytes, or in one half and two. All encoding
  // comes first, since an output may be the input.
  std::vector<EncodedTokens> encoded;
  for (size_t index = 0; index < layers.size(); ++index) {
    const TokenBlock layout = layers[index]->weights().tokenLayout(partsFor(index));
    const auto found = std::ranges::find(encoded, layout, &EncodedTokens::layout);
    const EncodedTokens tokens =
        found != encoded.end() ? *found : first.encoder.encode(work, input, layout, std::exchange(downs, {}));
    encoded.push_back(tokens);
  }
  for (size_t index = 0; index < layers.size(); ++index)
    layers[index]->weights().multiply(work, encoded[index], ups[index], outputs[index], layers[index]->bias_.get());
}

}  // namespace dq::cuda
