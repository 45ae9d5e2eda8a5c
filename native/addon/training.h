// The jobs of lib/core/native-train.ts.
#pragma once

#include <napi.h>

namespace dq::addon {

void defineTraining(Napi::Object exports);

}  // namespace dq::addon
