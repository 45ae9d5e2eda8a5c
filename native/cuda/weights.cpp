#include "cuda/weights.h"

#include <cstring>

#include "core/relocate.h"
#include "cuda/code_layout.h"
#include "cuda/half_parts.h"
#include "formats/block_floats.h"

namespace dq::cuda {
namespace {

float rowScaleOf(const WeightSpec& spec, size_t row) {
  return spec.rowScales ? spec.rowScales.as<float>()[spec.rowScales.elements() > 1 ? row : 0] : 1;
}

// What undoes the powers of two by which a kernel finds it cheaper to be wrong.
float correctionFor(Scheme scheme, const WeightSpec& spec) {
  if (scheme.isFp4()) return 1;
  float correction = 1;
  if (spec.format == WeightFormat::Fp4) correction /= 2;
  if (spec.scales.dtype == DType::E4M3) correction *= 256;
  if (scheme.codes == Codes::Widened4) correction /= 16;
  if (scheme.mma == Mma::F16) correction /= kHalfRange;
  return correction;
}

}  // namespace

std::atomic<size_t>& sliceBytes() {
  static std::atomic<size_t> bytes{size_t{16} << 20};
  return bytes;
}

size_t octetsFor(size_t tokens) { return roundUp(tokens, tokens <= kMaxGemvTokens ? kOctet : kMaxTileTokens) / kOctet; }

Rows rowsOf(const Matrix& matrix, size_t tokensPerRow) {
  return {static_cast<const uint8_t*>(matrix.data), matrix.dtype, narrow32(tokensPerRow)};
}

Weights::Weights(const Workers& workers, const Store& store, const LayerSpec& spec, bool transposed)
    : named_(chooseScheme(store.device(), spec)),
      stored_(spec.weight),
      storedCodeBytes_(spec.weight.codeBytes()),
      rows_(spec.weight.rows),
      panels_(divideUp(rows_, kPanelRows)),
      blockCount_(divideUp(spec.transform.width, kBlockChannels)),
      levels_(spec.weight.levelTable()),
      isFp4_(spec.weight.format == WeightFormat::Fp4) {
  std::vector<float> rowScales(panels_ * kPanelRows);
  if (spec.weight.inVectors()) {
    vectors_.emplace(workers, store, spec.weight);
    for (size_t row = 0; row < rows_; ++row) {
      rowScales[row] = floatAt(spec.weight.scales.dtype, spec.weight.scales.data, row) *
                       (rowScaleOf(spec.weight, row) * vectors_->unit());
    }
  } else if (spec.weight.codes) {
    packCodes(workers, store, spec.weight, rowScales.data());
  } else {
    packFloats(workers, store, spec.floatWeight, transposed, rowScales.data());
  }
  rowScales_ = store.keep(rowScales);
  paddedRows_ = rowScales.size();
  bias_ = keepBias(store, spec.bias);
}

Stored Weights::keepBias(const Store& store, const TensorView& bias) const {
  std::vector<float> values(bias ? paddedRows_ : 0);
  for (size_t row = 0; bias && row < rows_; ++row) values[row] = floatAt(bias.dtype, bias.data, row);
  return store.keep(values);
}

template <class PackPanel>
void Weights::packPanels(const Workers& workers, const Store& store, const PackPanel& packPanel) {
  // A ragged tile copies on into the next block, and the last block's into this tail. Its sums are dropped.
  const size_t used = blockAt(blockCount_, 0);
  const size_t tail = (roundUp(panels_, kMaxTilePanels) - panels_) * layout_.bytes();
  const Buffer packed(used + tail);
  std::memset(packed.data() + used, 0, tail);
  workers.forRanges(panels_, 1, [&](size_t panel, size_t) { packPanel(panel, packed.data()); });
  blocks_ = store.keep(std::span<const uint8_t>(packed.data(), used + tail));
}

void Weights::packFloats(const Workers& workers, const Store& store, const Matrix& matrix, bool transposed,
                         float* rowScales) {
  const ScaledRows scaled(workers, matrix, transposed);
  layout_ = {scaled.parts() * kPartLines, 1, 0, false, false};
  for (size_t row = 0; row < rows_; ++row) rowScales[row] = scaled.unit(row) / (kHalfRange * kHalfRange);
  packPanels(workers, store, [&](size_t panel, uint8_t* packed) {
    for (size_t block = 0; block < blockCount_; ++block) {
      packHalves(kPartLines, scaled.parts(), packed + blockAt(block, panel), [&](Fragment at) {
        return scaled.at(
            panel * kPanelRows + 8 * at.g + at.line / kSteps * 2 + at.word % 2,
            block * kBlockChannels + at.line % kSteps * kStepChannels + 4 * at.t + (at.word & 2) + at.element);
      });
    }
  });
}

void Weights::packCodes(const Workers& workers, const Store& store, const WeightSpec& spec, float* rowScales) {
  const Scheme scheme = named_.scheme;
  // A row's one scale waits for the epilogue. With offsets nothing can, since they are not scaled.
  const bool scalesInBlocks = spec.groupSize != 0 || spec.offsets;
  scaleType_ = spec.offsets && spec.rowScales ? DType::F32 : spec.scales.dtype;
  layout_ = {narrow32(static_cast<size_t>(spec.bits)), scheme.spans(),
             scalesInBlocks ? narrow32(sizeOf(scaleType_)) : 0, static_cast<bool>(spec.offsets),
             static_cast<bool>(spec.zeros)};
  correction_ = correctionFor(scheme, spec);
  for (size_t row = 0; row < rows_; ++row) {
    const float scale = scalesInBlocks ? 1 : floatAt(spec.scales.dtype, spec.scales.data, row);
    rowScales[row] = (spec.offsets ? 1 : scale * rowScaleOf(spec, row)) * correction_;
  }
  const size_t width = blockCount_ * kBlockChannels;
  const CodeShuffle shuffle(scheme, spec.bits, width);
  packPanels(workers, store, [&](size_t panel, uint8_t* packed) {
    std::vector<uint8_t> codes(kPanelRows * width);
    for (size_t row = panel * kPanelRows; row < std::min(rows_, (panel + 1) * kPanelRows); ++row) {
      spec.readRow(spec.codes.as<uint8_t>() + row * spec.rowBytes(), codes.data() + row % kPanelRows * width);
    }
    for (size_t block = 0; block < blockCount_; ++block) {
      shuffle.pack(codes.data() + block * kBlockChannels, packed + blockAt(block, panel));
      packTerms(spec, block, panel, packed + blockAt(block, panel));
    }
  });
}

// A group that is longer than a block has its terms in each. Padding takes those of the last row or group.
void Weights::packTerms(const WeightSpec& spec, size_t block, size_t panel, uint8_t* out) const {
  const size_t size = layout_.scaleBytes;
  const size_t groups = spec.groups();
  for (uint32_t span = 0; span < layout_.spans; ++span) {
    const size_t channel = block * kBlockChannels + span * named_.scheme.span;
    const size_t group = spec.groupSize == 0 ? 0 : std::min(channel / spec.groupSize, groups - 1);
    for (size_t index = 0; index < kPanelRows; ++index) {
      const size_t row = std::min(panel * kPanelRows + index, rows_ - 1);
      const size_t from = row * groups + group;
      const auto put = [&](size_t offset, const TensorView& terms, float factor) {
        if (spec.offsets && spec.rowScales) {
          reinterpret_cast<float*>(out + offset)[index] = floatAt(terms.dtype, terms.data, from) * factor;
        } else {
          std::memcpy(out + offset + index * size, elementAt(terms.dtype, terms.data, from), size);
        }
      };
      if (named_.scheme.isFp4()) {
        // [eight rows][upper or lower][tile][span]
        out[layout_.scalesAt(0) + (index / 8 * 8 + index % 2 * 4 + index / 2 % 4) * layout_.spans + span] =
            spec.scales.as<uint8_t>()[from];
      } else if (size > 0) {
        put(layout_.scalesAt(span), spec.scales, rowScaleOf(spec, row));
      }
      if (spec.offsets) put(layout_.offsetsAt(span), spec.offsets, 1);
      if (spec.zeros)
        out[layout_.zerosAt(span) + index] =
            static_cast<uint8_t>(spec.zeros.as<uint8_t>()[from] - (1 << (spec.bits - 1)));
    }
  }
}

void Weights::exportCodes(const Workers& workers, uint8_t* codes, const uint8_t* image) const {
  if (vectors_) return vectors_->exportCodes(workers, image, codes);
  const Buffer packed = blocks_.read(image);
  const size_t width = blockCount_ * kBlockChannels;
  const CodeShuffle shuffle(named_.scheme, stored_.bits, width);
  workers.forRanges(panels_, 1, [&](size_t panel, size_t) {
    std::vector<uint8_t> rows(kPanelRows * width);
    for (size_t block = 0; block < blockCount_; ++block) {
      shuffle.unpack(packed.data() + blockAt(block, panel), rows.data() + block * kBlockChannels);
    }
    for (size_t row = panel * kPanelRows; row < std::min(rows_, (panel + 1) * kPanelRows); ++row) {
      stored_.writeRow(rows.data() + row % kPanelRows * width, codes + row * stored_.rowBytes());
    }
  });
}

void Weights::multiply(Work& work, Address image, const EncodedTokens& tokens, const UpParams& up, const Output& output,
                       std::vector<Product>& products, const Stored& bias) const {
  GemmParams params{blocks_.as(),
                    tokens.values,
                    narrow32(blockCount_),
                    narrow32(panels_),
                    narrow32(octetsFor(tokens.count)),
                    layout_,
                    scaleType_,
                    tokens.layout.parts,
                    {},
                    rowScales_.as<float>(),
                    tokens.scales,
                    up,
                    {static_cast<uint8_t*>(output.out), output.outType, narrow32(tokens.count), narrow32(rows_),
                     narrow32(std::max(output.pitch, rows_)),
                     output.productOnly ? nullptr : (bias.bytes > 0 ? bias : bias_).as<float>(), output.activation,
                     rowsOf(output.gate, output.gate.tokensPerRow), rowsOf(output.residual)},
                    vectors_ ? vectors_->params(image) : VectorParams{}};
  relocate(image, params.weights, params.rowScales, params.output.bias);
  std::memcpy(params.levels, levels_.data(), sizeof params.levels);
  params.up.panels = params.panels;
  const Problem own = problem(tokens.count, tokens.layout.parts);
  own.named == &named_ ? products.push_back({own, params}) : multiplySlices(work, own, params);
}

LookupParams Weights::lookupParams(Address image) const {
  LookupParams params{};
  params.weights = blocks_.as();
  params.panels = narrow32(panels_);
  params.scheme = named_.scheme;
  params.layout = layout_;
  params.scaleType = scaleType_;
  std::ranges::copy(levels_, params.levels);
  params.rowScales = rowScales_.as<float>();
  params.gain = 1 / correction_;
  params.rows = narrow32(rows_);
  relocate(image, params.weights, params.rowScales);
  return params;
}

Problem Weights::problem(size_t tokens, uint32_t parts) const {
  const NamedScheme& named = schemeFor(named_, tokens);
  parts = tokenLayout(parts).parts;
  return {&named, &named == &named_ ? panels_ : slicePanels(parts), blockCount_, tokens, parts};
}

std::string Weights::describeKernels(Device& device, size_t tokens) const {
  const Problem own = problem(tokens, 1);
  return (own.named == &named_ ? "" : decoderName(named_) + ", ") +
         kernelName(*own.named, chooseTile(device, own, own.panels));
}

WeightBlock Weights::decodedLayout(uint32_t parts) const {
  WeightBlock layout = largestBlock(decodedScheme(named_.scheme));
  if (named_.scheme.mma == Mma::F16) layout.lines = parts * kPartLines;
  return layout;
}

// Slices of equal size, in whole tiles.
size_t Weights::slicePanels(uint32_t parts) const {
  const size_t slices = divideUp(panels_ * blockCount_ * decodedLayout(parts).bytes(), sliceBytes());
  return std::min(panels_, roundUp(divideUp(panels_, slices), kMaxTilePanels));
}

void Weights::multiplySlices(Work& work, const Problem& problem, const GemmParams& whole) const {
  const WeightBlock layout = decodedLayout(whole.tokenParts);
  // A ragged tile copies on past the slice's end, and drops those sums.
  const size_t used = problem.panels * blockCount_ * layout.bytes();
  const size_t tail = (roundUp(problem.panels, kMaxTilePanels) - problem.panels) * layout.bytes();
  uint8_t* decoded = work.scratch(used + tail);
  if (tail > 0) work.clear(addressOf(decoded + used), tail);
  for (size_t first = 0; first < panels_; first += problem.panels) {
    const size_t row = first * kPanelRows;
    GemmParams slice = whole;
    slice.weights = decoded;
    slice.weightBlock = layout;
    slice.panels = narrow32(std::min(problem.panels, panels_ - first));
    slice.output.columns = narrow32(std::min(problem.panels * kPanelRows, rows_ - row));
    const auto advance = [](auto*& pointer, size_t offset) { pointer += pointer == nullptr ? 0 : offset; };
    advance(slice.rowScales, row);
    advance(slice.output.bias, row);
    advance(slice.output.data, row * sizeOf(whole.output.dtype));
    for (Rows* rows : {&slice.output.gate, &slice.output.residual}) advance(rows->data, row * sizeOf(rows->dtype));
    advance(slice.up.factors, first * whole.up.parts * kFactorPartBytes);
    work.launch(decoderName(named_), {divideUp(slice.panels * blockCount_, kDecodeThreads / kWarp)}, kDecodeThreads,
                kDecodeThreads * kStashBytes,
                DecodeParams{whole.vectors, decoded, narrow32(first), slice.panels, whole.blocks, whole.tokenParts});
    launchProducts(work, {{problem, slice}});
  }
}

}  // namespace dq::cuda
