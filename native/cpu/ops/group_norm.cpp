#include "cpu/ops/group_norm.h"

#include <cmath>

#include "core/buffer.h"
#include "cpu/ops/ops.h"

namespace dq::cpu {
namespace {

// Pixels whose sums are in f32. The number is fixed, so that the thread count changes no bit.
constexpr size_t kSpan = 64;
constexpr size_t kTaskElements = 16384;

// Calls body(the span's number, its image, its first element, its pixels).
template <class Body>
void forEachSpan(const Context& context, const GroupNorm& norm, const Body& body) {
  const size_t spans = divideUp(norm.pixels, kSpan);
  context.forRanges(norm.images * spans, kTaskElements / (kSpan * norm.channels), [&](size_t begin, size_t end) {
    for (size_t span = begin; span < end; ++span) {
      const size_t first = span % spans * kSpan;
      body(span, narrow32(span / spans), (span / spans * norm.pixels + first) * norm.channels,
           std::min(kSpan, norm.pixels - first));
    }
  });
}

}  // namespace

GroupMoments measureGroups(const Context& context, const GroupNorm& norm) {
  const size_t channels = norm.channels;
  const size_t spans = divideUp(norm.pixels, kSpan);
  // For each span, its channels' means and then their sums of squares about those.
  std::vector<float> parts(norm.images * spans * 2 * channels);
  forEachSpan(context, norm, [&](size_t span, uint32_t, size_t start, size_t pixels) {
    float* __restrict means = &parts[span * 2 * channels];
    float* __restrict squares = means + channels;
    const float* const first = norm.input + start;
    for (const float* x = first; x < first + pixels * channels; x += channels) {
      for (size_t at = 0; at < channels; ++at) means[at] += x[at];
    }
    for (size_t at = 0; at < channels; ++at) means[at] /= static_cast<float>(pixels);
    for (const float* x = first; x < first + pixels * channels; x += channels) {
      for (size_t at = 0; at < channels; ++at) squares[at] += (x[at] - means[at]) * (x[at] - means[at]);
    }
    for (size_t at = 0; at < channels; ++at) {
      if (!roundingOfMeanMatters(means[at], double{squares[at]} / static_cast<double>(pixels))) continue;
      const auto sumOf = [&](const auto& term) {
        float sum = 0;
        for (size_t pixel = 0; pixel < pixels; ++pixel) sum += term(first[pixel * channels + at] - means[at]);
        return sum;
      };
      means[at] += sumOf([](float rest) { return rest; }) / static_cast<float>(pixels);
      squares[at] = sumOf([](float rest) { return rest * rest; });
    }
  });

  GroupMoments moments{std::vector<float>(norm.images * channels), std::vector<float>(norm.images * channels)};
  const uint32_t size = norm.channels / norm.groups;
  context.forRanges(size_t{norm.images} * norm.groups, kTaskElements / (spans * size), [&](size_t begin, size_t end) {
    for (size_t group = begin; group < end; ++group) {
      const uint32_t image = narrow32(group / norm.groups);
      const uint32_t first = narrow32(group % norm.groups * size);
      const auto meanOf = [&](const auto& term) {
        double sum = 0;
        for (size_t span = 0; span < spans; ++span) {
          const float* part = &parts[(image * spans + span) * 2 * channels];
          const auto pixels = static_cast<double>(std::min(kSpan, norm.pixels - span * kSpan));
          for (uint32_t at = first; at < first + size; ++at)
            sum += term(pixels, double{part[at]} + norm.addedTo(image, at), part[channels + at]);
        }
        return sum / norm.pixels / size;
      };
      const double mean = meanOf([](double pixels, double own, double) { return pixels * own; });
      const double variance = norm.epsilon + meanOf([=](double pixels, double own, double squares) {
                                return squares + pixels * (own - mean) * (own - mean);
                              });
      for (uint32_t at = first; at < first + size; ++at) {
        moments.centres[image * channels + at] = static_cast<float>(mean - norm.addedTo(image, at));
        moments.factors[image * channels + at] = variance == 0 ? 0 : static_cast<float>(1 / std::sqrt(variance));
      }
    }
  });
  return moments;
}

void run(const Context& context, const GroupNorm& norm) {
  const size_t channels = norm.channels;
  GroupMoments moments = measureGroups(context, norm);
  std::vector<float> offsets(moments.factors.size());
  for (uint32_t image = 0; image < norm.images; ++image) {
    for (uint32_t at = 0; at < channels; ++at) {
      moments.factors[image * channels + at] *= norm.gainOf(image, at);
      offsets[image * channels + at] = norm.offsetOf(image, at);
    }
  }
  forEachSpan(context, norm, [&](size_t, uint32_t image, size_t start, size_t pixels) {
    const float* centres = &moments.centres[image * channels];
    const float* factors = &moments.factors[image * channels];
    const float* own = &offsets[image * channels];
    for (size_t pixel = 0; pixel < pixels; ++pixel) {
      const float* x = norm.input + start + pixel * channels;
      float* y = norm.out + start + pixel * channels;
      for (size_t at = 0; at < channels; ++at) y[at] = (x[at] - centres[at]) * factors[at] + own[at];
    }
    if (norm.activation != Activation::None)
      context.kernels.ops.activateAll(norm.activation, norm.out + start, pixels * channels);
  });
}

}  // namespace dq::cpu
