#include "train/attention.h"

#include <limits>

#include "core/buffer.h"
#include "cpu/dense.h"
#include "train/sums.h"

namespace dq::train {
namespace {

constexpr uint32_t kQueries = 48;

// One query's products with `padded` keys, which is a multiple of kWidthMultiple.
struct ScoreRow {
  uint32_t sequence;
  uint32_t head;
  uint32_t query;
  KeyRange seen;
  size_t padded;
  float* scores;
};

// Turns the row into the numerators of its softmax, and returns their sum. That is 0 if the query sees no key.
float exponentiateScores(const cpu::Kernels& kernels, const Attention& attention, const ScoreRow& row) {
  const size_t count = row.seen.end;
  if (count > 0 && row.seen.begin == 0 && !attention.hasMask() && attention.scale > 0)
    return kernels.ops.exponentiate(row.scores, count, row.padded, attention.scale).sum;

  // The kernel takes an infinity for a fault, so a hidden key gets the lowest finite score, whose exponential is 0.
  bool seesAny = false;
  for (size_t index = 0; index < count; ++index) {
    const uint32_t key = narrow32(index);
    const float mask = key < row.seen.begin ? -INFINITY : attention.maskAt(row.sequence, row.head, row.query, key);
    const bool isSeen = mask != -INFINITY;
    row.scores[index] = isSeen ? attention.maskedScore(row.scores[index], mask) : std::numeric_limits<float>::lowest();
    seesAny |= isSeen;
  }
  if (seesAny) return kernels.ops.exponentiate(row.scores, count, row.padded, 1).sum;
  std::fill_n(row.scores, row.padded, 0.0f);
  return 0;
}

// One head of one sequence, padded to what OpKernels::multiplyBlock takes.
class Head {
 public:
  Head(const cpu::Kernels& kernels, const AttentionBackward& problem, uint32_t sequence, uint32_t head)
      : kernels_(kernels),
        problem_(problem),
        attention_(problem.attention),
        width_(roundUp(attention_.headWidth, cpu::kColumnMultiple)),
        padded_(roundUp(std::max(attention_.queryCount, attention_.keyCount), cpu::kWidthMultiple)),
        sequence_(sequence),
        head_(head),
        memory_(threadScratch<Head>((kParts * width_ + 2 * kQueries + 1) * padded_)) {
    std::fill_n(memory_, kParts * width_ * padded_, 0.0f);
    const size_t headWidth = attention_.headWidth;
    const auto input = [&](Part which) {
      const Operand operand = operandOf(which);
      return cpu::strided(operand.rows.floats() + operand.start, operand.rows.stride);
    };
    const cpu::Strided resultGradient =
        cpu::strided(static_cast<const float*>(attention_.out), attention_.heads * headWidth)
            .from(size_t{sequence} * attention_.queryCount, head * headWidth);
    cpu::copyAsFloats(input(kDQ), attention_.queryCount, headWidth, part(kQ), width_);
    cpu::copyAsFloats(input(kDK), attention_.keyCount, headWidth, part(kK), width_);
    cpu::copyAsFloats(resultGradient, attention_.queryCount, headWidth, part(kDOut), width_);
    cpu::copyAsFloats(input(kDK).transposed(), headWidth, attention_.keyCount, part(kKTransposed), padded_);
    cpu::copyAsFloats(input(kDV).transposed(), headWidth, attention_.keyCount, part(kVTransposed), padded_);
  }

