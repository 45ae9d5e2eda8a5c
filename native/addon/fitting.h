// The offline loops. Their arrays must be out of users' reach, since they are read in place on another thread.
#pragma once

#include <napi.h>

namespace dq::addon {

Napi::Value checkFiniteJob(const Napi::CallbackInfo& call);
Napi::Value measureColumnsJob(const Napi::CallbackInfo& call);
Napi::Value gramJob(const Napi::CallbackInfo& call);
Napi::Value driftJob(const Napi::CallbackInfo& call);
Napi::Value retargetJob(const Napi::CallbackInfo& call);
Napi::Value transformJob(const Napi::CallbackInfo& call);
Napi::Value lowRankJob(const Napi::CallbackInfo& call);
Napi::Value fitScalarJob(const Napi::CallbackInfo& call);
Napi::Value outputDistanceJob(const Napi::CallbackInfo& call);
Napi::Value weightDistanceJob(const Napi::CallbackInfo& call);
Napi::Value haarJob(const Napi::CallbackInfo& call);
Napi::Value productJob(const Napi::CallbackInfo& call);

}  // namespace dq::addon
