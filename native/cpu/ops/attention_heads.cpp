#include "cpu/ops/attention_heads.h"

#include <cstring>
#include <span>

#include "core/buffer.h"
#include "ops/head_basis.h"

namespace dq::cpu {
namespace {

HeadSource sourceOf(const Attention& attention, TokenRows rows, const HeadNorm& norm, const Rope& rope) {
  HeadSource source{rows, attention.headWidth, {}, rope};
  if (norm.weight == nullptr) return source;
  source.norm.norm = Norm::Rms;
  source.norm.epsilon = norm.epsilon;
  source.norm.weight = {{norm.weightType, norm.weight, 1, attention.headWidth}, 1};
  source.leadingNorm = source.norm;
  source.leadingNorm.weight.data = norm.leadingWeight;
  source.leadingNorm.weight.dtype = norm.leadingType;
  source.leadingTokens = norm.leadingTokens;
  return source;
}

float medianOf(std::span<const float> values, float* scratch) {
  float* end = std::ranges::copy(values, scratch).out;
  std::nth_element(scratch, scratch + values.size() / 2, end);
  return scratch[values.size() / 2];
}

// A few finite tokens of one operand.
class Sample {
 public:
  Sample(const Kernels& kernels, const HeadSource& source)
      : kernels_(kernels),
        source_(source),
        stride_(headFloats(source.width)),
        rows_(threadScratch<Sample>((basis::kMostSamples + 1) * stride_)) {}

  size_t count() const { return count_; }

  void add(size_t token, size_t head) {
    sizes_[count_] = kernels_.attention.readHead(source_, token, head, rows_ + count_ * stride_);
    if (std::isfinite(sizes_[count_])) ++count_;
  }

  // Writes the mean if there is a `centre`, and how many times the usual spread about it each channel has.
  void measure(float* centre, float* excess) const {
    const size_t width = source_.width;
    float* scratch = rows_ + basis::kMostSamples * stride_;
    const float limit = count_ == 0 ? 0 : basis::kStray * medianOf({sizes_, count_}, scratch);
    const auto kept =
        static_cast<float>(std::count_if(sizes_, sizes_ + count_, [=](float size) { return size <= limit; }));
    const auto average = [&](float* mean, const auto& term) {
      std::fill_n(mean, width, 0.0f);
      for (size_t row = 0; row < count_; ++row) {
        const float* values = rows_ + row * stride_;
        if (sizes_[row] > limit) continue;
        for (size_t channel = 0; channel < width; ++channel)
          mean[channel] += term(values[channel], channel) * (1 / kept);
      }
    };
    if (centre == nullptr) {
      average(excess, [](float value, size_t) { return std::abs(value); });
    } else {
      average(centre, [](float value, size_t) { return value; });
      average(excess, [=](float value, size_t channel) { return std::abs(value - centre[channel]); });
    }
    const float median = medianOf({excess, width}, scratch);
    for (size_t channel = 0; channel < width; ++channel)
      excess[channel] = basis::excessOf(excess[channel], median, narrow32(count_));
  }

