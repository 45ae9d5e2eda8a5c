#include "core/target.h"

#include "core/error.h"

namespace dq {

bool overlap(const Matrix& a, const Matrix& b) {
  const auto startA = reinterpret_cast<uintptr_t>(a.data);
  const auto startB = reinterpret_cast<uintptr_t>(b.data);
  return std::max(startA, startB) < std::min(startA + a.bytes(), startB + b.bytes());
}

void refuseOverlaps(std::span<const Target> targets) {
  for (const Target& writer : targets) {
    for (const Target& other : targets) {
      const Matrix& residual = other.output.residual;
      const bool same = &writer == &other;
      const bool inPlace = same && residual.data == writer.out.data && residual.dtype == writer.out.dtype;
      if (overlap(writer.out, other.output.gate)) fail(code::kInvalidArgument, "out overlaps a gate");
      if (!same && overlap(writer.out, other.out)) fail(code::kInvalidArgument, "two outputs overlap");
      if (!inPlace && overlap(writer.out, residual))
        fail(code::kInvalidArgument, "out overlaps a residual without being the same tensor");
    }
  }
}

}  // namespace dq
