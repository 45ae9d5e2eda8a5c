// The launches of flash attention.
#include "cuda/attention_layout.h"
#include "cuda/ops.h"
#include "ops/head_basis.h"

namespace dq::cuda {
namespace {

// As findSpan() counts them.
size_t runsOf(const Attention& op, size_t rows, size_t length) {
  return op.words == nullptr ? divideUp(rows, length) : rows / length + op.spanCount;
}

void prepare(Work& work, FlashParams params) {
  const Attention& op = params.attention;
  const auto launch = [&](BasisStep step, size_t runs, uint32_t samples) {
    params.basisStep = step;
    params.runs = narrow32(runs);
    work.launch("prepare_attention", {runs * op.sequences * op.kvHeads}, kPrepareThreads,
                prepareSharedBytes(params.layout, samples), params);
  };
  const bool samplesMany = params.layout.format == KvFormat::Bytes && !op.causal;
  if (samplesMany) launch(BasisStep::Alone, std::max(op.spanCount, 1u), basis::kMostSamples);
  launch(samplesMany ? BasisStep::Done : BasisStep::InEachBlock,
         runsOf(op, std::max(op.queryCount, op.keyCount), kPrepareTokens), 1);
}

void multiply(Work& work, FlashParams params) {
  const Attention& op = params.attention;
  const HeadLayout layout = params.layout;
  const size_t group = op.heads / op.kvHeads;
  const size_t rows = op.queryCount * group;
  const bool hasSpans = op.words != nullptr;
  // The spans' lengths lie on the device, so there is room for any of them to be a single token after a long past.
  const size_t fewRows = !hasSpans ? rows : op.cache != nullptr ? group : 0;
  const size_t mostTiles = hasSpans ? size_t{op.pageCount} * kPageTiles : divideUp(op.maxKeys, kKeyTile);
  const bool splits = fewRows > 0 && fewRows <= kWarpRows && mostTiles > 1;
  const size_t spans = std::max(op.spanCount, 1u);
  params.fewRows = splits ? narrow32(fewRows) : 0;
  params.segments = splits ? narrow32(std::min<size_t>(mostTiles, kMostSegments)) : 0;
  params.wholeRuns = splits && !hasSpans ? 0 : narrow32(runsOf(op, rows, kFlashRows));
  params.runs = narrow32(params.wholeRuns + spans * params.segments);
  const size_t heads = size_t{op.sequences} * op.kvHeads;
  if (splits) {
    const size_t units = heads * spans * layout.pieces;
    params.records = work.scratchFor<float>(units * params.segments * fewRows * recordFloats(layout));
    params.arrivals = work.counters(units);
  }
  work.launch(flashKernelName(layout), {heads * params.runs, layout.pieces}, kFlashThreads, flashSharedBytes(layout),
              params);
}

}  // namespace

std::string flashKernelName(HeadLayout layout) {
  const char* kind = layout.format == KvFormat::Bytes ? "s8" : layout.format == KvFormat::Halves ? "f16" : "f16_split";
  return std::string("attention_") + kind + "_" + std::to_string(layout.pieceWidth);
}

void run(Work& work, const Attention& op) {
  if (op.sequences == 0 || std::max(op.queryCount, op.keyCount) == 0) return;
  FlashParams params{};
  params.attention = op;
  const HeadLayout layout = params.layout = HeadLayout::of(op.headWidth, op.bits);
  const size_t tiles = divideUp(op.kvShape().capacity, kKeyTile);
  const bool hasCache = op.cache != nullptr;
  params.headBytes = layout.headBytes(tiles) + (hasCache ? 0 : op.spanCount * layout.headBytes(1));
  // Without a cache, the keys and values are laid out as one for this call alone.
  params.kv = hasCache ? reinterpret_cast<uint8_t*>(op.cache)
                       : work.scratch(size_t{op.sequences} * op.kvHeads * params.headBytes);
  const size_t rows = size_t{op.sequences} * op.queryCount * op.heads;
  params.queries = work.scratch(rows * layout.queryBytes());
  params.queryScales = work.scratchFor<float>(rows);
  prepare(work, params);
  if (op.queryCount > 0) multiply(work, params);
}

}  // namespace dq::cuda
