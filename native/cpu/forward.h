#pragma once

#include "core/target.h"
#include "cpu/layer.h"

namespace dq::cpu {

// Codes the input once and runs each layer on it. They must share their tokens. A large convolution goes in bands.
void forward(const Context& context, std::span<const Layer* const> layers, const Matrix& input,
             const Prologue& prologue, std::span<const Target> targets);

// A large copy is mostly page faults, which threads take side by side.
void* copyBytes(ThreadPool& pool, void* to, const void* from, size_t bytes);

}  // namespace dq::cpu
