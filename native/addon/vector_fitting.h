// The methods that code vectors. Each takes an unfitted description, the weight, its settings, and the tensors to
// fill, by their roles. As in fitting.h, the arrays must be out of users' reach.
#pragma once

#include <napi.h>

namespace dq::addon {

Napi::Value fitAdditiveJob(const Napi::CallbackInfo& call);
Napi::Value fitColumnsJob(const Napi::CallbackInfo& call);
Napi::Value fitLatticesJob(const Napi::CallbackInfo& call);

}  // namespace dq::addon
