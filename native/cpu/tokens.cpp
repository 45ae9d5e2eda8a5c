#include "cpu/tokens.h"

#include <cmath>
#include <numeric>

#include "core/block_floats.h"

namespace dq::cpu {
namespace {

// 255 * 128 * 65536 is below 2^31, so sums of this many channels fit an int32.
constexpr size_t kMaxSpan = 65536;
constexpr size_t kTaskElements = size_t{1} << 15;

void fillLevelSearch(const int8_t* levels, TokenEncoding& encoding) {
  const size_t steps = static_cast<size_t>(encoding.bits) - 1;
  const size_t half = size_t{1} << steps;
  const int8_t* positive = levels + half;
  std::copy_n(positive, half, encoding.positiveLevels.begin());
  for (size_t step = 0; step < steps; ++step) {
    for (size_t prefix = 0; prefix < size_t{1} << step; ++prefix) {
      const size_t upper = (2 * prefix + 1) << (steps - 1 - step);
      encoding.thresholds[step][prefix] = static_cast<int8_t>(positive[upper - 1] + positive[upper] - 1);
    }
  }
}

}  // namespace

TokenEncoding makeEncoding(const ActivationSpec& activation, size_t width, size_t groupSize) {
  TokenEncoding encoding;
  encoding.format = activation.format;
  encoding.bits = activation.bits;
  encoding.width = width;
  encoding.groupSize = groupSize == 0 ? width : groupSize;
  encoding.step = activation.step;
  encoding.norm = activation.norm;
  encoding.unbiased = activation.unbiased;
  if (activation.levels) fillLevelSearch(activation.levels.as<int8_t>(), encoding);
  // A span lies within one group and, unless it is the whole row, within one chunk.
  const bool wholeRow = groupSize == 0 && width <= kMaxSpan && !encoding.keepsZeroPoint();
  encoding.span = wholeRow ? width : std::gcd(groupSize, kChunkBytes);
  return encoding;
}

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

void applyPrologue(const Context& context, const Prologue& prologue, const Matrix& input, float* out) {
  context.forRanges(input.rows, kTaskElements / input.columns, [&](size_t begin, size_t end) {
    float* row = threadScratch<Prologue>(roundUp(input.columns, kWidthMultiple));
    for (size_t token = begin; token < end; ++token) {
      context.kernels.prepareRow(prologue, input, token, row);
      std::copy_n(row, input.columns, out + token * input.columns);
    }
  });
}

std::pair<float, float> measureTokens(const Context& context, const Transform& transform, const Matrix& input,
                                      const Prologue& prologue) {
  const Buffer prepared = Buffer::scratch(input.rows * input.columns * sizeof(float));
  applyPrologue(context, prologue, input, prepared.data<float>());
  std::vector<std::pair<float, float>> ranges(input.rows);
  transform.apply(context, {DType::F32, prepared.data(), input.rows, input.columns},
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

void Tokens::allocate(const Kernels& kernels, const TokenEncoding& encoding, size_t count) {
  const bool floats = encoding.format == ActivationFormat::Float;
  const size_t valueBytes = count * roundUp(encoding.width * (floats ? sizeof(float) : 1), kChunkBytes);
  const size_t terms = count * encoding.spans();
  memory_ = Buffer::scratch(valueBytes + 3 * terms * sizeof(float));
  view_ = {count, encoding.spans(), memory_.data(), {}};
  view_.terms.scales = reinterpret_cast<float*>(memory_.data() + valueBytes);
  if (floats) {
    // Only the GEMV reads these; the GEMM applies zero points and offsets as it expands the weights.
    if (count == 1) view_.terms.floatSums = view_.terms.scales + terms;
    return;
  }
  view_.terms.sums = reinterpret_cast<int32_t*>(view_.terms.scales + terms);
  // Tokens with a zero point are too large to pair, so the two can share their room.
  if (encoding.keepsZeroPoint()) view_.terms.zeros = view_.terms.sums + terms;
  if (mayPair(kernels, encoding)) view_.terms.pairSums = view_.terms.sums + terms;
}

Tokens::Tokens(const Context& context, const Transform& transform, const TokenEncoding& encoding, const Matrix& input,
               const Prologue& prologue, std::span<const FloatPanels* const> downs) {
  allocate(context.kernels, encoding, input.rows);
  for (const FloatPanels* down : downs) {
    projections_.push_back({down, Buffer::scratch(input.rows * down->paddedRows() * sizeof(float))});
  }
  const auto encode = [&](size_t token, ScaledRow row, uint8_t* scratch) {
    context.kernels.encodeToken(encoding, prologue.grid, row, view_, token, scratch);
  };
  const bool prepared = !prologue.empty() || (!downs.empty() && input.dtype != DType::F32);
  const size_t padded = roundUp(input.columns, kWidthMultiple);
  transform.forEachTile(context, input.rows, [&](size_t first, size_t count) {
    Matrix tile = input.slice(first, count);
    if (prepared) {
      float* rows = threadScratch<Prologue>(count * padded);
      for (size_t row = 0; row < count; ++row)
        context.kernels.prepareRow(prologue, input, first + row, rows + row * padded);
      tile = {DType::F32, rows, count, padded};
    }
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
