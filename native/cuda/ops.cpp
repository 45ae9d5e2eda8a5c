#include "cuda/ops.h"

#include "cuda/weights.h"

namespace dq::cuda {
namespace {

void launchOnRows(Work& work, const char* kernel, const Matrix& logits, const uint32_t* targets, void* out) {
  if (logits.rows == 0) return;
  work.launch(kernel, {logits.rows}, kOpThreads, 0,
              LogitParams{static_cast<const float*>(logits.data), narrow32(logits.columns), targets, out});
}

}  // namespace

void attend(Work& work, const cpu::KvCache& cache, size_t past, const float* qkv, size_t count, float scale,
            float* out) {
  if (count == 0) return;
  auto* values = reinterpret_cast<float*>(addressOf(cache.data) + cache.floats() / 2 * sizeof(float));
  const AttentionParams params{qkv,
                               cache.data,
                               values,
                               out,
                               narrow32(cache.heads),
                               narrow32(cache.headWidth),
                               narrow32(cache.paddedCapacity()),
                               narrow32(past),
                               narrow32(count),
                               scale};
  work.launch("attention_remember", {count}, kOpThreads, 0, params);
  work.launch("attention",
              {divideUp(count, kAttentionQueries), cache.heads, divideUp(cache.headWidth, kAttentionColumns)},
              kOpThreads, attentionSharedBytes(params.headWidth), params);
}

void embed(Work& work, const Matrix& tokenTable, const Matrix& positionTable, const uint32_t* ids, size_t past,
           size_t count, float* out) {
  if (count == 0) return;
  work.launch(
      "embed_tokens", {count}, kOpThreads, 0,
      EmbedParams{rowsOf(tokenTable), rowsOf(positionTable), ids, out, narrow32(past), narrow32(tokenTable.columns)});
}

void logProbabilities(Work& work, const Matrix& logits, const uint32_t* targets, double* out) {
  launchOnRows(work, "log_probability", logits, targets, out);
}

void likeliest(Work& work, const Matrix& logits, uint32_t* out) {
  launchOnRows(work, "likeliest_token", logits, nullptr, out);
}

}  // namespace dq::cuda
