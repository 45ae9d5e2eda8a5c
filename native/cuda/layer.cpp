#include "cuda/layer.h"

#include <algorithm>

#include "core/error.h"
#include "core/target.h"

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

std::shared_ptr<const Branch> packBranch(const Workers& workers, const Store& store, const BranchSpec& spec) {
  return spec.rank() == 0 ? nullptr : std::make_shared<const Branch>(workers, store, spec);
}

// Whether GEMVs can do without an encoder. A norm needs a whole token, which each of their blocks would have to read.
bool canReadDirectly(const Input& input) {
  const Prologue& prologue = input.prologue;
  return input.tokens.rows <= kMaxGemvTokens && prologue.norm == Norm::None && prologue.patches.channels == 0 &&
         prologue.weight.tokensPerRow == 1 && prologue.scale.data == nullptr && prologue.shift.data == nullptr;
}

// The matrix, or a copy of it if one of the layers writes over it.
Rows keptFrom(Work& work, Matrix matrix, std::span<const Layer* const> layers, std::span<const Output> outputs) {
  for (size_t index = 0; index < layers.size(); ++index) {
    const Output& output = outputs[index];
    if (!overlap(matrix,
                 {output.outType, output.out, matrix.rows, std::max(output.pitch, layers[index]->outFeatures())}))
      continue;
    const void* original = std::exchange(matrix.data, work.scratch(matrix.bytes()));
    work.copy(addressOf(matrix.data), addressOf(original), matrix.bytes());
    break;
  }
  return rowsOf(matrix);
}

}  // namespace

Layer::Body::Body(const Workers& workers, const Store& store, const LayerSpec& spec)
    : device(store.device()),
      transform(spec.transform),
      encoding(makeEncoding(spec.activation, transform.width(), spec.weight.groupSize)),
      ranges(spec.activation.ranges),
      encoder(store, afterDenseRotation(spec.transform), spec.activation, spec.weight.groupSize),
      weights(workers, store, spec) {
  if (spec.transform.rotation != RotationKind::Dense) return;
  LayerSpec dense;
  dense.transform = identity(spec.transform.inFeatures);
  dense.weight.rows = spec.transform.width;
  dense.floatWeight = {DType::F32, spec.transform.matrix.data, spec.transform.inFeatures, spec.transform.width};
  rotation.emplace(Rotation{{store, dense.transform, dense.activation, 0}, {workers, store, dense, true}});
}

Layer::Layer(const Workers& workers, const Store& store, const LayerSpec& spec)
    : body_(std::make_shared<const Body>(workers, store, spec)), branch_(packBranch(workers, store, spec.branch)) {}

Layer::Layer(const Workers& workers, const Layer& other, const BranchSpec& branch)
    : body_(other.body_),
      branch_(packBranch(workers, Store(other.device()), branch)),
      bias_(weights().keepBias(Store(device()), branch.bias)) {}

Layer Layer::at(Address image, std::span<const Adapter> adapters) const {
  Layer layer = *this;
  layer.image_ = image;
  layer.adapters_ = adapters;
  return layer;
}

size_t Layer::bytes() const {
  return body_->encoder.bytes() + body_->weights.bytes() + (body_->rotation ? body_->rotation->matrix.bytes() : 0) +
         (branch_ ? branch_->bytes() : 0);
}

bool Layer::canLookUp() const {
  return weights().hasPlainRows() && !branch_ && !body_->rotation &&
         body_->encoder.transform(image_).right == nullptr && lookupSharedBytes() <= device().info().sharedBytes;
}

void Layer::lookUp(Work& work, const uint32_t* ids, size_t count, bool adds, float* out) const {
  if (!canLookUp()) fail(code::kInternal, "the lookup kernel cannot read this layer");
  if (count == 0) return;
  LookupParams params = weights().lookupParams(image_);
  params.transform = body_->encoder.transform(image_);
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
    const Layer& layer = *layers[index];
    work.hold(layer.body_);
    work.hold(layer.bias_.memory);
    if (outputs[index].productOnly) continue;
    work.hold(layer.branch_);
    const Factors factors =
        (layer.branch_ ? layer.branch_->factors(layer.image_) : Factors{}).with(work, layer.adapters_);
    if (factors.chunks > 0)
      std::tie(downs.emplace_back(), ups[index]) = factors.prepare(work, octetsFor(count), partsFor(index));
  }

  const Body& first = *layers.front()->body_;
  const Address image = layers.front()->image_;
  Input input = given;
  if (const auto& rotation = first.rotation) {
    const EncodedTokens tokens =
        rotation->encoder.encode(work, image, input, rotation->matrix.tokenLayout(2), std::exchange(downs, {}));
    Output rotated;
    rotated.out = work.scratch(count * rotation->matrix.rows() * sizeof(float));
    std::vector<Product> product;
    rotation->matrix.multiply(work, image, tokens, {}, rotated, product);
    launchProducts(work, product);
    input = {{DType::F32, rotated.out, count, rotation->matrix.rows()}, {}};
  }
  input.prologue.grids = given.prologue.grids.empty() ? first.ranges.widest() : given.prologue.grids;

  // Layers of different widths may want the same codes as nibbles and as bytes, or in one half and two. All encoding
  // comes first, since an output may be the input.
  const bool mayBeDirect = first.encoder.onlyConverts() && canReadDirectly(input);
  DirectInput direct;
  std::vector<EncodedTokens> encoded;
  for (size_t index = 0; index < layers.size(); ++index) {
    const TokenBlock layout = layers[index]->weights().tokenLayout(partsFor(index));
    // Each layer decides for itself, so that it has the same bits alone and beside others.
    if (mayBeDirect && ups[index].chunks == 0) {
      if (direct.columns == 0) {
        direct = {keptFrom(work, input.tokens, layers, outputs), keptFrom(work, input.prologue.weight, layers, outputs),
                  narrow32(input.tokens.columns)};
      }
      encoded.push_back({layout, count});
      continue;
    }
    const auto found = std::ranges::find_if(
        encoded, [&](const EncodedTokens& other) { return other.values != nullptr && other.layout == layout; });
    const EncodedTokens tokens =
        found != encoded.end() ? *found : first.encoder.encode(work, image, input, layout, std::exchange(downs, {}));
    encoded.push_back(tokens);
  }
  std::vector<Product> products;
  for (size_t index = 0; index < layers.size(); ++index) {
    const Layer& layer = *layers[index];
    layer.weights().multiply(work, layer.image_, encoded[index], ups[index], outputs[index], products, layer.bias_);
  }
  launchProducts(work, std::move(products), direct);
}

}  // namespace dq::cuda
