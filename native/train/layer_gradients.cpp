#include "train/layer_gradients.h"

#include "formats/block_floats.h"
#include "train/code_parts.h"
#include "train/sums.h"

namespace dq::train {
namespace {

// Each sums into codebooks of its own. The number is fixed, so that the thread count changes no bit.
constexpr size_t kProbabilities = 8;

float* gradientFor(const Gradients& gradients, const std::string& role, size_t count) {
  const auto found = gradients.find(role);
  if (found == gradients.end()) return nullptr;
  if (found->second.size() < count) fail(code::kInternal, "the gradient of ", role, " is too short");
  return found->second.data();
}

void chainScales(const cpu::Context& context, const WeightSpec& spec, const float* weights, const float* gradient,
                 const Gradients& out) {
  const size_t stride = roundUp(spec.width, cpu::kWidthMultiple);
  const size_t groupSize = spec.groupSize == 0 ? spec.width : spec.groupSize;
  const size_t groups = spec.groups();
  float* scales = gradientFor(out, "scales", spec.rows * groups);
  float* offsets = gradientFor(out, "offsets", spec.rows * groups);
  if (scales == nullptr) return;
  context.forRanges(spec.rows * groups, kTaskElements / groupSize, [&](size_t begin, size_t end) {
    for (size_t group = begin; group < end; ++group) {
      const size_t first = group % groups * groupSize;
      const size_t count = std::min(groupSize, spec.width - first);
      const float* own = weights + group / groups * stride + first;
      const float* slope = gradient + (own - weights);
      const float scale = scaleAt(spec.scales.dtype, spec.scales.data, group);
      const float offset = spec.offsets ? floatAt(spec.offsets.dtype, spec.offsets.data, group) : 0;
      const double along = sumOf(count, [=](size_t at) { return slope[at] * (own[at] - offset); });
      scales[group] = scale == 0 ? 0 : static_cast<float>(along / scale);
      if (offsets != nullptr) offsets[group] = static_cast<float>(sumOf(count, [=](size_t at) { return slope[at]; }));
    }
  });
}

// For each book, in the layout of its entries.
using BookSums = std::vector<std::vector<float>>;

BookSums chainBooks(const cpu::Context& context, const WeightSpec& spec, const CodePart& part, const float* gradient) {
  const size_t stride = roundUp(spec.width, cpu::kWidthMultiple);
  std::vector<float> scales(spec.rows);
  for (size_t row = 0; row < spec.rows; ++row) scales[row] = scalingAt(spec, row, 0).scale;
  std::vector<BookSums> shares(kProbabilities);
  context.forRanges(kProbabilities, 1, [&](size_t share, size_t) {
    BookSums& sums = shares[share];
    for (const CodePart::Book& book : part.books) sums.emplace_back(book.entries.size());
    for (size_t line = share * part.lines / kProbabilities; line < (share + 1) * part.lines / kProbabilities; ++line) {
      for (size_t group = 0; group < part.groupsPerLine; ++group) {
        uint16_t indices[kMaxCodebooks];
        part.read(line, group, indices);
        for (size_t book = 0; book < sums.size(); ++book) {
          float* codeword = &sums[book][part.startOf(book, group, indices[book])];
          part.forEachWeight(spec, line, group, [&](size_t at, size_t row, size_t column) {
            codeword[at] += scales[row] * gradient[row * stride + column];
          });
        }
      }
    }
  });
  for (size_t share = 1; share < kProbabilities; ++share) {
    for (size_t book = 0; book < part.books.size(); ++book) {
      std::vector<float>& total = shares[0][book];
      std::transform(total.begin(), total.end(), shares[share][book].begin(), total.begin(), std::plus());
    }
  }
  return std::move(shares[0]);
}

// A lifted codeword is the sum of eight of the projection's columns, each with its bit's sign.
void chainProjection(const BookSums& books, size_t length, float* out) {
  const size_t signs = 8 * books.size();
  for (size_t index = 0; index < length * signs; ++index) {
    const float* words = &books[index % signs / 8][index / signs];
    out[index] = static_cast<float>(sumOf(
        256, [&](size_t word) { return (word >> index % 8 & 1) != 0 ? words[word * length] : -words[word * length]; }));
  }
}

}  // namespace

void codeTokens(const cpu::Context& context, const cpu::Layer& layer, const Matrix& input, float* out) {
  const TokenEncoding& encoding = layer.encoding();
  if (encoding.format == ActivationFormat::Float) return layer.transform().apply(context, input, out);
  const cpu::Tokens tokens(context, layer.transform(), encoding, input, {}, {});
  context.forRanges(input.rows, kTaskElements / encoding.width, [&](size_t begin, size_t end) {
    for (size_t token = begin; token < end; ++token) {
      for (size_t first = 0; first < encoding.width; first += kGroupMultiple) {
        const cpu::SpanTerms terms = tokens.view().termsOf(token, first / encoding.span);
        const auto* levels = reinterpret_cast<const int8_t*>(tokens.view().chunk(first / cpu::kChunkBytes, token)) +
                             first % cpu::kChunkBytes;
        const int32_t zero = terms.zeros == nullptr ? 0 : *terms.zeros;
        const float scale = *terms.scales;
        float* __restrict to = out + token * encoding.width + first;
        for (size_t at = 0; at < kGroupMultiple; ++at) to[at] = static_cast<float>(levels[at] - zero) * scale;
      }
    }
  });
}

void chainGradient(const cpu::Context& context, const WeightSpec& spec, const float* weights, const float* gradient,
                   const Gradients& out) {
  chainScales(context, spec, weights, gradient, out);
  if (!spec.inVectors()) return;
  for (const CodePart& part : partsOf(spec)) {
    const BookSums sums = chainBooks(context, spec, part, gradient);
    if (float* projection = gradientFor(out, "projection", 8 * sums.size() * part.length))
      chainProjection(sums, part.length, projection);
    for (size_t index = 0; index < sums.size(); ++index) {
      const CodePart::Book& book = part.books[index];
      if (float* to = gradientFor(out, book.role, book.firstElement + sums[index].size()))
        std::ranges::copy(sums[index], to + book.firstElement);
    }
  }
}

}  // namespace dq::train
