#include "cpu/schedule.h"

namespace dq::cpu {
namespace {

// A multiple of every tile height, so only a batch's last tile is ever short.
constexpr size_t kTokenMultiple = 60;
constexpr size_t kTaskTokens = kMaxTaskTokens / kTokenMultiple * kTokenMultiple;
// A few microseconds of multiplies: less is not worth another thread.
constexpr size_t kMinTaskProducts = size_t{1} << 19;
constexpr size_t kMaxTaskProducts = size_t{1} << 26;
// Enough tasks for the threads to finish together, and few enough that each streams a long run of panels.
constexpr size_t kTasksPerThread = 16;

}  // namespace

void runProduct(const Context& context, PanelKernel kernel, const Product& product) {
  const size_t tokens = product.tokens.count;
  if (tokens == 0) return;
  const size_t panels = divideUp(product.epilogue.columns, kPanelRows);
  // The last batch takes a few extra tokens where that saves a pass over the weights.
  const size_t batches = tokens <= kMaxTaskTokens ? 1 : 1 + divideUp(tokens - kMaxTaskTokens, kTaskTokens);
  const size_t unitProducts = std::min(tokens, kTaskTokens) * kPanelRows * product.encoding->width;
  const size_t evenShare = batches * panels / (context.pool.threads() * kTasksPerThread);
  const size_t grain =
      std::max(divideUp(kMinTaskProducts, unitProducts), std::min(evenShare, kMaxTaskProducts / unitProducts));

  // Panels vary fastest, so a batch of tokens stays in the second-level cache while the weights stream by.
  context.forRanges(batches * panels, grain, [&](size_t begin, size_t end) {
    for (size_t unit = begin; unit < end; ++unit) {
      const size_t batch = unit / panels;
      const size_t first = batch * kTaskTokens;
      kernel(product, unit % panels, first, batch + 1 == batches ? tokens - first : kTaskTokens);
    }
  });
}

}  // namespace dq::cpu
