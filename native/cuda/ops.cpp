#include "cuda/ops.h"

#include "cuda/params.h"

namespace dq::cuda {
namespace {

template <class Params>
void launchThreads(Work& work, const char* kernel, size_t threads, const Params& params) {
  if (threads > 0) work.launch(kernel, {divideUp(threads, kOpThreads)}, kOpThreads, 0, params);
}

}  // namespace

void run(Work& work, const Attention& op) {
  if (op.bits != 32 || op.queryNorm.weight != nullptr || op.keyNorm.weight != nullptr || op.rope.pairs > 0)
    fail(code::kInternal, "a GPU's attention takes f32 keys and values as they are");
  if (op.sequences == 0) return;
  const KvShape shape = op.kvShape();
  const size_t bytes = op.sequences * shape.floats() * sizeof(float);
  // Without a cache, the keys and values are laid out as one for this call alone.
  float* keys = op.cache != nullptr || bytes == 0 ? op.cache : reinterpret_cast<float*>(work.scratch(bytes));
  const AttentionParams params{op, keys, shape.floats(), narrow32(shape.paddedCapacity())};
  if (op.keyCount > 0) work.launch("append_kv", {size_t{op.sequences} * op.keyCount}, kOpThreads, 0, params);
  if (op.queryCount == 0) return;
  // Each span may end in a short run of queries.
  const size_t runs = divideUp(op.queryCount, kAttentionQueries) + op.spanCount;
  work.launch("attention", {runs * op.sequences * op.heads, divideUp(op.headWidth, kAttentionColumns)}, kOpThreads,
              attentionSharedBytes(op.headWidth), params);
}

void run(Work& work, const CodedAttention& attention) {
  const size_t heads = size_t{attention.sequences} * attention.heads;
  if (heads == 0 || attention.tokens == 0) return;
  CodedAttentionParams params{attention, nullptr, nullptr};
  params.words = reinterpret_cast<uint32_t*>(work.scratch(heads * params.wordsOfHead() * sizeof(uint32_t)));
  params.rows = reinterpret_cast<CodedRow*>(work.scratch(heads * params.rowsOfHead() * sizeof(CodedRow)));
  launchThreads(work, "attention_code", heads * params.rowsOfHead() * kWarp, params);
  work.launch("attention_coded", {heads * attention.tokens}, kOpThreads,
              (attention.tokens + params.tokenWords()) * sizeof(float), params);
}

void run(Work& work, const GroupNorm& norm) {
  if (norm.images > 0) work.launch("group_norm", {size_t{norm.images} * norm.groups}, kOpThreads, 0, norm);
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
  if (op.rows > 0) work.launch("token_draw", {op.rows}, kOpThreads, 0, op);
}

void logProbabilities(Work& work, const Matrix& logits, const uint32_t* targets, double* out) {
  if (logits.rows == 0) return;
  work.launch("log_probability", {logits.rows}, kOpThreads, 0,
              LogitParams{static_cast<const float*>(logits.data), narrow32(logits.columns), targets, out});
}

}  // namespace dq::cuda
