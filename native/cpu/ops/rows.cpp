// The operations that take one token at a time.
#include "cpu/ops/ops.h"
#include "cpu/tokens.h"

namespace dq::cpu {
namespace {

constexpr size_t kTaskElements = 16384;

}  // namespace

void run(const Context& context, const Rope& op) {
  context.forRanges(op.tokens, kTaskElements / (size_t{op.heads} * op.headWidth), [&](size_t begin, size_t end) {
    for (size_t row = begin * op.heads; row < end * op.heads; ++row)
      op.turnHead(op.values + row * op.headWidth, narrow32(row / op.heads));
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
