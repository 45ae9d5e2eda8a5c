#include "cpu/schedule.h"

#include "core/buffer.h"

namespace dq::cpu {
namespace {

// Of every tile height, so only a product's last tile is ever short.
constexpr size_t kBatchMultiple = 12;
// Each batch expands the weights again. This many tokens stay in the second-level cache while the panels stream by.
constexpr size_t kBatchTokens = 132;
// Where expanding costs more than fetching the tokens again for each panel does.
constexpr size_t kLongBatchTokens = 528;
// For each thread. Shorter streams end before the hardware's prefetcher gains from a second.
constexpr size_t kTwinBytes = size_t{2} << 20;
// A few microseconds of multiplies: less is not worth another thread.
constexpr size_t kMinTaskProducts = size_t{1} << 19;
// Reading weights from memory takes as long as multiplying them by so many tokens.
constexpr size_t kReadingTokens = 8;

// Batches of one length, as few as leave every thread some work.
size_t batchTokensFor(const Product& product, size_t panels, size_t threads) {
  const bool expandsSlowly = product.weights != nullptr && (product.weights->vectors != nullptr ||
                                                            product.encoding->format == ActivationFormat::Float);
  const size_t tokens = product.tokens.count;
  const size_t batches = std::max(divideUp(tokens, expandsSlowly ? kLongBatchTokens : kBatchTokens),
                                  threads == 1 ? 1 : divideUp(2 * threads, panels));
  return roundUp(divideUp(tokens, batches), kBatchMultiple);
}

}  // namespace

void runProduct(const Context& context, PanelKernel kernel, const Product& product) {
  const size_t tokens = product.tokens.count;
  if (tokens == 0) return;
  const size_t panels = divideUp(product.epilogue.columns, kPanelRows);
  const size_t batchTokens = std::min(tokens, batchTokensFor(product, panels, context.pool.threads()));
  // Panels vary fastest, so a thread keeps its tokens and reads the weights as one stream.
  const auto runUnits = [&](size_t begin, size_t end) {
    float* sums = threadScratch<Task>(batchTokens * kPanelRows);
    for (size_t unit = begin; unit < end; ++unit) {
      const size_t first = unit / panels * batchTokens;
      kernel({product, unit % panels, first, std::min(batchTokens, tokens - first), sums});
    }
  };

  const size_t units = divideUp(tokens, batchTokens) * panels;
  const size_t unitProducts = std::max(batchTokens, kReadingTokens) * kPanelRows * product.encoding->width;
  const size_t grain = divideUp(kMinTaskProducts, unitProducts);
  if (units <= grain) return runUnits(0, units);
  context.forRanges(units, grain, runUnits);
}

void runOnTwinPanels(const Context& context, const Product& product) {
  const size_t panels = divideUp(product.epilogue.columns, kPanelRows);
  const size_t panelsEach = panels / context.pool.threads();
  if (panelsEach < 8 || panelsEach * product.weights->panelBytes() < kTwinBytes)
    return runProduct(context, context.kernels.scalar.intGemv, product);
  const size_t half = divideUp(panels, 2);
  const size_t tokens = product.tokens.count;
  const size_t grain = divideUp(kMinTaskProducts, 2 * tokens * kPanelRows * product.encoding->width);
  context.forRanges(half, grain, [&](size_t begin, size_t end) {
    for (size_t panel = begin; panel < end; ++panel)
      context.kernels.scalar.intGemv({product, panel, 0, tokens, nullptr, panel + half < panels ? panel + half : 0});
  });
}

}  // namespace dq::cpu
