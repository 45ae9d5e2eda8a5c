#include <cmath>

#include "core/buffer.h"
#include "cpu/ops/ops.h"

namespace dq::cpu {

void logProbabilities(const Context& context, const float* logits, size_t count, size_t classes,
                      const uint32_t* targets, double* out) {
  const size_t padded = roundUp(classes, kWidthMultiple);
  context.forRanges(count, 4, [&](size_t begin, size_t end) {
    float* scratch = threadScratch<Exponentials>(padded);
    for (size_t index = begin; index < end; ++index) {
      const float* row = logits + index * classes;
      std::copy_n(row, classes, scratch);
      const Exponentials exponentials = context.kernels.ops.exponentiate(scratch, classes, padded, 1);
      out[index] = double{row[targets[index]]} - exponentials.largest - std::log(double{exponentials.sum});
    }
  });
}

}  // namespace dq::cpu
