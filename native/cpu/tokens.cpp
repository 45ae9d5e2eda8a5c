#include "cpu/tokens.h"

#include <cmath>
#include <cstring>
#include <numeric>

#include "formats/block_floats.h"

namespace dq::cpu {
namespace {

constexpr size_t kTaskElements = size_t{1} << 15;

// Writes the token as the layer sees it. `out` has room for whole vectors.
void prepareToken(const Kernels& kernels, const Prologue& prologue, const Matrix& input, size_t token, float* out) {
  const Patches& patches = prologue.patches;
  if (patches.channels == 0) return kernels.encode.prepareRow(prologue, input, token, out);
  patches.forEachTap(narrow32(token), [&](size_t tap, uint32_t pixel) {
    float* own = out + tap * patches.channels;
    if (pixel == Patches::kPadding) {
      std::fill_n(own, patches.channels, 0.0f);
    } else if (input.dtype == DType::F32) {
      std::memcpy(own, input.row(pixel), patches.channels * sizeof(float));
    } else {
      kernels.encode.prepareRow({}, input, pixel, own);
    }
  });
}

// The last tap of a patch may write a block past its start.
size_t roomFor(const Prologue& prologue, const Matrix& input) {
  return roundUp(prologue.columnsOf(input), kWidthMultiple) + (prologue.patches.channels == 0 ? 0 : kWidthMultiple);
}

// Whether a pixel has the same codes in every patch that holds it, so that it need be coded only once.
bool codesByPixel(const Transform& transform, const TokenEncoding& encoding, const Prologue& prologue) {
  const size_t channels = prologue.patches.channels;
  const bool byGroup = encoding.format == ActivationFormat::Int || encoding.format == ActivationFormat::IntZeroPoint;
  return channels > 0 && channels % kWidthMultiple == 0 && transform.isIdentity() && byGroup &&
         prologue.grids.empty() && encoding.groupSize < encoding.width && channels % encoding.groupSize == 0;
}

// Whether EncodeKernels::encodePatch can code the patches.
bool codesInPlace(const Transform& transform, const TokenEncoding& encoding, const Matrix& input,
                  const Prologue& prologue) {
  const size_t channels = prologue.patches.channels;
  return channels > 0 && channels % kWidthMultiple == 0 && channels * prologue.patches.taps() == encoding.width &&
         input.dtype == DType::F32 && transform.isIdentity() && encoding.format == ActivationFormat::Int &&
         encoding.spans() == 1;
}

// Copies a coded pixel to its place in a coded patch, a block at a time.
void placePixel(const TokensView& pixels, size_t pixel, size_t channels, const TokensView& patches, size_t patch,
                size_t tap, bool hasPeaks) {
  for (size_t from = 0, to = tap * channels, length = 0; from < channels; from += length, to += length) {
    length = std::min({channels - from, kChunkBytes - from % kChunkBytes, kChunkBytes - to % kChunkBytes});
    std::memcpy(patches.chunk(to / kChunkBytes, patch) + to % kChunkBytes,
                pixels.chunk(from / kChunkBytes, pixel) + from % kChunkBytes, length);
    if (!hasPeaks) continue;
    const int16_t own = pixels.peaks[from / kChunkBytes * pixels.count + pixel];
    int16_t& peak = patches.peaks[to / kChunkBytes * patches.count + patch];
    peak = to % kChunkBytes == 0 ? own : std::max(peak, own);
  }
  const SpanTerms from = pixels.termsOf(pixel);
  const SpanTerms to = patches.termsOf(patch, tap * pixels.spans);
  for (size_t span = 0; span < pixels.spans; ++span) {
    to.scales[span] = from.scales[span];
    to.sums[span] = from.sums[span];
    if (to.zeros != nullptr) to.zeros[span] = from.zeros[span];
    if (to.pairSums != nullptr) to.pairSums[span] = from.pairSums[span];
  }
}

}  // namespace

int largestLevel(const TokenEncoding& encoding) {
  const int half = 1 << (encoding.bits - 1);
  switch (encoding.format) {
    case ActivationFormat::Levels:
      return encoding.positiveLevels[static_cast<size_t>(half - 1)];
    case ActivationFormat::Int:
      return half - 1;
    case ActivationFormat::IntClipped:
      return half;
    case ActivationFormat::Nvfp4:
    case ActivationFormat::Mxfp4:
      return std::ranges::max(kE2m1Halves);
    default:
      return encoding.keepsZeroPoint() ? 128 : 2 * half - 1;
  }
}

bool mayPair(const Kernels& kernels, const TokenEncoding& encoding) {
  return kernels.pairing && encoding.format != ActivationFormat::Float && encoding.span % kBlockChannels == 0 &&
         largestLevel(encoding) < INT8_MAX;
}

bool mayPairCapped(const Kernels& kernels, const TokenEncoding& encoding) {
  return kernels.pairing && encoding.format == ActivationFormat::Int && encoding.bits == 8 && encoding.spans() == 1;
}

void applyPrologue(const Context& context, const Prologue& prologue, const Matrix& input, float* out) {
  const size_t columns = prologue.columnsOf(input);
  context.forRanges(prologue.tokensOf(input), kTaskElements / columns, [&](size_t begin, size_t end) {
    float* row = threadScratch<Prologue>(roomFor(prologue, input));
    for (size_t token = begin; token < end; ++token) {
      prepareToken(context.kernels, prologue, input, token, row);
      std::copy_n(row, columns, out + token * columns);
    }
  });
}

std::pair<float, float> measureTokens(const Context& context, const Transform& transform, const Matrix& input,
                                      const Prologue& prologue) {
  const size_t tokens = prologue.tokensOf(input);
  const Buffer prepared = Buffer::scratch(tokens * prologue.columnsOf(input) * sizeof(float));
  applyPrologue(context, prologue, input, prepared.data<float>());
  std::vector<std::pair<float, float>> ranges(tokens);
  transform.apply(context, {DType::F32, prepared.data(), tokens, prologue.columnsOf(input)},
                  [&](size_t token, ScaledRow row, uint8_t*) {
                    // On the bits, which the compiler vectorizes.
                    int32_t below = 0;
                    int32_t above = 0;
                    for (size_t channel = 0; channel < transform.width(); ++channel) {
                      below = std::max(below, std::bit_cast<int32_t>(row.values[channel]) ^ INT32_MIN);
                      above = std::max(above, std::bit_cast<int32_t>(row.values[channel]));
                    }
                    ranges[token] = {-std::bit_cast<float>(below) * row.scale, std::bit_cast<float>(above) * row.scale};
                  });
  std::pair<float, float> all;
  for (const auto& [least, greatest] : ranges) {
    if (std::isnan(least)) return {least, least};
    all = {std::min(all.first, least), std::max(all.second, greatest)};
  }
  return all;
}

void Tokens::allocate(const Kernels& kernels, const TokenEncoding& encoding, size_t count, TokenForm form) {
  const bool capped = form == TokenForm::Capped;
  const bool floats = encoding.format == ActivationFormat::Float;
  const size_t valueBytes = count * roundUp(encoding.width * (floats ? sizeof(float) : 1), kChunkBytes);
  const size_t terms = count * encoding.spans();
  memory_ = Buffer::scratch(valueBytes + 3 * terms * sizeof(float) + valueBytes / kChunkBytes * sizeof(int16_t));
  view_ = {count, encoding.spans(), memory_.data(), {}, nullptr};
  view_.terms.scales = reinterpret_cast<float*>(memory_.data() + valueBytes);
  if (floats) {
    view_.areBf16 = form != TokenForm::Plain;
    // The f32 GEMM does without these, since it applies zero points and offsets as it expands the weights.
    if (count <= kGemvTokens || form == TokenForm::Bf16WithSums) view_.terms.floatSums = view_.terms.scales + terms;
    return;
  }
  view_.terms.sums = reinterpret_cast<int32_t*>(view_.terms.scales + terms);
  view_.peaks = reinterpret_cast<int16_t*>(view_.terms.sums + 2 * terms);
  // Tokens with a zero point are too large to pair, so the two can share their room.
  if (encoding.keepsZeroPoint()) view_.terms.zeros = view_.terms.sums + terms;
  if (capped || mayPair(kernels, encoding)) view_.terms.pairSums = view_.terms.sums + terms;
  if (!capped) return;
  excess_ = Buffer::scratch(valueBytes + valueBytes / kChunkBytes * sizeof(uint64_t));
  view_.excess = excess_.data();
  view_.excessQuads = reinterpret_cast<uint64_t*>(excess_.data() + valueBytes);
}

void Tokens::gatherCodedPixels(const Context& context, TokenEncoding encoding, const Matrix& input,
                               const Patches& patches) {
  TransformSpec plain;
  plain.inFeatures = plain.width = encoding.width = patches.channels;
  const Transform identity(plain);
  const std::vector<float> zeros(patches.channels);
  const Tokens pixels(context, identity, encoding, input, {}, {});
  const Tokens padding(context, identity, encoding, {DType::F32, zeros.data(), 1, zeros.size()}, {}, {});
  const bool hasPeaks = context.kernels.dotInstruction == DotInstruction::UnsignedBySignedSaturating;
  context.forRanges(view_.count, 4 * kTaskElements / (patches.taps() * patches.channels),
                    [&](size_t begin, size_t end) {
                      for (size_t patch = begin; patch < end; ++patch) {
                        patches.forEachTap(narrow32(patch), [&](size_t tap, uint32_t pixel) {
                          const bool isInside = pixel != Patches::kPadding;
                          placePixel((isInside ? pixels : padding).view_, isInside ? pixel : 0, patches.channels, view_,
                                     patch, tap, hasPeaks);
                        });
                      }
                    });
}

void Tokens::codeFromPixels(const Context& context, const TokenEncoding& encoding, const Matrix& input,
                            const Patches& patches) {
  const Buffer largest = Buffer::scratch(input.rows * sizeof(uint32_t));
  const std::vector<float> zeros(patches.channels);
  const MeasuredImages images{patches, static_cast<const float*>(input.data), zeros.data(), largest.data<uint32_t>()};
  context.forRanges(input.rows, kTaskElements / patches.channels, [&](size_t begin, size_t end) {
    context.kernels.encode.measurePixels(images.pixels + begin * patches.channels, end - begin, patches.channels,
                                         largest.data<uint32_t>() + begin);
  });
  context.forRanges(view_.count, 4 * kTaskElements / encoding.width, [&](size_t begin, size_t end) {
    std::vector<const float*> taps(patches.taps());
    for (size_t patch = begin; patch < end; ++patch)
      context.kernels.encode.encodePatch(encoding, images, view_, patch, taps.data());
  });
}

Tokens::Tokens(const Context& context, const Transform& transform, const TokenEncoding& encoding, const Matrix& input,
               const Prologue& prologue, std::span<const FloatPanels* const> downs, TokenForm form) {
  const size_t tokens = prologue.tokensOf(input);
  allocate(context.kernels, encoding, tokens, form);
  if (downs.empty() && codesByPixel(transform, encoding, prologue)) {
    gatherCodedPixels(context, encoding, input, prologue.patches);
    return;
  }
  if (downs.empty() && codesInPlace(transform, encoding, input, prologue)) {
    codeFromPixels(context, encoding, input, prologue.patches);
    return;
  }
  for (const FloatPanels* down : downs) {
    projections_.push_back({down, Buffer::scratch(tokens * down->paddedRows() * sizeof(float))});
  }
  const std::span<const StaticGrid> grids = prologue.grids;
  const auto encode = [&](size_t token, ScaledRow row, uint8_t* scratch) {
    context.kernels.encode.encodeToken(encoding, grids.empty() ? StaticGrid{} : grids[token / (tokens / grids.size())],
                                       row, view_, token, scratch);
  };
  const bool prepared =
      !prologue.empty() || prologue.patches.channels > 0 || (!downs.empty() && input.dtype != DType::F32);
  const size_t padded = roomFor(prologue, input);
  transform.forEachTile(context, tokens, [&](size_t first, size_t count) {
    float* rows = prepared ? threadScratch<Prologue>(count * padded) : nullptr;
    for (size_t row = 0; prepared && row < count; ++row)
      prepareToken(context.kernels, prologue, input, first + row, rows + row * padded);
    const Matrix tile = prepared ? Matrix{DType::F32, rows, count, padded} : input.slice(first, count);
    // By reference, so that the std::function allocates nothing.
    transform.applyToTile(context, tile, first, std::cref(encode));
    for (const auto& [down, hidden] : projections_) {
      down->multiply(context.kernels, static_cast<const float*>(tile.data), tile.columns, count,
                     hidden.data<float>() + first * down->paddedRows());
    }
  });
}

const float* Tokens::hidden(const FloatPanels& down) const {
  return std::ranges::find(projections_, &down, &Projection::down)->hidden.data<float>();
}

}  // namespace dq::cpu
