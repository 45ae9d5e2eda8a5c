// Reads each operation's arguments, for any back end. A call is (out, the rest by name), as lib/ops makes it.
#pragma once

#include <napi.h>

#include <functional>

#include "ops/ops.h"

namespace dq::addon {

// Checks that an array has so many bytes, and gives its address. The name is for the error.
using UseArray = std::function<void*(Napi::Value array, size_t bytes, const char* name)>;

class OpArguments {
 public:
  OpArguments(const Napi::CallbackInfo& call, UseArray use, bool isOnGpu);

  bool isOnGpu() const { return isOnGpu_; }

  Napi::Value operator[](const char* name) const { return fields_.Get(name); }
  uint32_t count(const char* name) const;
  bool flag(const char* name) const { return fields_.Get(name).ToBoolean(); }
  DType dtype(const char* name) const;
  // Of an array that the CPU takes only as f32.
  DType typeOnGpu(const char* name) const;

  void* out(size_t elements, DType type = DType::F32) const { return use_(out_, elements * sizeOf(type), "out"); }
  void* array(const char* name, size_t elements, DType type) const;
  // Null if it is undefined.
  void* optionalArray(const char* name, size_t elements, DType type) const;
  float* floats(const char* name, size_t elements) const {
    return static_cast<float*>(array(name, elements, DType::F32));
  }
  float* optionalFloats(const char* name, size_t elements) const {
    return static_cast<float*>(optionalArray(name, elements, DType::F32));
  }

 private:
  Napi::Value out_;
  Napi::Object fields_;
  UseArray use_;
  bool isOnGpu_;
};

// For arrays in the host's memory.
OpArguments hostArguments(const Napi::CallbackInfo& call);

size_t checkElementCount(double count);

Attention readAttention(const OpArguments& arguments);
CodedAttention readCodedAttention(const OpArguments& arguments);
Elementwise readElementwise(const OpArguments& arguments);
GroupNorm readGroupNorm(const OpArguments& arguments);
Rearrangement readRearrangement(const OpArguments& arguments);
Rope readRope(const OpArguments& arguments);
RowNorm readRowNorm(const OpArguments& arguments);
SamplerStep readSamplerStep(const OpArguments& arguments);
TokenDraw readTokenDraw(const OpArguments& arguments);

// The table of operations. Calls define.operator()<read>(name) for each, with the names of KernelName in
// lib/core/native.ts.
template <class Define>
void forEachOp(const Define& define) {
  define.template operator()<readAttention>("attention");
  define.template operator()<readCodedAttention>("codedAttention");
  define.template operator()<readElementwise>("elementwise");
  define.template operator()<readGroupNorm>("groupNorm");
  define.template operator()<readRearrangement>("rearrange");
  define.template operator()<readRope>("rope");
  define.template operator()<readRowNorm>("rowNorm");
  define.template operator()<readSamplerStep>("samplerStep");
  define.template operator()<readTokenDraw>("tokenDraw");
}

}  // namespace dq::addon
