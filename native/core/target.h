// Where one layer of a forward call writes.
#pragma once

#include <span>

#include "core/call.h"

namespace dq {

struct Target {
  Output output;
  Matrix out;
};

inline Target targetAt(const Matrix& out) {
  Target target{{}, out};
  target.output.outType = out.dtype;
  target.output.out = const_cast<void*>(out.data);
  return target;
}

bool overlap(const Matrix& a, const Matrix& b);

// An output may share memory with the input, which is read first, or be its own residual.
void refuseOverlaps(std::span<const Target> targets);

}  // namespace dq