  void takeQueries(uint32_t first, uint32_t count) const {
    const size_t seen = attention_.keysOf(first + count - 1, attention_.keyCount).end;
    if (seen == 0) return;
    const size_t visible = roundUp(seen, cpu::kWidthMultiple);
    float* probabilities = part(kParts);
    float* slopes = probabilities + kQueries * padded_;
    const auto score = [&](Part rows, Part columns, float* out) {
      kernels_.ops.multiplyBlock({count, visible, attention_.headWidth, part(rows) + first * width_, width_, 1,
                                  DType::F32, part(columns), padded_, out, visible});
    };
    score(kQ, kKTransposed, probabilities);
    score(kDOut, kVTransposed, slopes);
    for (uint32_t query = first; query < first + count; ++query) {
      float* p = probabilities + (query - first) * visible;
      float* dp = slopes + (query - first) * visible;
      const float scale = attention_.scale;
      const float sum = exponentiateScores(
          kernels_, attention_, {sequence_, head_, query, attention_.keysOf(query, attention_.keyCount), visible, p});
      const float inverse = sum == 0 ? 0 : 1 / sum;
      for (size_t at = 0; at < visible; ++at) p[at] *= inverse;
      const float* exact =
          problem_.gridGradients == nullptr ? p : roundProbabilities(p, dp, seen, slopes + kQueries * padded_);
      const auto mean = static_cast<float>(sumOf(seen, [=](size_t at) { return exact[at] * dp[at]; }));
      for (size_t at = 0; at < seen; ++at) dp[at] = exact[at] * (dp[at] - mean) * scale;
    }
    kernels_.ops.multiplyBlock(
        {count, width_, seen, slopes, visible, 1, DType::F32, part(kK), width_, part(kDQ) + first * width_, width_});
    const auto spread = [&](const float* weights, Part rows, Part out) {
      kernels_.ops.multiplyBlock({seen, width_, count, weights, 1, visible, DType::F32, part(rows) + first * width_,
                                  width_, part(out), width_, true});
    };
    spread(slopes, kQ, kDK);
    spread(probabilities, kDOut, kDV);
  }

  void addGradients() const {
    for (const Part which : {kDQ, kDK, kDV}) {
      const Operand operand = operandOf(which);
      for (size_t token = 0; token < operand.tokens; ++token) {
        float* to = problem_.gradients[which - kDQ] + operand.start + token * operand.rows.stride;
        std::transform(to, to + attention_.headWidth, part(which) + token * width_, to, std::plus());
      }
    }
  }

 private:
  enum Part : size_t { kQ, kK, kDOut, kKTransposed, kVTransposed, kDQ, kDK, kDV, kParts };

  struct Operand {
    TokenRows rows;
    size_t tokens;
    size_t start;  // of this head's first token
  };

  // The operand whose gradient is kDQ, kDK or kDV.
  Operand operandOf(Part gradient) const {
    const TokenRows rows = gradient == kDQ ? attention_.queries : gradient == kDK ? attention_.keys : attention_.values;
    const size_t tokens = gradient == kDQ ? attention_.queryCount : attention_.keyCount;
    const size_t head = gradient == kDQ ? head_ : attention_.kvHeadOf(head_);
    return {rows, tokens, sequence_ * tokens * rows.stride + head * attention_.headWidth};
  }

  // Returns a copy of them from before the rounding, which it makes in `room`.
  const float* roundProbabilities(float* probabilities, float* slopes, size_t count, float* room) const {
    std::copy_n(probabilities, count, room);
    const FixedGrids& fixed = problem_.probabilities;
    const AffineGrid own = throughGrid(fixed.grids[sequence_], fixed.top, count, probabilities, slopes);
    AffineGrid& sum = problem_.gridGradients[sequence_ * attention_.heads + head_];
    sum = {sum.scale + own.scale, sum.offset + own.offset};
    return room;
  }

  float* part(Part which) const { return memory_ + which * width_ * padded_; }

  const cpu::Kernels& kernels_;
  const AttentionBackward& problem_;
  const Attention& attention_;
  size_t width_;
  size_t padded_;
  uint32_t sequence_;
  uint32_t head_;
  float* memory_;
};

}  // namespace

void attentionBackward(const cpu::Context& context, const AttentionBackward& problem) {
  const Attention& attention = problem.attention;
  const size_t group = attention.heads / attention.kvHeads;
  // The heads that share keys add to the same gradients, so one task takes them in order.
  context.forRanges(size_t{attention.sequences} * attention.heads, group, [&](size_t begin, size_t end) {
    for (size_t index = begin; index < end; ++index) {
      const Head head(context.kernels, problem, narrow32(index / attention.heads), narrow32(index % attention.heads));
      for (uint32_t first = 0; first < attention.queryCount; first += kQueries)
        head.takeQueries(first, std::min(kQueries, attention.queryCount - first));
      head.addGradients();
    }
  });
}

}  // namespace dq::train
