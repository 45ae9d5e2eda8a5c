#include "cuda/encoder.h"

#include <bit>
#include <cmath>

#include "core/relocate.h"

namespace dq::cuda {
namespace {

template <class Element>
std::span<const Element> optional(const Element* elements, size_t count) {
  return {elements, elements == nullptr ? 0 : count};
}

std::vector<uint32_t> withFirstRoundInverted(const TransformView& view) {
  const std::span<const uint32_t> sources = optional(view.permutation, view.rounds * view.width);
  std::vector<uint32_t> permutation(sources.begin(), sources.end());
  for (uint32_t index = 0; index < std::min(view.width, sources.size()); ++index) permutation[sources[index]] = index;
  return permutation;
}

// Cell c holds the magnitudes from c / 2 up to (c + 1) / 2, in units of level 1.
std::vector<uint8_t> cellLevelsOf(const TensorView& levels) {
  std::vector<uint8_t> cells(levels ? 256 : 0);
  size_t nearest = levels.elements() / 2;
  for (size_t cell = 0; cell < cells.size(); ++cell) {
    const int8_t* level = levels.as<int8_t>();
    while (nearest + 1 < levels.elements() && static_cast<int>(cell) >= level[nearest] + level[nearest + 1]) ++nearest;
    cells[cell] = static_cast<uint8_t>(level[nearest]);
  }
  return cells;
}

InputParams paramsOf(const Input& input, size_t width) {
  const Prologue& prologue = input.prologue;
  const auto repeated = [](const RepeatedRows& rows) { return rowsOf(rows, rows.tokensPerRow); };
  const std::initializer_list<const Matrix*> matrices{&input.tokens, &prologue.weight, &prologue.bias, &prologue.scale,
                                                      &prologue.shift};
  const bool isAligned =
      std::ranges::all_of(matrices, [](const Matrix* each) { return addressOf(each->data) % 16 == 0; });
  return {rowsOf(input.tokens),
          narrow32(prologue.tokensOf(input.tokens)),
          narrow32(prologue.columnsOf(input.tokens)),
          !prologue.empty(),
          isAligned && prologue.patches.channels == 0 && input.tokens.columns == width,
          prologue.norm,
          prologue.epsilon,
          {repeated(prologue.weight), repeated(prologue.bias), repeated(prologue.scale), repeated(prologue.shift)},
          prologue.patches};
}

// Few threads spend the least on setting up. Where wide tokens or a small batch leave a multiprocessor with few blocks,
// larger blocks hide the waits for memory.
size_t threadsFor(const DeviceInfo& gpu, size_t tokens, size_t width, size_t sharedBytes) {
  const size_t resident = std::min(gpu.sharedBytes / sharedBytes, divideUp(tokens, gpu.multiprocessors));
  size_t threads = kMinEncodeThreads;
  while (4 * threads < width && 2 * threads * std::max<size_t>(resident, 1) <= kMaxEncodeThreads) threads *= 2;
  return threads;
}

}  // namespace

Encoder::Encoder(const Store& store, const TransformSpec& transform, const ActivationSpec& activation,
                 size_t groupSize) {
  const TransformTables host(transform);
  const TransformView view = host.view();
  factors_ = store.keep(optional(view.factors, view.width));
  permutation_ = store.keep(withFirstRoundInverted(view));
  signs_ = store.keep(optional(transform.signs.as<uint8_t>(), view.rounds * view.width / 8));
  left_ = store.keep(optional(view.left, transform.left.elements()));
  right_ = store.keep(transform.blocks ? host.blocks() : optional(view.right, transform.right.elements()));
  order_ = store.keep(optional(view.order, view.width));
  cellLevels_ = store.keep(cellLevelsOf(activation.levels));

  double gain = 1;
  for (size_t round = 0; round < view.rounds; ++round) gain /= std::sqrt(static_cast<double>(view.blockSize));
  int exponent = 0;
  const bool fp4 = activation.format == ActivationFormat::Nvfp4 || activation.format == ActivationFormat::Mxfp4;
  const double oddGain = fp4 ? 2 * std::frexp(gain, &exponent) : 1;
  transform_ = {static_cast<uint32_t>(view.width),
                view.shift,
                factors_.as<float>(),
                static_cast<uint32_t>(view.blockSize),
                static_cast<uint32_t>(view.rounds),
                permutation_.as<uint32_t>(),
                signs_.as(),
                left_.as<float>(),
                right_.as<float>(),
                order_.as<uint32_t>(),
                gain / oddGain,
                static_cast<float>(oddGain)};
  coding_ = {activation.format,   activation.bits, static_cast<uint32_t>(groupSize), activation.step, activation.norm,
             activation.unbiased, cellLevels_.as()};
}

TransformParams Encoder::transform(Address image) const {
  TransformParams own = transform_;
  relocate(image, own.factors, own.permutation, own.signs, own.left, own.right, own.order);
  return own;
}

EncodedTokens Encoder::encode(Work& work, Address image, const Input& input, TokenBlock layout,
                              std::span<const DownParams> downs) const {
  const size_t tokens = input.prologue.tokensOf(input.tokens);
  const size_t octets = octetsFor(tokens);
  const size_t valueBytes = transform_.width / kBlockChannels * octets * layout.bytes();
  // A token is permuted through registers if a block's threads can hold it, and else into a second buffer.
  const bool permutes = transform_.rounds > 1 && transform_.permutation != nullptr;
  const size_t holders = permutes ? std::bit_ceil(divideUp(transform_.width, 4 * kHeldTurns)) : 0;
  const bool isHeld = holders <= (downs.empty() ? kMaxEncodeThreads : kEncodeThreads) &&
                      kReductionBytes + transform_.width * sizeof(float) <= work.device().info().sharedBytes;
  const uint32_t buffers = (permutes && !isHeld) || transform_.right != nullptr ? 2 : 1;
  EncodeParams params{paramsOf(input, transform_.width),
                      transform(image),
                      coding_,
                      layout,
                      layout.bytes(),
                      static_cast<uint32_t>(octets),
                      work.scratch(valueBytes + octets * kOctet * sizeof(float)),
                      nullptr,
                      nullptr,
                      buffers,
                      0,
                      0,
                      {}};
  relocate(image, params.coding.cellLevels);
  params.tokenScales = reinterpret_cast<float*>(addressOf(params.values) + valueBytes);
  const size_t bufferBytes = params.buffers * transform_.width * sizeof(float);
  const bool wide = kReductionBytes + bufferBytes > work.device().info().sharedBytes;
  if (wide) params.spill = reinterpret_cast<float*>(work.scratch(tokens * bufferBytes));
  const char* kernel = wide ? "encode_wide" : downs.empty() ? "encode" : "encode_with_branch";
  const size_t sharedBytes =
      kReductionBytes + std::max<size_t>(wide ? 0 : bufferBytes, downs.empty() ? 0 : kDownSharedBytes);
  const size_t threads =
      wide || !downs.empty()
          ? kEncodeThreads
          : std::max(isHeld ? holders : 0, threadsFor(work.device().info(), tokens, transform_.width, sharedBytes));

  // A launch for each grid. The last also pads the batch.
  const std::span<const StaticGrid> grids = input.prologue.grids;
  for (size_t run = 0, runs = std::max<size_t>(grids.size(), 1); run < runs || !downs.empty(); ++run) {
    if (run < grids.size()) params.coding.grid = grids[run];
    params.firstToken = narrow32(run * (tokens / runs));
    const size_t tokenJobs = run + 1 < runs ? tokens / runs : run < runs ? octets * kOctet - params.firstToken : 0;
    size_t downJobs = 0;
    for (size_t index = 0; index < kMaxDowns && !downs.empty(); ++index, downs = downs.subspan(1)) {
      params.downs[index] = downs.front();
      downJobs += downs.front().chunks * divideUp(octets * kOctet, kDownTokens);
    }
    params.downJobs = static_cast<uint32_t>(downJobs);
    work.launch(kernel, {downJobs + tokenJobs}, threads, sharedBytes, params);
  }
  return {layout, tokens, params.values, params.tokenScales};
}

}  // namespace dq::cuda
