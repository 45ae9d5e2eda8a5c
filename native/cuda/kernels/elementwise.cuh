// The operations that need no tensor cores and little shared memory.
#pragma once

#include "cuda/kernels/activations.cuh"
#include "cuda/kernels/input.cuh"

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

// The functions that no epilogue has.
DQ_DEVICE float activateRarely(Activation activation, float x) {
  if (activation == Activation::Relu) return x < 0 ? 0 : x;
  const bool isTanh = activation == Activation::Tanh;
  const float decay = approximateExp2(-fabsf(x) * (isTanh ? 2 : kQuickGeluSlope) * kLog2E);
  const float tail = decay * approximateInverse(1 + decay);
  if (!isTanh) return timesDistribution(x, tail);
  return x < 0 ? 2 * tail - 1 : 1 - 2 * tail;
}

DQ_DEVICE void mapElements(const Elementwise& op) {
  const uint32_t threadsEach = (op.width + 7) / 8;
  const uint32_t row = threadInGrid() / threadsEach;
  const uint32_t first = 8 * (threadInGrid() % threadsEach);
  if (row >= op.rows) return;
  const auto rowOf = [&](const void* data, DType dtype, uint32_t stride) {
    const uint64_t start = uint64_t{row} * stride * (dtype == DType::F32 ? 4 : 2);
    return Row{static_cast<const uint8_t*>(data) + start, dtype, op.width};
  };
  Floats<8> values = rowOf(op.input, op.inputType, op.inputStride).read<8>(first);
  if (op.activation <= Activation::Silu) {
    activate(op.activation, values);
  } else {
    unroll<8>([&](uint32_t index) { values[index] = activateRarely(op.activation, values[index]); });
  }
  if (op.factor != nullptr) {
    const Floats<8> factors = rowOf(op.factor, op.factorType, op.factorStride).read<8>(first);
    unroll<8>([&](uint32_t index) { values[index] *= factors[index]; });
  }
  if (op.addend != nullptr) {
    const Floats<8> addends = rowOf(op.addend, DType::F32, op.width).read<8>(first);
    unroll<8>([&](uint32_t index) { values[index] += addends[index]; });
  }
  rowOf(op.out, op.outType, op.outStride).write(first, values);
}

// A thread for each pair.
DQ_DEVICE void turnPair(const Rope& op) {
  const uint32_t row = threadInGrid() / op.pairs;
  const uint32_t pair = threadInGrid() % op.pairs;
  if (row >= op.tokens * op.heads) return;
  const float* cosines = op.cosinesOf(row / op.heads);
  float* first = op.values + row * op.headWidth + (op.interleaved ? 2 * pair : pair);
  const float sine = cosines[op.pairs + pair];
  Rope::turn(first[0], first[op.interleaved ? 1 : op.pairs], cosines[pair], op.inverse ? -sine : sine);
}

// A warp for each row. It reads the row as a layer's prologue would, and so gets the CPU's bits.
DQ_DEVICE void normaliseRow(const RowNorm& op) {
  const uint32_t row = threadInGrid() / kWarp;
  if (row >= op.rows) return;
  const Row x = rowAt(reinterpret_cast<const uint8_t*>(op.input), DType::F32, row, op.width);
  const Row out = rowAt(reinterpret_cast<const uint8_t*>(op.out), DType::F32, row, op.width);
  const Row weight{static_cast<const uint8_t*>(op.weight), op.weightType, op.width};
  const Row bias{static_cast<const uint8_t*>(op.bias), op.biasType, op.width};
  InputParams input{};
  input.columns = op.width;
  input.norm = op.kind;
  input.epsilon = op.epsilon;
  const Centring centring = measureRow(input, x);
  // The row may be its own output, so no lane writes until all have measured it.
  __syncwarp();
  for (uint32_t channel = 4 * laneIndex(); channel < op.width; channel += 4 * kWarp) {
    const Quad values = x.read<4>(channel);
    const Quad gains = op.weight == nullptr ? Quad{1, 1, 1, 1} : weight.read<4>(channel);
    const Quad offsets = op.bias == nullptr ? Quad{} : bias.read<4>(channel);
    out.write(channel, mapQuad([&](uint32_t index) {
                return (values[index] * centring.toUnits - centring.mean - centring.rest) * centring.factor *
                           gains[index] +
                       offsets[index];
              }));
  }
}

}  // namespace dq::cuda
