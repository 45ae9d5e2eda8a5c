// What a model needs besides its layers' products, on the CPU. The arrays must be out of users' reach.
#pragma once

#include <napi.h>

namespace dq::addon {

void defineOps(Napi::Object exports);

}  // namespace dq::addon
