// Reading the arguments of a diffusion model's operations, for any back end. use(array, bytes, name) checks an
// array's size and gives its address.
#pragma once

#include <cstring>

#include "addon/ops.h"
#include "addon/values.h"
#include "ops/coded_attention.h"
#include "ops/group_norm.h"
#include "ops/rearrangement.h"
#include "ops/sampler_step.h"

namespace dq::addon {

inline size_t checkElementCount(double count) {
  if (count > INT32_MAX) fail(code::kLimitExceeded, "a batch is too large: a pass takes fewer than 2^31 elements");
  return static_cast<size_t>(count);
}

template <class Use>
float* floatsFrom(const Use& use, Napi::Value array, size_t count, const char* name) {
  return static_cast<float*>(use(array, count * sizeof(float), name));
}

// (out, queries, keys, values, shape, sequences, scale)
template <class Use>
cpu::FullAttention attentionFrom(const Napi::CallbackInfo& call, const Use& use) {
  const cpu::KvCache shape = cacheShapeFrom(call[4]);
  const size_t sequences = sizeFrom(call[5]);
  const auto tokens = [&](size_t index) {
    return floatsFrom(use, call[index], sequences * shape.capacity * shape.heads * shape.headWidth,
                      "attention's tokens");
  };
  return {sequences, shape, call[6].As<Napi::Number>(), tokens(1), tokens(2), tokens(3), tokens(0)};
}

// (out, source, its element count, extents, strides, the size of an element, the pitch or 0)
template <class Use>
Rearrangement rearrangementFrom(const Napi::CallbackInfo& call, const Use& use) {
  const size_t available = checkElementCount(call[2].As<Napi::Number>());
  const auto extents = call[3].As<Napi::Array>();
  const auto strides = call[4].As<Napi::Array>();
  const uint32_t axes = extents.Length();
  expectShape(axes <= Rearrangement::kAxes && strides.Length() == axes);
  Rearrangement view{};
  double count = 1;
  double last = 0;
  for (uint32_t axis = 0; axis < Rearrangement::kAxes; ++axis) {
    view.extents[axis] = axis < axes ? narrow32(sizeFrom(extents.Get(axes - 1 - axis))) : 1;
    view.strides[axis] = axis < axes ? narrow32(sizeFrom(strides.Get(axes - 1 - axis))) : 0;
    count *= view.extents[axis];
    last += (view.extents[axis] - 1.0) * view.strides[axis];
  }
  view.count = narrow32(checkElementCount(count));
  expectShape(count == 0 || last < static_cast<double>(available));
  view.narrow = sizeFrom(call[5]) == 2;
  view.pitch = narrow32(checkElementCount(static_cast<double>(std::max<size_t>(sizeFrom(call[6]), view.extents[0]))));
  const size_t reach = count == 0 ? 0 : checkElementCount((count / view.extents[0] - 1) * view.pitch + view.extents[0]);
  view.source = use(call[1], available * (view.narrow ? 2 : 4), "the source");
  view.out = use(call[0], reach * (view.narrow ? 2 : 4), "out");
  return view;
}

// The arguments of attentionFrom(), and then the bits and any grids.
template <class Use>
CodedAttention codedAttentionFrom(const Napi::CallbackInfo& call, const Use& use) {
  const cpu::FullAttention plain = attentionFrom(call, use);
  const cpu::KvCache& shape = plain.shape;
  const size_t bits = sizeFrom(call[7]);
  expectShape(bits >= 2 && bits <= 8);
  if (std::max(shape.capacity, shape.headWidth) > CodedAttention::kMaxDepth)
    fail(code::kLimitExceeded, "quantized attention takes at most ", CodedAttention::kMaxDepth,
         " tokens, and heads as wide");
  checkElementCount(3.0 *
                    static_cast<double>(plain.sequences * shape.heads * (shape.capacity + 3) * (shape.headWidth + 3)));
  const void* grids = call[8].IsUndefined()
                          ? nullptr
                          : use(call[8], plain.sequences * CodedAttention::kSites * sizeof(AffineGrid), "the grids");
  return {narrow32(plain.sequences),
          narrow32(shape.capacity),
          narrow32(shape.heads),
          narrow32(shape.headWidth),
          plain.scale,
          (1 << bits) - 1,
          static_cast<const AffineGrid*>(grids),
          {plain.queries, plain.keys, plain.values},
          plain.out};
}

// (out, the input, the rest by name)
template <class Use>
GroupNorm groupNormFrom(const Napi::CallbackInfo& call, const Use& use) {
  const auto fields = call[2].As<Napi::Object>();
  const auto word = [&](const char* name) { return narrow32(sizeFrom(fields.Get(name))); };
  GroupNorm norm{};
  norm.images = word("images");
  norm.pixels = word("pixels");
  norm.channels = word("channels");
  norm.groups = word("groups");
  expectShape(norm.pixels > 0 && norm.channels > 0 && norm.groups > 0 && norm.channels % norm.groups == 0);
  norm.epsilon = fields.Get("epsilon").As<Napi::Number>();
  norm.activation = static_cast<Activation>(word("activation"));
  const size_t count = checkElementCount(1.0 * norm.images * norm.pixels * norm.channels);
  const auto optional = [&](const char* name, size_t rows) -> const float* {
    return fields.Get(name).IsUndefined() ? nullptr : floatsFrom(use, fields.Get(name), rows * norm.channels, name);
  };
  norm.weight = optional("weight", 1);
  norm.bias = optional("bias", 1);
  norm.added = optional("added", norm.images);
  norm.scale = optional("scale", norm.images);
  norm.shift = optional("shift", norm.images);
  norm.input = floatsFrom(use, call[1], count, "the input");
  norm.out = floatsFrom(use, call[0], count, "out");
  return norm;
}

// (next, the rest by name)
template <class Use>
SamplerStep samplerStepFrom(const Napi::CallbackInfo& call, const Use& use) {
  const auto fields = call[1].As<Napi::Object>();
  const auto word = [&](const char* name) { return narrow32(sizeFrom(fields.Get(name))); };
  const auto optional = [&](const char* name, size_t bytes) -> void* {
    const Napi::Value array = fields.Get(name);
    return array.IsUndefined() ? nullptr : use(array, bytes, name);
  };
  SamplerStep step{};
  std::memcpy(&step.weights, bytesOf(fields.Get("weights"), sizeof step.weights, "the weights"), sizeof step.weights);
  step.samples = word("samples");
  step.elements = word("elements");
  const uint32_t channels = word("channels");
  expectShape(step.elements > 0 && channels > 0 && step.elements % channels == 0);
  step.channelElements = step.elements / channels;
  step.seed = word("seed");
  step.firstSample = word("firstSample");
  step.step = word("step");
  step.outputType = floatTypeFrom(fields.Get("outputType"));
  const size_t count = checkElementCount(1.0 * step.samples * step.elements);
  step.x = static_cast<float*>(optional("x", count * sizeof(float)));
  step.output = optional("output", count * sizeOf(step.outputType));
  step.unconditional = optional("unconditional", count * sizeOf(step.outputType));
  step.bias = static_cast<float*>(optional("bias", channels * sizeof(float)));
  step.history = static_cast<float*>(optional("history", count * sizeof(float)));
  step.clean = static_cast<float*>(optional("clean", count * sizeof(float)));
  step.failed = static_cast<uint32_t*>(optional("failed", sizeof(uint32_t)));
  step.next = floatsFrom(use, call[0], count, "the next state");
  return step;
}

}  // namespace dq::addon
