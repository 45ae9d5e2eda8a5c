#include "cuda/ops.h"

#include "cuda/weights.h"

namespace dq::cuda {
namespace {

void launchOnRows(Work& work, const char* kernel, const Matrix& logits, const uint32_t* targets, void* out) {
  if (logits.rows == 0) return;
  work.launch(kernel, {logits.rows}, kOpThreads, 0,
              LogitParams{static_cast<const float*>(logits.data), narrow32(logits.columns), targets, out});
}

template <class Params>
void launchThreads(Work& work, const char* kernel, size_t threads, const Params& params) {
  if (threads > 0) work.launch(kernel, {divideUp(threads, kOpThreads)}, kOpThreads, 0, params);
}

template <class Element>
Element* advanced(Element* address, size_t elements) {
  return reinterpret_cast<Element*>(addressOf(address) + elements * sizeof(Element));
}

// `tokens.shape` is the cache, with room for all of its sequences.
void launchAttention(Work& work, const cpu::FullAttention& tokens, size_t stride, bool causal, size_t past,
                     size_t count) {
  const cpu::KvCache& cache = tokens.shape;
  const AttentionParams params{tokens.queries,
                               tokens.keys,
                               tokens.values,
                               narrow32(stride),
                               causal,
                               cache.data,
                               advanced(cache.data, tokens.sequences * cache.floats() / 2),
                               tokens.out,
                               narrow32(cache.heads),
                               narrow32(cache.headWidth),
                               narrow32(cache.paddedCapacity()),
                               narrow32(past),
                               narrow32(count),
                               tokens.scale};
  work.launch("attention_remember", {count, tokens.sequences}, kOpThreads, 0, params);
  work.launch("attention",
              {divideUp(count, kAttentionQueries), tokens.sequences * cache.heads,
               divideUp(cache.headWidth, kAttentionColumns)},
              kOpThreads, attentionSharedBytes(params.headWidth), params);
}

}  // namespace

void attend(Work& work, const cpu::KvCache& cache, size_t past, const float* qkv, size_t count, float scale,
            float* out) {
  if (count == 0) return;
  const size_t width = cache.heads * cache.headWidth;
  launchAttention(work, {1, cache, scale, qkv, advanced(qkv, width), advanced(qkv, 2 * width), out}, 3 * width, true,
                  past, count);
}

void attend(Work& work, const cpu::FullAttention& attention) {
  constexpr size_t kMaxGridHeight = 65535;
  cpu::KvCache cache = attention.shape;
  if (attention.sequences == 0 || cache.capacity == 0) return;
  const size_t width = cache.heads * cache.headWidth;
  const size_t atOnce = std::clamp<size_t>(kMaxGridHeight / cache.heads, 1, attention.sequences);
  cache.data = reinterpret_cast<float*>(work.scratch(atOnce * cache.floats() * sizeof(float)));
  for (size_t first = 0; first < attention.sequences; first += atOnce) {
    const size_t start = first * cache.capacity * width;
    launchAttention(
        work,
        {std::min(atOnce, attention.sequences - first), cache, attention.scale, advanced(attention.queries, start),
         advanced(attention.keys, start), advanced(attention.values, start), advanced(attention.out, start)},
        width, false, 0, cache.capacity);
  }
}

void attend(Work& work, const CodedAttention& attention) {
  const size_t heads = size_t{attention.sequences} * attention.heads;
  if (heads == 0 || attention.tokens == 0) return;
  CodedAttentionParams params{attention, nullptr, nullptr};
  params.words = reinterpret_cast<uint32_t*>(work.scratch(heads * params.wordsOfHead() * sizeof(uint32_t)));
  params.rows = reinterpret_cast<CodedRow*>(work.scratch(heads * params.rowsOfHead() * sizeof(CodedRow)));
  launchThreads(work, "attention_code", heads * params.rowsOfHead() * kWarp, params);
  work.launch("attention_coded", {heads * attention.tokens}, kOpThreads,
              (attention.tokens + params.tokenWords()) * sizeof(float), params);
}

void normalise(Work& work, const GroupNorm& norm) {
  if (norm.images > 0) work.launch("group_norm", {size_t{norm.images} * norm.groups}, kOpThreads, 0, norm);
}

void takeStep(Work& work, const SamplerStep& step) {
  launchThreads(work, "sampler_step", size_t{step.samples} * step.quadsPerSample(), step);
}

void rearrange(Work& work, const Rearrangement& view) { launchThreads(work, "rearrange_elements", view.count, view); }

void activate(Work& work, Activation activation, float* values, size_t count) {
  launchThreads(work, "activate_elements", divideUp(count, 8), ActivationParams{activation, values, narrow32(count)});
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
