#include "capi/layout.h"

#include "capi/crc32.h"
#include "capi/launch.h"
#include "cpu/forward.h"
#include "formats/fields.h"

namespace dq::capi {
namespace {

constexpr size_t kHostAlignment = 64;

void checkAligned(const void* weights, size_t alignment) {
  if (weights == nullptr || reinterpret_cast<uintptr_t>(weights) % alignment != 0)
    fail(code::kInvalidArgument, "weights must lie at a multiple of ", alignment, ", and not at null");
}

// The same in every process, so that weights may be paged out to a file that a later one reads.
uint32_t checksumOf(const Description& description, const std::string& target) {
  uint32_t sum = crc32(target.data(), target.size());
  for (const auto& [role, tensor] : description.tensors) {
    sum = crc32(tensor.shape.data(), tensor.shape.size() * sizeof(size_t), sum);
    if (role != "codes") sum = crc32(tensor.data, tensor.elements() * sizeOf(tensor.dtype), sum);
  }
  return sum;
}

std::vector<Adapter> adaptersFrom(const dq_product& product, size_t inFeatures, size_t outFeatures, Place place) {
  std::vector<Adapter> adapters;
  for (size_t index = 0; index < product.adapter_count; ++index) {
    const auto& [down, up, scale] = (&required(product.adapters, "adapters"))[index];
    const std::vector<size_t> shape = viewOf(down, "down", place).shape;
    const size_t rank = shape.empty() ? 0 : shape.front();
    if (rank == 0 || rank > kMaxFeatures) fail(code::kShapeMismatch, "an adapter's rank must be 1 to ", kMaxFeatures);
    if (!(std::abs(scale) <= 0x1p64))
      fail(code::kInvalidArgument, "an adapter's scale must be finite, and within 2^64");
    adapters.push_back({matrixShaped(down, "down", {rank, inFeatures}, place),
                        matrixShaped(up, "up", {outFeatures, rank}, place), static_cast<float>(scale)});
  }
  return adapters;
}

template <class Layer>
std::vector<const Layer*> pointersTo(const std::vector<Layer>& layers) {
  std::vector<const Layer*> pointers;
  for (const Layer& layer : layers) pointers.push_back(&layer);
  return pointers;
}

}  // namespace

Layout::Layout(Runtime runtime, const Description& description, dq_allocate allocate, void* user)
    : runtime_(std::move(runtime)) {
  const LayerSpec spec = checkCallable(description);
  inFeatures_ = spec.transform.inFeatures;
  outFeatures_ = spec.weight.rows;
  codeShape_ = spec.weight.codes.shape;
  if (allocate == nullptr) fail(code::kInvalidArgument, "allocate is null");
  uint8_t* memory = nullptr;
  const auto take = [&](size_t bytes) {
    tag_[0] = kHeaderBytes + bytes;
    memory = static_cast<uint8_t*>(allocate(user, kHeaderBytes + bytes));
    if (memory == nullptr) fail(code::kOutOfMemory, "allocate gave no memory for ", tag_[0], " bytes of weights");
    checkAligned(memory, kHostAlignment);
    return memory + kHeaderBytes;
  };
  runtime_.run([&](const cpu::Context& context) {
    cuda::Device* gpu = runtime_.gpu();
    tag_[1] = checksumOf(description, gpu ? std::to_string(gpu->info().capability) : context.kernels.isa);
    if (gpu == nullptr) return void(onCpu_.emplace(context, spec, take));
    std::vector<uint8_t> image(kHeaderBytes);
    onGpu_.emplace(context, cuda::Store(*gpu, &image), spec);
    std::copy(image.begin() + kHeaderBytes, image.end(), take(image.size() - kHeaderBytes));
  });
  std::memset(memory, 0, kHeaderBytes);
  std::memcpy(memory, tag_.data(), sizeof tag_);
}

const uint8_t* Layout::checkOnHost(const void* weights) const {
  checkAligned(weights, kHostAlignment);
  if (std::memcmp(weights, tag_.data(), sizeof tag_) != 0)
    fail(code::kInvalidArgument, "weights does not hold what was packed for this layout");
  return static_cast<const uint8_t*>(weights);
}

cpu::Layer Layout::cpuLayerAt(const cpu::Context& context, const void* weights,
                              std::span<const Adapter> adapters) const {
  return onCpu_->at(context, checkOnHost(weights) + kHeaderBytes, adapters);
}

cuda::Layer Layout::gpuLayerAt(const void* weights, std::span<const Adapter> adapters) const {
  checkAligned(weights, cuda::Store::kAlignment);
  return onGpu_->at(cuda::addressOf(weights), adapters);
}

bool Layout::sharesTokensWith(const Layout& other) const {
  if (onCpu_) return other.onCpu_ && onCpu_->sharesTokensWith(*other.onCpu_);
  return other.onGpu_ && onGpu_->sharesTokensWith(*other.onGpu_);
}

void Layout::exportCodes(const void* weights, const dq_tensor* codes) const {
  const TensorView view = viewOf(codes, "codes", {});
  if (view.dtype != DType::U8 || view.shape != codeShape_)
    fail(code::kShapeMismatch, "codes must be u8 of shape ", shapeText(codeShape_));
  auto* out = const_cast<uint8_t*>(view.as<uint8_t>());
  runtime_.run([&](const cpu::Context& context) {
    if (onGpu_) return onGpu_->weights().exportCodes(context, out, checkOnHost(weights));
    cpuLayerAt(context, weights).weights().exportCodes(context, out);
  });
}

void Layout::run(std::span<const Use> uses, const Matrix& input, const Prologue& prologue,
                 std::span<const Target> targets, const dq_launch* given) {
  const auto onCpu = [&](const cpu::Context& context) {
    std::vector<cpu::Layer> layers;
    for (const Use& use : uses) layers.push_back(use.layout.cpuLayerAt(context, use.weights, use.adapters));
    if (input.rows > 0) cpu::forward(context, pointersTo(layers), input, prologue, targets);
  };
  launch(uses.front().layout.runtime_, given, onCpu, [&](cuda::Work& work) {
    std::vector<cuda::Layer> layers;
    std::vector<Output> outputs;
    for (const Use& use : uses) layers.push_back(use.layout.gpuLayerAt(use.weights, use.adapters));
    for (const Target& target : targets) outputs.push_back(target.output);
    cuda::Layer::forward(work, {input, prologue}, pointersTo(layers), outputs);
  });
}

void Layout::runLayers(const dq_tensor* x, const dq_forward_options& prologue, const dq_window* window,
                       std::span<const dq_product> products, const dq_launch* launch) {
  if (products.empty()) fail(code::kInvalidArgument, "count must be at least 1");
  if (prologue.stream != nullptr || prologue.activation != 0 || prologue.gate != nullptr ||
      prologue.residual != nullptr)
    fail(code::kInvalidArgument, "the stream belongs in the launch, and the epilogue in each product");
  const Layout& first = required(products.front().layout, "layout");
  const Place place = first.runtime_.place();
  const InputCall call = window != nullptr ? patchesFrom(x, *window, first.inFeatures_, place)
                                           : inputFrom(x, prologue, first.inFeatures_, place);
  std::vector<Use> uses;
  std::vector<Target> targets;
  for (const dq_product& product : products) {
    const Layout& layout = required(product.layout, "layout");
    if (&layout != &first && !first.sharesTokensWith(layout))
      fail(code::kInvalidArgument, "the layers of one call must have the same device, transform and activation format");
    uses.push_back({layout, product.weights, adaptersFrom(product, layout.inFeatures_, layout.outFeatures_, place)});
    targets.push_back(targetFrom(product, call, layout.outFeatures_, place));
  }
  refuseOverlaps(targets);
  run(uses, call.input, call.prologue, targets, launch);
}

void Layout::runLinear(const void* weights, int32_t dtype, size_t tokens, const void* x, void* out,
                       const dq_launch* launch) const {
  static_assert(DType{DQ_F32} == DType::F32 && DType{DQ_F16} == DType::F16 && DType{DQ_BF16} == DType::BF16);
  if (dtype < DQ_F32 || dtype > DQ_BF16) fail(code::kInvalidArgument, "dtype has the unknown value ", dtype);
  if (tokens > INT32_MAX) fail(code::kLimitExceeded, "a call takes fewer than 2^31 tokens, got ", tokens);
  const auto type = static_cast<DType>(dtype);
  for (const void* data : {x, static_cast<const void*>(out)}) {
    if (tokens > 0 && (data == nullptr || reinterpret_cast<uintptr_t>(data) % sizeOf(type) != 0))
      fail(code::kInvalidArgument, "x and out must be aligned to their elements, and not null");
  }
  const Use use{*this, weights, {}};
  const Target target = targetAt({type, out, tokens, outFeatures_});
  run({&use, 1}, {type, x, tokens, inFeatures_}, {}, {&target, 1}, launch);
}

void Layout::runEmbedding(const void* weights, const dq_tensor* ids, const dq_tensor* out,
                          const dq_launch* given) const {
  const TensorView view = viewOf(ids, "ids", runtime_.place());
  if (view.dtype != DType::U32) fail(code::kInvalidArgument, "ids must be u32, got ", nameOf(view.dtype));
  std::vector<size_t> shape = view.shape;
  shape.push_back(inFeatures_);
  const Matrix rows = matrixShaped(out, "out", shape, runtime_.place());
  if (rows.dtype != DType::F32) fail(code::kInvalidArgument, "out must be f32, got ", nameOf(rows.dtype));
  const std::span<const uint32_t> all(view.as<uint32_t>(), rows.rows);
  auto* to = static_cast<float*>(const_cast<void*>(rows.data));
  const auto onCpu = [&](const cpu::Context& context) {
    for (const uint32_t id : all) {
      if (id >= outFeatures_) fail(code::kInvalidArgument, "the table has ", outFeatures_, " rows, and an id is ", id);
    }
    cpuLayerAt(context, weights).lookUp(context, all, false, to);
  };
  launch(runtime_, given, onCpu, [&](cuda::Work& work) {
    if (!onGpu_->canLookUp())
      fail(code::kUnsupported, "a GPU looks up integer codes only, with no branch and no rotation but Hadamard's");
    gpuLayerAt(weights).lookUp(work, all.data(), all.size(), false, to);
  });
}

}  // namespace dq::capi
