#include "fit/sweep.h"

namespace dq::fit {
namespace {

// Positions that take the errors of all later blocks in one product.
constexpr size_t kBlock = 64;

}  // namespace

void sweep(const cpu::Context& context, const ErrorFeedback* feedback, size_t width, size_t run, const float* errors,
           size_t stride, const RunCoder& code) {
  std::vector<float> pulls(kBlock * stride);
  for (size_t end = width, begin = 0; end > 0; end = begin) {
    context.control.throwIfCancelled();
    begin = (end - 1) / kBlock * kBlock;
    std::ranges::fill(pulls, 0.0f);
    if (feedback != nullptr && end < width) {
      cpu::multiplyDense(context, {end - begin, stride, width - end, feedback->shares().from(begin, end),
                                   cpu::strided(errors + end * stride, stride), pulls.data(), stride});
    }
    for (size_t stop = end, first = 0; stop > begin; stop = first) {
      first = (stop - 1) / run * run;
      float* own = &pulls[(first - begin) * stride];
      if (feedback != nullptr) {
        context.kernels.ops.multiplyBlock({stop - first, stride, end - stop, feedback->sharesOf(first) + stop,
                                           feedback->shares().rowStride, 1, DType::F32, errors + stop * stride, stride,
                                           own, stride, true});
      }
      code(first, stop - first, own);
    }
  }
}

void solve(const cpu::Context& context, const ErrorFeedback& feedback, float* lines, size_t stride) {
  const size_t width = feedback.width();
  for (size_t begin = 0; begin < width; begin += kBlock) {
    const size_t end = std::min(begin + kBlock, width);
    float* block = lines + begin * stride;
    cpu::multiplyDense(context, {end - begin, stride, begin, feedback.shares().from(0, begin).transposed(),
                                 cpu::strided(lines, stride), block, stride, 1, cpu::strided(block, stride), -1});
    for (size_t earlier = begin; earlier < end; ++earlier) {
      for (size_t position = earlier + 1; position < end; ++position) {
        const float share = feedback.sharesOf(earlier)[position];
        for (size_t row = 0; row < stride; ++row)
          lines[position * stride + row] -= share * lines[earlier * stride + row];
      }
    }
  }
  sweep(context, &feedback, width, 1, lines, stride, [&](size_t position, size_t, const float* pulls) {
    const float pivot = feedback.pivot(position);
    for (size_t row = 0; row < stride; ++row)
      lines[position * stride + row] = lines[position * stride + row] / pivot - pulls[row];
  });
}

}  // namespace dq::fit
