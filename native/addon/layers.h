// Making, reading and freeing layers.
#pragma once

#include <napi.h>

#include <memory>

#include "cpu/layer.h"

namespace dq::addon {

// Throws DQ_DISPOSED. A call that copies the pointer keeps the layer through a later dispose.
const std::shared_ptr<const cpu::Layer>& layerFrom(Napi::Value handle);

Napi::Value checkLayer(const Napi::CallbackInfo& call);
Napi::Value packJob(const Napi::CallbackInfo& call);
Napi::Value packFloatJob(const Napi::CallbackInfo& call);
Napi::Value withBranch(const Napi::CallbackInfo& call);
Napi::Value exportJob(const Napi::CallbackInfo& call);
Napi::Value dequantize(const Napi::CallbackInfo& call);
Napi::Value describeKernel(const Napi::CallbackInfo& call);
Napi::Value disposeLayer(const Napi::CallbackInfo& call);

}  // namespace dq::addon
