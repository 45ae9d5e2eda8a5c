// The passes of a diffusion model and its sampler that no layer holds.
#pragma once

#include "cuda/kernels/epilogue.cuh"

namespace dq::cuda {

DQ_DEVICE uint32_t threadInGrid() { return blockIdx.x * kOpThreads + threadIdx.x; }

DQ_DEVICE void takeStep(const SamplerStep& step) {
  const uint32_t sample = threadInGrid() / step.quadsPerSample();
  if (sample >= step.samples) return;
  const bool finite =
      stepQuad(step, sample, threadInGrid() % step.quadsPerSample(), [&](const void* array, uint64_t index) {
        if (step.outputType == DType::F32) return static_cast<const float*>(array)[index];
        return widen(step.outputType, Words<1>{static_cast<const uint16_t*>(array)[index]})[0];
      });
  if (!finite && step.failed != nullptr) *step.failed = 1;
}

DQ_DEVICE void rearrange(const Rearrangement& view) {
  if (threadInGrid() >= view.count) return;
  const uint32_t to = view.placeOf(threadInGrid());
  const uint32_t from = view.sourceOf(threadInGrid());
  if (view.narrow) {
    static_cast<uint16_t*>(view.out)[to] = static_cast<const uint16_t*>(view.source)[from];
  } else {
    static_cast<uint32_t*>(view.out)[to] = static_cast<const uint32_t*>(view.source)[from];
  }
}

// A block for each group of each image.
DQ_DEVICE void normaliseGroup(const GroupNorm& norm) {
  __shared__ float slots[2][kOpThreads / kWarp];
  const uint32_t image = blockIdx.x / norm.groups;
  const uint32_t size = norm.channels / norm.groups;
  const auto forEachElement = [&](const auto& body) {
    for (uint32_t index = threadIdx.x; index < norm.pixels * size; index += kOpThreads) {
      const uint32_t channel = blockIdx.x % norm.groups * size + index % size;
      const uint32_t at = (image * norm.pixels + index / size) * norm.channels + channel;
      body(at, channel, norm.input[at] + norm.addedTo(image, channel));
    }
  };
  const auto meanOf = [&](float* own, const auto& term) {
    float sum = 0;
    forEachElement([&](uint32_t, uint32_t, float value) { sum += term(value); });
    return acrossBlock<kOpThreads>(sum, own, [](float a, float b) { return a + b; }) /
           static_cast<float>(norm.pixels * size);
  };
  const float mean = meanOf(slots[0], [](float value) { return value; });
  const float variance = meanOf(slots[1], [&](float value) { return (value - mean) * (value - mean); });
  const float factor = variance + norm.epsilon == 0 ? 0 : 1 / sqrtf(variance + norm.epsilon);
  forEachElement([&](uint32_t at, uint32_t channel, float value) {
    Floats<1> result{(value - mean) * (factor * norm.gainOf(image, channel)) + norm.offsetOf(image, channel)};
    activate(norm.activation, result);
    norm.out[at] = result[0];
  });
}

DQ_DEVICE void activateAll(const ActivationParams& params) {
  const Row row{reinterpret_cast<const uint8_t*>(params.values), DType::F32, params.count};
  Floats<8> values = row.read<8>(8 * threadInGrid());
  activate(params.activation, values);
  row.write(8 * threadInGrid(), values);
}

}  // namespace dq::cuda
