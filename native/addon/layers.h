// Making, reading and freeing layers.
#pragma once

#include <napi.h>

#include <memory>

#include "addon/handles.h"
#include "cpu/layer.h"

namespace dq::addon {

inline const std::shared_ptr<const cpu::Layer>& layerFrom(Napi::Value handle) {
  return Handles<cpu::Layer>::from(handle);
}

Napi::Value checkLayer(const Napi::CallbackInfo& call);
Napi::Value packJob(const Napi::CallbackInfo& call);
Napi::Value packFloatJob(const Napi::CallbackInfo& call);
Napi::Value withBranch(const Napi::CallbackInfo& call);
Napi::Value exportJob(const Napi::CallbackInfo& call);
// (ggml's name of the type, blocks, codes, scales, offsets)
Napi::Value readGgmlJob(const Napi::CallbackInfo& call);
Napi::Value dequantize(const Napi::CallbackInfo& call);
Napi::Value describeKernel(const Napi::CallbackInfo& call);

}  // namespace dq::addon
