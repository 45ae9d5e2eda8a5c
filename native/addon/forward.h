// Running one input through one or more layers. The arguments are flat, since reading properties from
// native code would cost more than a small layer does.
#pragma once

#include <napi.h>

#include "cpu/kernels.h"

namespace dq::addon {

// Undefined gives an empty one.
cpu::Prologue prologueFrom(Napi::Value value, const Matrix& input);

Napi::Value forwardSync(const Napi::CallbackInfo& call);
Napi::Value forwardJob(const Napi::CallbackInfo& call);

// The same with no copies, for arrays that are out of users' reach.
Napi::Value privateForwardJob(const Napi::CallbackInfo& call);

}  // namespace dq::addon
