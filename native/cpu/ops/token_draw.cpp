#include <cmath>
#include <functional>
#include <numeric>
#include <span>

#include "core/buffer.h"
#include "core/error.h"
#include "cpu/ops/ops.h"

namespace dq::cpu {
namespace {

double sumOf(std::span<const float> weights) { return std::accumulate(weights.begin(), weights.end(), 0.0); }

// The least of the fewest large weights that add up to `mass`. It reorders them.
float edgeOfNucleus(std::span<float> weights, double mass) {
  while (weights.size() > 1) {
    const size_t half = weights.size() / 2;
    std::ranges::nth_element(weights, weights.begin() + static_cast<ptrdiff_t>(half), std::greater());
    const double upper = sumOf(weights.first(half));
    weights = upper >= mass ? weights.first(half) : weights.subspan(half);
    if (upper < mass) mass -= upper;
  }
  return weights.front();
}

// The least weight that top-k and top-p keep. The largest weight is 1.
float leastKept(std::span<const float> weights, double total, const DrawSettings& settings) {
  const bool hasTopK = settings.topK > 0 && settings.topK < weights.size();
  float* kept = threadScratch<DrawSettings>(weights.size());
  const auto keepFrom = [&](float least) {
    return std::span(kept, std::ranges::copy_if(weights, kept, [=](float weight) { return weight >= least; }).out);
  };
  float least = 0;
  if (hasTopK) {
    const std::span<float> top(kept, settings.topK);
    least = *(std::ranges::partial_sort_copy(weights, top, std::greater()).out - 1);
  }
  if (settings.topP >= 1) return least;
  // Weights below this cannot make up what the nucleus leaves out, however many they are.
  const auto negligible = static_cast<float>((1 - settings.topP) * total / static_cast<double>(weights.size()));
  const std::span<float> candidates = keepFrom(hasTopK ? least : std::min(negligible, 1.0f));
  return edgeOfNucleus(candidates, settings.topP * (hasTopK ? sumOf(candidates) : total));
}

uint32_t drawFrom(std::span<const float> weights, float least, float uniform) {
  double total = 0;
  for (const float weight : weights) {
    if (weight >= least) total += weight;
  }
  double left = total * uniform;
  uint32_t last = 0;
  for (uint32_t id = 0; id < weights.size() && left >= 0; ++id) {
    if (weights[id] < least) continue;
    left -= weights[id];
    last = id;
  }
  return last;
}

uint32_t drawToken(const Kernels& kernels, const TokenDraw& op, uint32_t row) {
  const DrawSettings settings = op.settingsOf(row);
  const std::span logits(op.logits + size_t{row} * op.classes, op.classes);
  if (size_t{settings.firstSeen} + settings.seenCount > op.wordCount)
    fail(code::kInternal, "the tokens seen lie outside their array");
  for (const uint32_t id : std::span(op.words + settings.firstSeen, settings.seenCount)) {
    if (id < op.classes) logits[id] = settings.penalized(logits[id]);
  }
  const size_t padded = roundUp(op.classes, kWidthMultiple);
  const std::span weights(threadScratch<TokenDraw>(padded), op.classes);
  std::ranges::copy(logits, weights.begin());
  const bool isGreedy = settings.temperature == 0;
  const auto [largest, total] =
      kernels.ops.exponentiate(weights.data(), op.classes, padded, isGreedy ? 1 : 1 / settings.temperature);
  if (!std::isfinite(total)) return TokenDraw::kNoToken;
  if (isGreedy) return narrow32(static_cast<size_t>(std::ranges::find(logits, largest) - logits.begin()));
  const float least = std::max({leastKept(weights, total, settings), settings.minP, std::numeric_limits<float>::min()});
  return drawFrom(weights, least, settings.uniform);
}

}  // namespace

void run(const Context& context, const TokenDraw& op) {
  context.forRanges(op.rows, 1,
                    [&](size_t row, size_t) { op.out[row] = drawToken(context.kernels, op, narrow32(row)); });
}

}  // namespace dq::cpu
