// The operations that take one token at a time.
#include "cpu/ops/ops.h"
#include "cpu/tokens.h"

namespace dq::cpu {
namespace {

constexpr size_t kTaskElements = 16384;

// With a constant step, the compiler vectorizes both layouts.
template <size_t Step>
void turnPairs(float* __restrict first, float* __restrict second, const float* cosines, size_t pairs, float direction) {
  for (size_t pair = 0; pair < pairs; ++pair)
    Rope::turn(first[Step * pair], second[Step * pair], cosines[pair], direction * cosines[pairs + pair]);
}

}  // namespace

void run(const Context& context, const Rope& op) {
  const float direction = op.inverse ? -1.0f : 1.0f;
  context.forRanges(op.tokens, kTaskElements / (size_t{op.heads} * op.headWidth), [&](size_t begin, size_t end) {
    for (size_t row = begin * op.heads; row < end * op.heads; ++row) {
      float* head = op.values + row * op.headWidth;
      const float* cosines = op.cosinesOf(narrow32(row / op.heads));
      if (op.interleaved) {
        turnPairs<2>(head, head + 1, cosines, op.pairs, direction);
      } else {
        turnPairs<1>(head, head + op.pairs, cosines, op.pairs, direction);
      }
    }
  });
}

void run(const Context& context, const RowNorm& op) {
  if (op.rows == 0) return;
  Prologue prologue;
  prologue.norm = op.kind;
  prologue.epsilon = op.epsilon;
  prologue.weight = {{op.weightType, op.weight, 1, op.width}, op.rows};
  prologue.bias = {{op.biasType, op.bias, 1, op.width}, op.rows};
  applyPrologue(context, prologue, {DType::F32, op.input, op.rows, op.width}, op.out);
}

}  // namespace dq::cpu
