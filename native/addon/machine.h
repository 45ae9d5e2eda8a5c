// What the machine is and how fast it can go.
#pragma once

#include <napi.h>

namespace dq::addon {

Napi::Value cpuInfo(const Napi::CallbackInfo& call);
Napi::Value selectIsa(const Napi::CallbackInfo& call);
Napi::Value measureLimits(const Napi::CallbackInfo& call);
Napi::Value adviseHugePages(const Napi::CallbackInfo& call);

}  // namespace dq::addon
