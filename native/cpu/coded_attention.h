#pragma once

#include "core/coded_attention.h"
#include "cpu/context.h"

namespace dq::cpu {

void attend(const Context& context, const CodedAttention& attention);

}  // namespace dq::cpu
