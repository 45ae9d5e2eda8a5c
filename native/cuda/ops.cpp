#include "cuda/ops.h"

#include "cuda/params.h"

namespace dq::cuda {
namespace {

template <class Params>
void launchThreads(Work& work, const char* kernel, size_t threads, const Params& params) {
  if (threads > 0) work.launch(kernel, {divideUp(threads, kOpThreads)}, kOpThreads, 0, params);
}

}  // namespace

void run(Work& work, const CodedAttention& attention) {
  const size_t heads = size_t{attention.sequences} * attention.heads;
  if (heads == 0 || attention.tokens == 0) return;
  CodedAttentionParams params{attention, nullptr, nullptr};
  params.words = work.scratchFor<uint32_t>(heads * params.wordsOfHead());
  params.rows = work.scratchFor<CodedRow>(heads * params.rowsOfHead());
  launchThreads(work, "prepare_coded_attention", heads * params.rowsOfHead() * kWarp, params);
  work.launch("attention_s8_coded",
              {divideUp(heads * params.runsOfHead(), kOpThreads / kWarp), divideUp(attention.headWidth, kCodedColumns)},
              kOpThreads, 0, params);
}

void run(Work& work, const GroupNorm& norm) {
  // So many are read a second time from the first-level cache.
  constexpr size_t kSliceElements = 4096;
  if (norm.images == 0) return;
  const size_t pixels =
      std::max(divideUp(kSliceElements, norm.channels / norm.groups), divideUp(norm.pixels, kOpThreads));
  const size_t slices = divideUp(norm.pixels, pixels);
  const size_t blocks = slices * norm.images * norm.groups;
  const GroupNormParams params{norm, narrow32(slices), narrow32(pixels), work.scratchFor<SliceMoments>(blocks)};
  for (const char* kernel : {"group_moments", "group_norm"}) work.launch(kernel, {blocks}, kOpThreads, 0, params);
}

void run(Work& work, const SamplerStep& step) {
  launchThreads(work, "sampler_step", size_t{step.samples} * step.quadsPerSample(), step);
}

void run(Work& work, const Rearrangement& view) { launchThreads(work, "rearrange_elements", view.count, view); }

void run(Work& work, const Elementwise& op) { launchThreads(work, "elementwise", op.rows * divideUp(op.width, 8), op); }

void run(Work& work, const Rope& op) { launchThreads(work, "rope", size_t{op.tokens} * op.heads * op.pairs, op); }

void run(Work& work, const RowNorm& op) {
  if (op.rows > 0) work.launch("row_norm", {divideUp(op.rows, kOpThreads / kWarp)}, kOpThreads, 0, op);
}

void run(Work& work, const TokenDraw& op) {
  constexpr size_t kLogitsOfThread = 4;
  if (op.rows == 0) return;
  const size_t slices = std::min<size_t>(divideUp(op.classes, kLogitsOfThread * kDrawThreads), kDrawThreads);
  work.launch("token_draw", {op.rows * slices}, kDrawThreads, 0,
              DrawParams{op, narrow32(slices), work.scratchFor<Candidate>(op.rows * slices),
                         work.counters(slices > 1 ? op.rows : 0)});
}

void logProbabilities(Work& work, const Matrix& logits, const uint32_t* targets, double* out) {
  if (logits.rows == 0) return;
  work.launch("log_probability", {logits.rows}, kOpThreads, 0,
              LogitParams{static_cast<const float*>(logits.data), narrow32(logits.columns), targets, out});
}

}  // namespace dq::cuda
