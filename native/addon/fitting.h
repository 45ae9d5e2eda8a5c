// The offline loops that methods call.
#pragma once

#include <napi.h>

namespace dq::addon {

Napi::Value fitScalarJob(const Napi::CallbackInfo& call);
Napi::Value haarJob(const Napi::CallbackInfo& call);
Napi::Value multiplyDense(const Napi::CallbackInfo& call);

}  // namespace dq::addon
