// Running one input through one or more layers. The arguments are flat, since reading properties from
// native code would cost more than a small layer does.
#pragma once

#include <napi.h>

namespace dq::addon {

Napi::Value forwardSync(const Napi::CallbackInfo& call);
Napi::Value forwardJob(const Napi::CallbackInfo& call);

}  // namespace dq::addon
