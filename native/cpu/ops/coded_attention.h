#pragma once

#include "cpu/context.h"
#include "ops/coded_attention.h"

namespace dq::cpu {

void attend(const Context& context, const CodedAttention& attention);

}  // namespace dq::cpu
