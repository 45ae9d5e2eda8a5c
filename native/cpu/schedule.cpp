#include "cpu/schedule.h"

#include <vector>

namespace dq::cpu {
namespace {

// The first two are multiples of every tile height, so only a batch's last tile is ever short.
constexpr size_t kBatchTokens[] = {120, 60, 24, 12};
// The last batch takes a few extra tokens where that saves a pass over the weights.
constexpr size_t kExtraTokens = kMaxTaskTokens - kBatchTokens[0];
// A few microseconds of multiplies: less is not worth another thread.
constexpr size_t kMinTaskProducts = size_t{1} << 19;
// A few milliseconds, which is how long a cancellation may wait.
constexpr size_t kMaxTaskProducts = size_t{1} << 29;

// Cuts [0, units) into runs that start long and end short. In a long run the weights are one stream, and the
// outputs share no cache line with another thread's; the short ones let all threads finish together.
std::vector<size_t> runBoundaries(size_t units, size_t shortest, size_t longest, size_t threads) {
  std::vector<size_t> boundaries{0};
  for (size_t done = 0; done < units; boundaries.push_back(done)) {
    done = std::min(units, done + std::max(shortest, std::min(longest, (units - done) / (2 * threads))));
  }
  return boundaries;
}

// Each batch expands the weights again, so they are as long as leaves every thread some work.
size_t batchTokensFor(size_t tokens, size_t panels, size_t threads) {
  for (const size_t length : kBatchTokens) {
    if (threads == 1 || divideUp(tokens, length) * panels >= 2 * threads) return length;
  }
  return std::end(kBatchTokens)[-1];
}

}  // namespace

void runProduct(const Context& context, PanelKernel kernel, const Product& product) {
  const size_t tokens = product.tokens.count;
  if (tokens == 0) return;
  const size_t panels = divideUp(product.epilogue.columns, kPanelRows);
  const size_t batchTokens = batchTokensFor(tokens, panels, context.pool.threads());
  const size_t batches = tokens <= kExtraTokens ? 1 : divideUp(tokens - kExtraTokens, batchTokens);
  // Panels vary fastest, so a batch of tokens stays in the second-level cache while the weights stream by.
  const auto runUnits = [&](size_t begin, size_t end) {
    for (size_t unit = begin; unit < end; ++unit) {
      const size_t batch = unit / panels;
      const size_t first = batch * batchTokens;
      kernel(product, unit % panels, first, batch + 1 == batches ? tokens - first : batchTokens);
    }
  };

  const size_t units = batches * panels;
  const size_t unitProducts = std::min(tokens, batchTokens) * kPanelRows * product.encoding->width;
  const size_t shortest = divideUp(kMinTaskProducts, unitProducts);
  if (units <= shortest) return runUnits(0, units);
  const std::vector<size_t> boundaries =
      runBoundaries(units, shortest, kMaxTaskProducts / unitProducts, context.pool.threads());
  context.forRanges(boundaries.size() - 1, 1,
                    [&](size_t run, size_t) { runUnits(boundaries[run], boundaries[run + 1]); });
}

}  // namespace dq::cpu
