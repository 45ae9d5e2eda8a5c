// What a model needs besides its layers. The arrays must be out of users' reach.
#pragma once

#include <napi.h>

#include "cpu/ops/attention.h"

namespace dq::addon {

// With no data.
cpu::KvCache cacheShapeFrom(Napi::Value value);

Napi::Value prologueJob(const Napi::CallbackInfo& call);
Napi::Value cacheFloats(const Napi::CallbackInfo& call);
Napi::Value attendJob(const Napi::CallbackInfo& call);
Napi::Value logProbabilitiesJob(const Napi::CallbackInfo& call);
Napi::Value attendFullyJob(const Napi::CallbackInfo& call);
Napi::Value attendCodedJob(const Napi::CallbackInfo& call);
Napi::Value groupNormJob(const Napi::CallbackInfo& call);
Napi::Value rearrangeJob(const Napi::CallbackInfo& call);
Napi::Value activateJob(const Napi::CallbackInfo& call);
Napi::Value samplerStepJob(const Napi::CallbackInfo& call);
Napi::Value measureTokensJob(const Napi::CallbackInfo& call);

}  // namespace dq::addon
