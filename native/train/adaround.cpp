#include "train/adaround.h"

#include <cmath>

#include "train/code_parts.h"
#include "train/sums.h"

namespace dq::train {
namespace {

// A share is the logistic function, stretched so that it reaches 0 and 1.
constexpr float kMargin = 0.1f;
constexpr float kStretch = 1 + 2 * kMargin;

float logistic(float logit) { return 1 / (1 + std::exp(-logit)); }

}  // namespace

void bracketWeights(const cpu::Context& context, const WeightSpec& spec, const float* weights, const SoftWeights& out) {
  std::vector<float> levels = partsOf(spec).at(0).books.at(0).entries;
  std::ranges::sort(levels);
  const size_t stride = roundUp(spec.width, cpu::kWidthMultiple);
  context.forRanges(spec.rows, kTaskElements / stride, [&](size_t begin, size_t end) {
    for (size_t at = begin * stride; at < end * stride; ++at) {
      const Scaling scaling = at % stride < spec.width ? scalingAt(spec, at / stride, at % stride) : Scaling{};
      const float level = scaling.scale == 0 ? levels.back() : (weights[at] - scaling.offset) / scaling.scale;
      const auto above = std::ranges::upper_bound(levels, level);
      const float lower = above == levels.begin() ? *above : above[-1];
      const float gap = above == levels.end() ? 0 : *above - lower;
      const float stretched = ((gap == 0 ? 0 : (level - lower) / gap) + kMargin) / kStretch;
      out.lower[at] = lower * scaling.scale + scaling.offset;
      out.gaps[at] = gap * scaling.scale;
      out.logits[at] = std::log(stretched / (1 - stretched));
    }
  });
}

void softenWeights(const cpu::Context& context, const SoftWeights& soft, bool hard, float* out) {
  context.forRanges(soft.count, kTaskElements, [&](size_t begin, size_t end) {
    for (size_t at = begin; at < end; ++at) {
      const float share = hard ? static_cast<float>(soft.logits[at] >= 0)
                               : std::clamp(kStretch * logistic(soft.logits[at]) - kMargin, 0.0f, 1.0f);
      out[at] = soft.lower[at] + share * soft.gaps[at];
    }
  });
}

void softeningBackward(const cpu::Context& context, const SoftWeights& soft, float penalty, float power,
                       float* gradient) {
  context.forRanges(soft.count, kTaskElements, [&](size_t begin, size_t end) {
    for (size_t at = begin; at < end; ++at) {
      const float plain = logistic(soft.logits[at]);
      const float side = 2 * (kStretch * plain - kMargin) - 1;
      if (!(std::abs(side) < 1)) {
        gradient[at] = 0;
        continue;
      }
      const float push =
          penalty == 0 ? 0 : 2 * penalty * power * std::copysign(std::pow(std::abs(side), power - 1), side);
      gradient[at] = (gradient[at] * soft.gaps[at] - push) * kStretch * plain * (1 - plain);
    }
  });
}

}  // namespace dq::train
