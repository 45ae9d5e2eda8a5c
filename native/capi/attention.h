#pragma once

#include "capi/runtime.h"

namespace dq::capi {

void runAttention(const Runtime& runtime, const dq_tensor* queries, const dq_tensor* keys, const dq_tensor* values,
                  const dq_tensor* out, const dq_attention_options& options, const dq_launch* launch);

}  // namespace dq::capi
