#include <cstring>
#include <vector>

#include "cpu/dense.h"
#include "cpu/ops/ops.h"

namespace dq::cpu {
namespace {

// One head of one sequence.
class Head {
 public:
  Head(const Kernels& kernels, const CodedAttention& attention, size_t index)
      : kernels_(kernels),
        attention_(attention),
        sequence_(index / attention.heads),
        stride_(size_t{attention.heads} * attention.headWidth),
        start_(sequence_ * attention.tokens * stride_ + index % attention.heads * attention.headWidth),
        keys_(pack(CodedAttention::kKeys, tokensOf(CodedAttention::kKeys), attention.tokens, attention.headWidth)),
        values_(pack(CodedAttention::kValues, tokensOf(CodedAttention::kValues).transposed(), attention.headWidth,
                     attention.tokens)) {}

  void attend(size_t first, size_t count) const {
    const size_t padded = roundUp(attention_.tokens, kWidthMultiple);
    std::vector<float> probabilities(count * padded);
    multiply(CodedAttention::kQueries, tokensOf(CodedAttention::kQueries).from(first, 0), count, keys_,
             probabilities.data(), padded);
    for (float* row = probabilities.data(); row < probabilities.data() + probabilities.size(); row += padded) {
      const float inverse = 1 / kernels_.ops.exponentiate(row, attention_.tokens, padded, attention_.scale).sum;
      for (size_t key = 0; key < padded; ++key) row[key] *= inverse;
    }
    multiply(CodedAttention::kProbabilities, strided(probabilities.data(), padded), count, values_,
             attention_.out + start_ + first * stride_, stride_);
  }

 private:
  // The right side of a product, as ByteBlock has it.
  struct Operand {
    size_t depth;
    size_t columns;
    std::vector<CodedRow> rows;
    std::vector<uint8_t> bytes;
  };

  Strided tokensOf(CodedAttention::Site site) const { return strided(attention_.inputs[site] + start_, stride_); }
  int32_t raise() const { return kernels_.dotInstruction == DotInstruction::SignedBySigned ? 0 : attention_.half(); }

  CodedRow code(CodedAttention::Site site, const float* values, size_t depth, int8_t* __restrict bytes) const {
    const CodedAttention own = attention_;
    AffineGrid grid{};
    if (own.grids != nullptr) {
      grid = own.grids[sequence_ * CodedAttention::kSites + site];
    } else {
      float least = values[0];
      float greatest = values[0];
      for (size_t at = 1; at < depth; ++at) {
        least = std::min(least, values[at]);
        greatest = std::max(greatest, values[at]);
      }
      grid = AffineGrid::spanning(least, greatest, own.top);
    }
    const float inverse = grid.inverse();
    int32_t sum = 0;
    uint32_t largest = 0;
    for (size_t at = 0; at < depth; ++at) {
      const int32_t byte = own.byteOf(values[at], grid.offset, inverse);
      bytes[at] = static_cast<int8_t>(byte);
      sum += byte;
      largest = std::max(largest, std::bit_cast<uint32_t>(values[at]) & ~kSignBit);
    }
    return own.rowOf(grid, sum, 0 * std::bit_cast<float>(largest));
  }

  Operand pack(CodedAttention::Site site, const Strided& from, size_t count, size_t depth) const {
    Operand operand{depth, roundUp(count, kColumnMultiple), {}, {}};
    operand.bytes.resize(operand.columns * roundUp(depth, 4));
    std::vector<float> values(count * depth);
    copyAsFloats(from, count, depth, values.data(), depth);
    std::vector<int8_t> bytes(roundUp(depth, 4));
    const int32_t raised = raise();
    for (size_t column = 0; column < count; ++column) {
      operand.rows.push_back(code(site, &values[column * depth], depth, bytes.data()));
      for (size_t at = 0; at < depth; ++at) bytes[at] = static_cast<int8_t>(bytes[at] + raised);
      for (size_t at = 0; at < depth; at += 4)
        std::memcpy(&operand.bytes[at * operand.columns + 4 * column], &bytes[at], 4);
    }
    return operand;
  }

  void multiply(CodedAttention::Site site, const Strided& left, size_t count, const Operand& right, float* out,
                size_t outStride) const {
    const size_t depth = roundUp(right.depth, 4);
    std::vector<int8_t> bytes(count * depth);
    std::vector<CodedRow> rows;
    for (size_t row = 0; row < count; ++row)
      rows.push_back(code(site, static_cast<const float*>(left.from(row, 0).data), right.depth, &bytes[row * depth]));
    std::vector<int32_t> dots(count * right.columns);
    kernels_.ops.multiplyBytes({count, right.columns, depth, bytes.data(), right.bytes.data(), dots.data()});
    for (size_t row = 0; row < count; ++row) {
      const CodedRow own = rows[row];
      const int32_t excess = raise() * own.sum;
      for (size_t column = 0; column < right.rows.size(); ++column)
        out[row * outStride + column] =
            productOf(own, right.rows[column], dots[row * right.columns + column] - excess, narrow32(right.depth));
    }
  }

  const Kernels& kernels_;
  const CodedAttention& attention_;
  size_t sequence_;
  size_t stride_;
  size_t start_;
  Operand keys_;
  Operand values_;
};

}  // namespace

void run(const Context& context, const CodedAttention& attention) {
  constexpr size_t kQueries = 32;
  const size_t heads = size_t{attention.sequences} * attention.heads;
  if (heads == 0 || attention.tokens == 0) return;
  // A task codes its own keys and values, so a head is split only to give every thread work.
  const size_t parts = std::min(divideUp(context.pool.threads(), heads), divideUp(attention.tokens, kQueries));
  context.forRanges(heads * parts, 1, [&](size_t task, size_t) {
    const Head head(context.kernels, attention, task / parts);
    for (size_t first = task % parts * kQueries; first < attention.tokens; first += parts * kQueries)
      head.attend(first, std::min(kQueries, attention.tokens - first));
  });
}

}  // namespace dq::cpu
