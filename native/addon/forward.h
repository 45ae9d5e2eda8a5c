// Running one input through one or more layers on the CPU.
#pragma once

#include <napi.h>

namespace dq::addon {

Napi::Value forwardSync(const Napi::CallbackInfo& call);
Napi::Value forwardJob(const Napi::CallbackInfo& call);

// The same with no copies, for arrays that are out of users' reach.
Napi::Value privateForwardJob(const Napi::CallbackInfo& call);

}  // namespace dq::addon
