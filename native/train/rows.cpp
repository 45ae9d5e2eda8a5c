#include "train/rows.h"

#include <cmath>

#include "core/buffer.h"
#include "cpu/dense.h"
#include "train/sums.h"

namespace dq::train {
namespace {

const float* floatRow(const Matrix& matrix, size_t row) { return static_cast<const float*>(matrix.row(row)); }

template <class Body>
void forRows(const cpu::Context& context, const Matrix& matrix, const Body& body) {
  context.forRanges(matrix.rows, kTaskElements / matrix.columns, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) body(row, row * matrix.columns);
  });
}

template <class Term>
double sumOverRows(const cpu::Context& context, const Matrix& matrix, const Term& term) {
  return sumOfRanges(context, matrix.rows, kTaskElements / matrix.columns, [&](size_t begin, size_t end) {
    double sum = 0;
    for (size_t row = begin; row < end; ++row) sum += term(row * matrix.columns);
    return sum;
  });
}

}  // namespace

void combineRows(const cpu::Context& context, const Matrix& values, const RepeatedRows& factor, float offset,
                 const RepeatedRows& base, float* out) {
  forRows(context, values, [&](size_t row, size_t start) {
    const size_t count = values.columns;
    const float* from = floatRow(values, row);
    if (values.dtype != DType::F32) {
      float* widened = threadScratch<RepeatedRows>(count);
      cpu::copyAsFloats(cpu::strided(values).from(row, 0), 1, count, widened, 0);
      from = widened;
    }
    const auto* factors = static_cast<const float*>(factor.rowFor(row));
    const auto* bases = static_cast<const float*>(base.rowFor(row));
    const auto fill = [count, to = out + start](const auto& valueAt) {
      for (size_t at = 0; at < count; ++at) to[at] = valueAt(at);
    };
    if (factors != nullptr && bases != nullptr)
      return fill([=](size_t at) { return bases[at] + from[at] * (offset + factors[at]); });
    if (factors != nullptr) return fill([=](size_t at) { return from[at] * (offset + factors[at]); });
    if (bases != nullptr) return fill([=](size_t at) { return bases[at] + from[at] * offset; });
    fill([=](size_t at) { return from[at] * offset; });
  });
}

void sumRows(const cpu::Context& context, const Matrix& values, const float* factors, size_t tokensPerRow, float* out) {
  constexpr size_t kStrip = 256;
  const size_t columns = values.columns;
  const size_t strips = divideUp(columns, kStrip);
  const size_t tasks = values.rows / tokensPerRow * strips;
  context.forRanges(tasks, kTaskElements / kStrip / tokensPerRow, [&](size_t begin, size_t end) {
    for (size_t task = begin; task < end; ++task) {
      const size_t first = task % strips * kStrip;
      const size_t count = std::min(kStrip, columns - first);
      float* sums = out + task / strips * columns + first;
      for (size_t token = 0; token < tokensPerRow; ++token) {
        const size_t start = (task / strips * tokensPerRow + token) * columns + first;
        const float* from = floatRow(values, 0) + start;
        if (factors == nullptr) {
          for (size_t at = 0; at < count; ++at) sums[at] += from[at];
        } else {
          for (size_t at = 0; at < count; ++at) sums[at] += from[at] * factors[start + at];
        }
      }
    }
  });
}

void normBackward(const cpu::Context& context, Norm norm, double epsilon, const Matrix& input, const float* gradient,
                  float* out) {
  forRows(context, input, [&](size_t row, size_t start) {
    const size_t count = input.columns;
    const float* x = floatRow(input, row);
    const float* dy = gradient + start;
    const auto meanOf = [count](const auto& term) { return sumOf(count, term) / static_cast<double>(count); };
    const bool centres = norm == Norm::Layer;
    const auto centre = static_cast<float>(centres ? meanOf([=](size_t at) { return x[at]; }) : 0);
    const auto drift = static_cast<float>(centres ? meanOf([=](size_t at) { return dy[at]; }) : 0);
    const double variance = meanOf([=](size_t at) { return (x[at] - centre) * (x[at] - centre); }) + epsilon;
    if (variance == 0) return;
    const auto along = static_cast<float>(meanOf([=](size_t at) { return dy[at] * (x[at] - centre); }) / variance);
    const auto factor = static_cast<float>(1 / std::sqrt(variance));
    for (size_t at = 0; at < count; ++at) out[start + at] += factor * (dy[at] - drift - (x[at] - centre) * along);
  });
}

void activationBackward(const cpu::Context& context, Activation activation, const float* inputs, size_t count,
                        float* gradient) {
  context.forRanges(count, kTaskElements, [&](size_t begin, size_t end) {
    context.kernels.offline.multiplyBySlopes(activation, inputs + begin, gradient + begin, end - begin);
  });
}

void rearrangementBackward(const Rearrangement& view) {
  auto* source = static_cast<float*>(const_cast<void*>(view.source));
  const uint32_t length = view.extents[0];
  for (uint32_t start = 0; start < view.count; start += length) {
    float* run = source + view.sourceOf(start);
    const float* from = static_cast<const float*>(view.out) + view.placeOf(start);
    for (size_t index = 0; index < length; ++index) run[index * view.strides[0]] += from[index];
  }
}

double divergence(const cpu::Context& context, const Matrix& actual, const float* expected, float weight,
                  float* gradient) {
  const size_t count = actual.columns;
  const size_t padded = roundUp(count, cpu::kWidthMultiple);
  return sumOverRows(context, actual, [&](size_t start) {
    const float* ours = floatRow(actual, 0) + start;
    const float* theirs = expected + start;
    float* q = threadScratch<cpu::Exponentials>(2 * padded);
    float* p = q + padded;
    std::copy_n(ours, count, q);
    std::copy_n(theirs, count, p);
    const cpu::Exponentials ofQ = context.kernels.ops.exponentiate(q, count, padded, 1);
    const cpu::Exponentials ofP = context.kernels.ops.exponentiate(p, count, padded, 1);
    const float qWeight = weight / ofQ.sum;
    const float pWeight = weight / ofP.sum;
    for (size_t at = 0; gradient != nullptr && at < count; ++at)
      gradient[start + at] = q[at] * qWeight - p[at] * pWeight;
    const double gaps =
        sumOf(count, [=](size_t at) { return p[at] * ((theirs[at] - ofP.largest) - (ours[at] - ofQ.largest)); });
    return gaps / ofP.sum + std::log(double{ofQ.sum} / ofP.sum);
  });
}

double squaredError(const cpu::Context& context, const Matrix& actual, const float* expected, bool relative,
                    float weight, float* gradient) {
  const size_t count = actual.columns;
  return sumOverRows(context, actual, [&](size_t start) {
    const float* ours = floatRow(actual, 0) + start;
    const float* theirs = expected + start;
    const double signal = relative ? sumOf(count, [=](size_t at) { return theirs[at] * theirs[at]; }) : 0;
    const double divisor = signal > 0 ? signal : static_cast<double>(count);
    const auto factor = static_cast<float>(2 * weight / divisor);
    for (size_t at = 0; gradient != nullptr && at < count; ++at)
      gradient[start + at] = factor * (ours[at] - theirs[at]);
    return sumOf(count, [=](size_t at) { return (ours[at] - theirs[at]) * (ours[at] - theirs[at]); }) / divisor;
  });
}

}  // namespace dq::train
