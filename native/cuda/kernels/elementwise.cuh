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
  if (threadInGrid() < view.count) view.out[threadInGrid()] = view.source[view.sourceOf(threadInGrid())];
}

DQ_DEVICE void activateAll(const ActivationParams& params) {
  const Row row{reinterpret_cast<const uint8_t*>(params.values), DType::F32, params.count};
  Floats<8> values = row.read<8>(8 * threadInGrid());
  activate(params.activation, values);
  row.write(8 * threadInGrid(), values);
}

}  // namespace dq::cuda
