#pragma once

#include "core/workers.h"
#include "cpu/kernels.h"

namespace dq::cpu {

// What one call runs with.
struct Context : Workers {
  Context(const Kernels& table, ThreadPool& threads, Control& cancellation)
      : Workers{threads, cancellation}, kernels(table) {}

  const Kernels& kernels;
};

}  // namespace dq::cpu
