#include "cpu/schedule.h"

#include <vector>

namespace dq::cpu {
namespace {

// A multiple of every tile height, so only a batch's last tile is ever short.
constexpr size_t kTokenMultiple = 60;
constexpr size_t kTaskTokens = kMaxTaskTokens / kTokenMultiple * kTokenMultiple;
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

}  // namespace

void runProduct(const Context& context, PanelKernel kernel, const Product& product) {
  const size_t tokens = product.tokens.count;
  if (tokens == 0) return;
  const size_t panels = divideUp(product.epilogue.columns, kPanelRows);
  // The last batch takes a few extra tokens where that saves a pass over the weights.
  const size_t batches = tokens <= kMaxTaskTokens ? 1 : 1 + divideUp(tokens - kMaxTaskTokens, kTaskTokens);
  // Panels vary fastest, so a batch of tokens stays in the second-level cache while the weights stream by.
  const auto runUnits = [&](size_t begin, size_t end) {
    for (size_t unit = begin; unit < end; ++unit) {
      const size_t batch = unit / panels;
      const size_t first = batch * kTaskTokens;
      kernel(product, unit % panels, first, batch + 1 == batches ? tokens - first : kTaskTokens);
    }
  };

  const size_t units = batches * panels;
  const size_t unitProducts = std::min(tokens, kTaskTokens) * kPanelRows * product.encoding->width;
  const size_t shortest = divideUp(kMinTaskProducts, unitProducts);
  if (units <= shortest) return runUnits(0, units);
  const std::vector<size_t> boundaries =
      runBoundaries(units, shortest, kMaxTaskProducts / unitProducts, context.pool.threads());
  context.forRanges(boundaries.size() - 1, 1,
                    [&](size_t run, size_t) { runUnits(boundaries[run], boundaries[run + 1]); });
}

}  // namespace dq::cpu
