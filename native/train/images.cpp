#include "train/images.h"

#include <numeric>

#include "cpu/ops/group_norm.h"

namespace dq::train {

void groupNormBackward(const cpu::Context& context, const GroupNorm& norm, const float* gradient) {
  const cpu::GroupMoments moments = cpu::measureGroups(context, norm);
  const size_t channels = norm.channels;
  const size_t size = channels / norm.groups;
  context.forRanges(norm.images, 1, [&](size_t image, size_t) {
    const float* centres = &moments.centres[image * channels];
    const float* factors = &moments.factors[image * channels];
    std::vector<float> sums(2 * channels);
    float* __restrict drifts = sums.data();
    float* __restrict alongs = drifts + channels;
    const size_t first = image * norm.pixels * channels;
    const size_t end = first + norm.pixels * channels;
    for (size_t start = first; start < end; start += channels) {
      for (size_t at = 0; at < channels; ++at) {
        drifts[at] += gradient[start + at];
        alongs[at] += gradient[start + at] * (norm.input[start + at] - centres[at]) * factors[at];
      }
    }
    for (float* group = drifts; group < drifts + 2 * channels; group += size)
      std::fill_n(
          group, size,
          static_cast<float>(std::accumulate(group, group + size, 0.0) / norm.pixels / static_cast<double>(size)));
    for (size_t start = first; start < end; start += channels) {
      float* __restrict out = norm.out + start;
      for (size_t at = 0; at < channels; ++at)
        out[at] += factors[at] * (gradient[start + at] - drifts[at] -
                                  (norm.input[start + at] - centres[at]) * factors[at] * alongs[at]);
    }
  });
}

void scatterPatches(const cpu::Context& context, const Patches& patches, size_t images, const float* gradient,
                    float* pixels) {
  const size_t each = size_t{patches.y.outputs} * patches.x.outputs;
  const size_t channels = patches.channels;
  context.forRanges(images, 1, [&](size_t image, size_t) {
    for (size_t token = image * each; token < (image + 1) * each; ++token) {
      for (uint32_t tap = 0; tap < patches.taps(); ++tap) {
        const uint32_t pixel = patches.pixelOf(narrow32(token), tap);
        if (pixel == Patches::kPadding) continue;
        float* to = pixels + pixel * channels;
        std::transform(to, to + channels, gradient + (token * patches.taps() + tap) * channels, to, std::plus());
      }
    }
  });
}

}  // namespace dq::train
