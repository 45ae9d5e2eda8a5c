#include "train/attention.h"

#include "core/buffer.h"
#include "cpu/dense.h"
#include "train/sums.h"

namespace dq::train {
namespace {

constexpr size_t kQueries = 48;

// One head of one sequence, padded to what Kernels::multiplyBlock takes.
class Head {
 public:
  Head(const cpu::Kernels& kernels, const AttentionBackward& problem, size_t sequence, size_t head)
      : kernels_(kernels),
        problem_(problem),
        width_(roundUp(problem.headWidth, cpu::kColumnMultiple)),
        padded_(roundUp(problem.tokens, cpu::kWidthMultiple)),
        sequence_(sequence),
        head_(head),
        start_(sequence * problem.tokens * problem.stride + head * problem.headWidth),
        memory_(threadScratch<Head>((kParts * width_ + 2 * kQueries + 1) * padded_)) {
    std::fill_n(memory_, kParts * width_ * padded_, 0.0f);
    const size_t resultStride = problem.heads * problem.headWidth;
    const auto input = [&](size_t index) { return cpu::strided(problem.inputs[index] + start_, problem.stride); };
    const auto copy = [&](const cpu::Strided& from, Part to) {
      cpu::copyAsFloats(from, problem.tokens, problem.headWidth, part(to), width_);
    };
    copy(input(0), kQ);
    copy(input(1), kK);
    copy(cpu::strided(problem.resultGradient, resultStride).from(sequence * problem.tokens, head * problem.headWidth),
         kDOut);
    cpu::copyAsFloats(input(1).transposed(), problem.headWidth, problem.tokens, part(kKTransposed), padded_);
    cpu::copyAsFloats(input(2).transposed(), problem.headWidth, problem.tokens, part(kVTransposed), padded_);
  }

  void takeQueries(size_t first, size_t count) const {
    const size_t seen = problem_.causal ? first + count : problem_.tokens;
    const size_t visible = roundUp(seen, cpu::kWidthMultiple);
    float* shares = part(kParts);
    float* slopes = shares + kQueries * padded_;
    const auto score = [&](Part rows, Part columns, float* out) {
      kernels_.multiplyBlock({count, visible, problem_.headWidth, part(rows) + first * width_, width_, 1, DType::F32,
                              part(columns), padded_, out, visible});
    };
    score(kQ, kKTransposed, shares);
    score(kDOut, kVTransposed, slopes);
    for (size_t query = 0; query < count; ++query) {
      float* p = shares + query * visible;
      float* dp = slopes + query * visible;
      const float scale = problem_.scale;
      const float inverse =
          1 / kernels_.exponentiate(p, problem_.causal ? first + query + 1 : seen, visible, scale).sum;
      for (size_t at = 0; at < visible; ++at) p[at] *= inverse;
      const float* exact =
          problem_.gridGradients == nullptr ? p : roundShares(p, dp, seen, slopes + kQueries * padded_);
      const auto mean = static_cast<float>(sumOf(seen, [=](size_t at) { return exact[at] * dp[at]; }));
      for (size_t at = 0; at < seen; ++at) dp[at] = exact[at] * (dp[at] - mean) * scale;
    }
    kernels_.multiplyBlock(
        {count, width_, seen, slopes, visible, 1, DType::F32, part(kK), width_, part(kDQ) + first * width_, width_});
    const auto spread = [&](const float* weights, Part rows, Part out) {
      kernels_.multiplyBlock({seen, width_, count, weights, 1, visible, DType::F32, part(rows) + first * width_, width_,
                              part(out), width_, true});
    };
    spread(slopes, kQ, kDK);
    spread(shares, kDOut, kDV);
  }

  void addGradients() const {
    for (const Part each : {kDQ, kDK, kDV}) {
      for (size_t token = 0; token < problem_.tokens; ++token) {
        float* to = problem_.gradients[each - kDQ] + start_ + token * problem_.stride;
        std::transform(to, to + problem_.headWidth, part(each) + token * width_, to, std::plus());
      }
    }
  }

 private:
  enum Part : size_t { kQ, kK, kDOut, kKTransposed, kVTransposed, kDQ, kDK, kDV, kParts };

  // Returns them as they were.
  const float* roundShares(float* shares, float* slopes, size_t count, float* room) const {
    std::copy_n(shares, count, room);
    const AffineGrid own = throughGrid(problem_.shares.grids[sequence_], problem_.shares.top, count, shares, slopes);
    AffineGrid& sum = problem_.gridGradients[sequence_ * problem_.heads + head_];
    sum = {sum.scale + own.scale, sum.offset + own.offset};
    return room;
  }

  float* part(Part which) const { return memory_ + which * width_ * padded_; }

  const cpu::Kernels& kernels_;
  const AttentionBackward& problem_;
  size_t width_;
  size_t padded_;
  size_t sequence_;
  size_t head_;
  size_t start_;
  float* memory_;
};

}  // namespace

void attendBackward(const cpu::Context& context, const AttentionBackward& problem) {
  context.forRanges(problem.sequences * problem.heads, 1, [&](size_t task, size_t) {
    const Head head(context.kernels, problem, task / problem.heads, task % problem.heads);
    for (size_t first = 0; first < problem.tokens; first += kQueries)
      head.takeQueries(first, std::min(kQueries, problem.tokens - first));
    head.addGradients();
  });
}

}  // namespace dq::train