 private:
  const Kernels& kernels_;
  const HeadSource& source_;
  size_t stride_;
  float* rows_;
  float sizes_[basis::kMostSamples];
  size_t count_ = 0;
};

// Takes the first finite token that `wanted` accepts from each of `runs` equal runs, and the heads in turn.
template <class Wanted>
void addRuns(Sample& sample, size_t first, size_t tokens, size_t runs, size_t head, size_t heads,
             const Wanted& wanted) {
  for (size_t run = 0; run < runs; ++run) {
    const size_t before = sample.count();
    for (size_t token = run * tokens / runs; token < (run + 1) * tokens / runs && sample.count() == before; ++token) {
      if (wanted(token)) sample.add(first + token, head + run % heads);
    }
  }
}

}  // namespace

const AttentionKernels& formatFor(const Kernels& kernels, const Attention& attention) {
  if (attention.bits == 8) return kernels.attention.int8;
  if (attention.bits == 16) return kernels.attention.f16;
  return attention.holdsBf16 && attention.cache == nullptr && kernels.bf16Dots ? kernels.attention.bf16
                                                                               : kernels.attention.f32;
}

Heads::Heads(const Kernels& kernels, const Attention& attention)
    : kernels_(kernels),
      attention_(attention),
      format_(formatFor(kernels, attention)),
      shape_(attention.kvShape()),
      queries_(sourceOf(attention, attention.queries, attention.queryNorm, attention.rope)),
      keys_(sourceOf(attention, attention.keys, attention.keyNorm, attention.rope)),
      values_(sourceOf(attention, attention.values, {}, {})) {
  shape_.bits = narrow32(8 * format_.cacheBytes);
}

void Heads::chooseBasis(size_t index, const HeadBasis& basis) const {
  const Attention& op = attention_;
  const uint32_t sequence = narrow32(index / op.kvHeads);
  const size_t kvHead = index % op.kvHeads;
  const uint32_t head = narrow32(kvHead * (op.heads / op.kvHeads));
  const size_t runs = basis::samplesOf(op.keyCount, op.causal);
  // Padding may hold anything.
  const auto isVisible = [&](size_t key) {
    return op.queryCount == 0 || op.maskAt(sequence, head, op.queryCount - 1, narrow32(key)) > Attention::kPaddingMask;
  };
  const auto sampleOf = [&](const HeadSource& source) {
    Sample sample(kernels_, source);
    const size_t first = size_t{sequence} * op.keyCount;
    addRuns(sample, first, op.keyCount, runs, kvHead, 1, isVisible);
    if (sample.count() == 0) addRuns(sample, first, op.keyCount, runs, kvHead, 1, [](size_t) { return true; });
    return sample;
  };

  std::fill(basis[HeadBasis::kKeyCentre], basis[HeadBasis::kQueryFactors], 0.0f);
  std::fill(basis[HeadBasis::kQueryFactors], basis[HeadBasis::kParts], 1.0f);
  float* ofQueries = basis[HeadBasis::kQueryFactors];
  float* ofKeys = basis[HeadBasis::kKeyFactors];
  float* ofValues = basis[HeadBasis::kValueFactors];
  sampleOf(keys_).measure(basis[HeadBasis::kKeyCentre], ofKeys);
  if (shape_.bits != 8) return;
  const Sample values = sampleOf(values_);
  values.measure(values.count() < basis::kFewSamples ? nullptr : basis[HeadBasis::kValueCentre], ofValues);
  Sample queries(kernels_, queries_);
  if (!op.causal)
    addRuns(queries, size_t{sequence} * op.queryCount, op.queryCount, runs, head, op.heads / op.kvHeads,
            [](size_t) { return true; });
  queries.measure(nullptr, ofQueries);

  const size_t size = std::bit_floor(basis.padded);
  const float unit = 1 / std::sqrt(static_cast<float>(size));
  for (uint32_t channel = 0; channel < basis.padded; ++channel) {
    const float sign = basis::signOf(channel) * (channel < size ? unit : 1);
    const basis::ChannelFactors factors =
        basis::factorsOf(sign, ofQueries[channel], ofKeys[channel], ofValues[channel]);
    ofQueries[channel] = factors.query;
    ofKeys[channel] = factors.key;
    ofValues[channel] = factors.value;
    basis[HeadBasis::kOutputFactors][channel] = factors.output;
    basis[HeadBasis::kSecondSigns][channel] = basis::signOf(narrow32(basis.padded) + channel) * unit;
  }
}

void Heads::append(size_t index, size_t past, size_t tile, const HeadCache& cache) const {
  const size_t first = index / attention_.kvHeads * attention_.keyCount;
  const size_t kvHead = index % attention_.kvHeads;
  const size_t begin = std::max(past, tile * kTileKeys);
  const size_t end = std::min(past + attention_.keyCount, (tile + 1) * kTileKeys);
  // The kernels multiply unused slots too, where leftovers could be NaN or slow denormals.
  if (begin % kTileKeys == 0 && end % kTileKeys != 0) std::memset(cache.tile(tile), 0, cache.tileBytes());
  float* key = threadScratch<Heads>(2 * headFloats(shape_.headWidth));
  float* value = key + headFloats(shape_.headWidth);
  for (size_t position = begin; position < end; ++position) {
    kernels_.attention.readHead(keys_, first + position - past, kvHead, key);
    kernels_.attention.readHead(values_, first + position - past, kvHead, value);
    format_.codeToken(cache.basis, key, value, cache.tile(tile), position % kTileKeys);
  }
}

float Heads::codeQuery(size_t sequence, size_t query, size_t head, const HeadBasis& basis, uint8_t* codes) const {
  float* values = threadScratch<Heads>(headFloats(shape_.headWidth));
  kernels_.attention.readHead(queries_, sequence * attention_.queryCount + query, head, values);
  return format_.codeQuery(basis, values, codes);
}

}  // namespace dq::cpu
