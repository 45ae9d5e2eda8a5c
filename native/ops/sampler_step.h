// One step of any sampler, with any correction, in one pass. On a GPU, the addresses are the device's.
#pragma once

#include "core/numbers.h"
#include "ops/noise.h"

namespace dq {

// With z normal and u uniform between -1 and 1:
//   e     = gain * (unconditional + guidance * (output - unconditional)) + bias[channel] + dither * u
//   clean = cleanBySample * x + cleanByOutput * e, clipped to within `clip` of zero
//   next  = bySample * x + byOutput * e + byClean * clean + byHistory * history + noise * z
// The order is shared with lib/ops/sampler-step.ts.
struct StepWeights {
  float guidance;
  float gain;
  float dither;
  float cleanBySample;
  float cleanByOutput;
  float clip;
  float bySample;
  float byOutput;
  float byClean;
  float byHistory;
  float noise;
};

// Arrays are [samples][elements]. All but `next` are optional.
struct SamplerStep {
  StepWeights weights;
  uint32_t samples;
  uint32_t elements;
  uint32_t channelElements;
  uint32_t seed;
  uint32_t firstSample;
  uint32_t step;
  const float* x;
  const void* output;
  const void* unconditional;
  DType outputType;
  const float* bias;
  const float* history;
  float* clean;
  float* next;
  uint32_t* failed;  // set to 1 if the output is not finite

  constexpr uint32_t quadsPerSample() const { return (elements + 3) / 4; }
};

// Four elements of one sample. readOutput(array, index) widens an element. False if one is not finite.
template <class ReadOutput>
DQ_EVERYWHERE bool stepQuad(const SamplerStep& step, uint32_t sample, uint32_t quad, const ReadOutput& readOutput) {
  const StepWeights& weights = step.weights;
  const auto draw = [&](uint32_t stream) {
    return philox({quad, step.firstSample + sample, step.step, stream}, step.seed);
  };
  const Four<float> normals = weights.noise == 0 ? Four<float>{} : toNormals(draw(0));
  const Four<uint32_t> uniforms = weights.dither == 0 ? Four<uint32_t>{} : draw(1);
  bool finite = true;
  const auto update = [&](uint32_t lane) {
    const uint32_t element = 4 * quad + lane;
    if (element >= step.elements) return;
    const uint64_t index = uint64_t{sample} * step.elements + element;
    float output = step.output == nullptr ? 0 : readOutput(step.output, index);
    if (step.unconditional != nullptr) {
      const float unconditional = readOutput(step.unconditional, index);
      output = unconditional + weights.guidance * (output - unconditional);
    }
    finite &= (std::bit_cast<uint32_t>(output) & kInfinityBits) != kInfinityBits;
    output = weights.gain * output + weights.dither * (2 * toFraction(uniforms.at[lane]) - 1);
    if (step.bias != nullptr) output += step.bias[element / step.channelElements];
    const float x = step.x == nullptr ? 0 : step.x[index];
    float clean = weights.cleanBySample * x + weights.cleanByOutput * output;
    clean = clean > weights.clip ? weights.clip : clean < -weights.clip ? -weights.clip : clean;
    float next = weights.bySample * x + weights.byOutput * output + weights.byClean * clean;
    if (step.history != nullptr) next += weights.byHistory * step.history[index];
    if (step.clean != nullptr) step.clean[index] = clean;
    step.next[index] = next + weights.noise * normals.at[lane];
  };
  update(0), update(1), update(2), update(3);
  return finite;
}

}  // namespace dq
