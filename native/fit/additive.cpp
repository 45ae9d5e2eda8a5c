// Rows are divided by their scales. For a row's errors r, the loss is scale^2 * r H r^T.
#include "fit/additive.h"

#include <cmath>
#include <memory>
#include <numeric>
#include <utility>

#include "cpu/dense.h"
#include "fit/codeword_search.h"
#include "fit/hessian.h"
#include "fit/k_means.h"
#include "fit/sign_search.h"
#include "fit/targets.h"

namespace dq::fit {
namespace {

// Channels that take the errors of all others in one product.
constexpr size_t kBlockChannels = 128;
constexpr size_t kTaskRows = 32;
constexpr size_t kMeansIterations = 16;
constexpr size_t kSampleVectors = size_t{1} << 16;
constexpr size_t kGradientSteps = 5;
// An iteration that gains less than this share is the last.
constexpr double kTolerance = 0.003;
// Rounding the codewords is worth another search if it costs more than this share.
constexpr double kGridTolerance = 0.02;

// The Hessian, damped and padded to whole vectors, and L with H = L L^T. Both are empty for the identity.
struct Curvature {
  std::vector<float> hessian;
  std::vector<float> lower;

  Curvature(const cpu::Context& context, const TransformSpec& spec, size_t width, const AdditiveSettings& settings) {
    if (settings.gram == nullptr) return;
    const cpu::Transform transform(spec, cpu::Transform::Side::Directions);
    const Buffer gram = transformGram(context, transform, settings.gram);
    double mean = 0;
    for (size_t channel = 0; channel < spec.width; ++channel)
      mean += gram.data<float>()[channel * (transform.width() + 1)] / static_cast<double>(spec.width);
    dampUntilPositive(settings.damping, mean, [&](double added) {
      hessian.assign(width * width, 0);
      for (size_t row = 0; row < width; ++row) {
        if (row < spec.width)
          std::copy_n(gram.data<float>() + row * transform.width(), spec.width, &hessian[row * width]);
        hessian[row * (width + 1)] += static_cast<float>(added);
      }
      lower = hessian;
      return factorCholesky(context, lower.data(), width, width);
    });
    for (size_t row = 0; row < width; ++row) {
      for (size_t column = 0; column < row; ++column)
        lower[row * width + column] = std::exchange(lower[column * width + row], 0.0f);
    }
  }
};

enum class Sweep {
  // From nothing: each vector makes up for the errors of those that were coded before it.
  Feedback,
  // Each vector is searched again with all the others fixed, which cannot raise the loss.
  Descent,
};

class Fit {
 public:
  Fit(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec, const AdditiveSettings& settings)
      : context_(context),
        shape_(spec.weight.codebooks),
        settings_(settings),
        rows_(weight.rows),
        vectors_(divideUp(spec.weight.width, shape_.length)),
        width_(vectors_ * shape_.length),
        curvature_(context, spec.transform, width_, settings),
        targets_(rows_ * width_),
        errors_(rows_ * width_),
        weighted_(rows_ * width_),
        indices_(rows_ * vectors_ * shape_.count) {
    scales_ = normalizeRows(context, weight, spec.transform, true, targets_.data(), width_, 1);
    importance_ = importanceOf(scales_);
    if (shape_.projection) entries_ = floatsOf(shape_);
  }

  // Residual k-means on a sample of the vectors.
  void cluster() {
    const size_t total = rows_ * vectors_;
    const size_t count = std::min(total, std::max(kSampleVectors, 8 * shape_.size()));
    std::vector<float> points;
    for (const size_t pick : drawIndices(count, total, settings_.seed))
      points.insert(points.end(), &targets_[pick * shape_.length], &targets_[pick * shape_.length] + shape_.length);
    for (size_t book = 0; book < shape_.count; ++book) {
      KMeans means(context_, shape_.bits, shape_.length, std::move(points));
      means.iterate(kMeansIterations);
      entries_.insert(entries_.end(), means.centres.begin(), means.centres.end());
      points = means.remainders();
      // The points that were the first centres have the least left, and would make a poor start for the next.
      std::rotate(points.begin(), points.begin() + static_cast<ptrdiff_t>(shape_.elements() / shape_.count),
                  points.end());
    }
  }

  void search(Sweep sweep) {
    const size_t length = shape_.length;
    if (curvature_.hessian.empty()) {
      const auto search = searchUnder(nullptr);
      return context_.forRanges(rows_ * vectors_, (size_t{1} << 22) / shape_.elements(), [&](size_t begin, size_t end) {
        for (size_t vector = begin; vector < end; ++vector) {
          search->improve(&targets_[vector * length], settings_.beamWidth, sweep == Sweep::Descent,
                          &indices_[vector * shape_.count]);
        }
      });
    }
    if (sweep == Sweep::Descent) updateErrors();
    for (size_t end = vectors_; end > 0;) {
      const size_t begin = end - std::min(end, kBlockChannels / length);
      searchBlock(sweep, begin, end);
      end = begin;
    }
  }

  // Returns the loss, and leaves errors * H in weighted_.
  double measure() {
    updateErrors();
    applyHessian(errors_);
    std::vector<double> losses(rows_);
    forRows(
        [&](size_t row) { losses[row] = importance_[row] * dot(&errors_[row * width_], &weighted_[row * width_]); });
    return std::accumulate(losses.begin(), losses.end(), 0.0);
  }

  // Conjugate gradients on the codebooks, with the indices fixed. It follows measure().
  void updateCodebooks() {
    std::vector<double> descent = collect(weighted_);
    for (size_t index = 0; index < weighted_.size(); ++index) {
      weighted_[index] = curvature_.hessian.empty() ? 1 : curvature_.hessian[index % width_ * (width_ + 1)];
    }
    const std::vector<double> diagonal = collect(weighted_);
    std::vector<float> direction(entries_.size());
    double earlier = 0;
    for (size_t step = 0; step < kGradientSteps; ++step) {
      const auto conditioned = [&](size_t index) { return diagonal[index] > 0 ? descent[index] / diagonal[index] : 0; };
      double size = 0;
      for (size_t index = 0; index < descent.size(); ++index) size += descent[index] * conditioned(index);
      for (size_t index = 0; index < direction.size(); ++index) {
        direction[index] =
            static_cast<float>(conditioned(index) + (earlier > 0 ? size / earlier * direction[index] : 0));
      }
      earlier = size;
      forRows([&](size_t row) { decodeRow(direction, row, &errors_[row * width_]); });
      applyHessian(errors_);
      const std::vector<double> bent = collect(weighted_);
      const double curvature = std::inner_product(bent.begin(), bent.end(), direction.begin(), 0.0);
      if (!(curvature > 0)) return;
      const double distance = std::inner_product(descent.begin(), descent.end(), direction.begin(), 0.0) / curvature;
      for (size_t index = 0; index < entries_.size(); ++index) {
        entries_[index] += static_cast<float>(distance * direction[index]);
        descent[index] -= distance * bent[index];
      }
    }
  }

  // The 8-bit kernels round the codewords to one step. With large outliers it is coarse, and other codes are then best.
  void storeCodebooks(const WeightSpec& spec, const AdditiveCodes& out) {
    storeAsHalves(entries_, out.codebooks);
    if (!spec.rounded) return;
    const double exact = measure();
    const float unit = unitFor(reachOf(summandsOf(shape_, entries_)), shape_.count);
    for (float& entry : entries_) entry = unit * static_cast<float>(levelOf(entry, unit));
    const double rounded = measure();
    if (!(rounded > (1 + kGridTolerance) * exact)) return;
    const std::vector<uint16_t> earlier = indices_;
    search(Sweep::Feedback);
    if (!(measure() < rounded)) indices_ = earlier;
    search(Sweep::Descent);
  }

  // Gives each row the scale that is best.
  void write(const WeightSpec& spec, const AdditiveCodes& out) {
    forRows([&](size_t row) { decodeRow(entries_, row, &errors_[row * width_]); });
    applyHessian(errors_);
    forRows([&](size_t row) {
      const float* weighted = &weighted_[row * width_];
      const double energy = dot(weighted, &errors_[row * width_]);
      const auto best = static_cast<float>(scales_[row] * dot(weighted, &targets_[row * width_]) / energy);
      out.scales[row] = std::isfinite(best) ? best : scales_[row];
      writeIndices(indicesOf(row, 0), vectors_ * shape_.count, shape_.bits, out.codes + row * spec.rowBytes());
    });
  }

 private:
  template <class Body>
  void forRows(const Body& body) const {
    context_.forRanges(rows_, kTaskRows, [&](size_t begin, size_t end) {
      for (size_t row = begin; row < end; ++row) body(row);
    });
  }

  std::unique_ptr<VectorSearch> searchUnder(const float* metric) const {
    if (shape_.projection) return std::make_unique<SignSearch>(context_.kernels, shape_, metric, settings_.exact);
    return std::make_unique<CodewordSearch>(context_.kernels, shape_, entries_.data(), metric);
  }

  double dot(const float* a, const float* b) const {
    double sum = 0;
    for (size_t channel = 0; channel < width_; ++channel) sum += double{a[channel]} * b[channel];
    return sum;
  }

  uint16_t* indicesOf(size_t row, size_t vector) { return &indices_[(row * vectors_ + vector) * shape_.count]; }
  size_t entryAt(size_t book, size_t index) const { return (book * shape_.size() + index) * shape_.length; }

  void decodeVector(const std::vector<float>& entries, const uint16_t* indices, float* values) const {
    std::copy_n(&entries[entryAt(0, indices[0])], shape_.length, values);
    for (size_t book = 1; book < shape_.count; ++book) {
      std::transform(values, values + shape_.length, &entries[entryAt(book, indices[book])], values, std::plus());
    }
  }

  void decodeRow(const std::vector<float>& entries, size_t row, float* values) {
    for (size_t vector = 0; vector < vectors_; ++vector)
      decodeVector(entries, indicesOf(row, vector), values + vector * shape_.length);
  }

  void updateErrors() {
    forRows([&](size_t row) {
      float* own = &errors_[row * width_];
      decodeRow(entries_, row, own);
      std::transform(&targets_[row * width_], &targets_[row * width_] + width_, own, own, std::minus());
    });
  }

  void applyHessian(const std::vector<float>& rows) {
    if (curvature_.hessian.empty()) return void(weighted_ = rows);
    cpu::multiplyDense(context_, {rows_, width_, width_, cpu::strided(rows.data(), width_),
                                  cpu::strided(curvature_.hessian.data(), width_), weighted_.data(), width_});
  }

  // The transpose of decoding: for each entry, the sum over its uses, by their rows' importance.
  std::vector<double> collect(const std::vector<float>& values) {
    std::vector<double> sums(entries_.size());
    context_.forRanges(shape_.count, 1, [&](size_t book, size_t) {
      for (size_t row = 0; row < rows_; ++row) {
        const float* from = &values[row * width_];
        for (size_t vector = 0; vector < vectors_; ++vector, from += shape_.length) {
          double* to = &sums[entryAt(book, indicesOf(row, vector)[book])];
          for (size_t channel = 0; channel < shape_.length; ++channel) to[channel] += importance_[row] * from[channel];
        }
      }
    });
    return sums;
  }

  // The upper triangular A under which a vector's part of the loss is a plain distance: the transpose of L's block,
  // or the factor of H's.
  std::vector<float> metricOf(Sweep sweep, size_t vector) const {
    const size_t length = shape_.length;
    const float* corner =
        (sweep == Sweep::Feedback ? curvature_.lower : curvature_.hessian).data() + vector * length * (width_ + 1);
    std::vector<float> metric(length * length);
    for (size_t row = 0; row < length; ++row) {
      for (size_t column = row; column < length; ++column) {
        double value = corner[column * width_ + row];
        for (size_t above = 0; sweep == Sweep::Descent && above < row; ++above)
          value -= double{metric[above * length + row]} * metric[above * length + column];
        if (sweep == Sweep::Descent)
          value = column == row ? std::sqrt(std::max(value, 1e-7 * corner[row * (width_ + 1)]))
                                : value / metric[row * (length + 1)];
        metric[row * length + column] = static_cast<float>(value);
      }
    }
    return metric;
  }

  // A vector's `pull` is errors * L over the vectors coded so far, or errors * H over all.
  void searchBlock(Sweep sweep, size_t begin, size_t end) {
    const bool descent = sweep == Sweep::Descent;
    const size_t length = shape_.length;
    const size_t channels = (end - begin) * length;
    const float* coupling = (descent ? curvature_.hessian : curvature_.lower).data() + begin * length;
    const size_t from = descent ? 0 : end * length;
    std::vector<float> pulls(rows_ * channels);
    if (from < width_) {
      cpu::multiplyDense(context_, {rows_, channels, width_ - from, cpu::strided(errors_.data() + from, width_),
                                    cpu::strided(coupling + from * width_, width_), pulls.data(), channels});
    }
    for (size_t vector = end; vector-- > begin;) {
      const std::vector<float> metric = metricOf(sweep, vector);
      const auto search = searchUnder(metric.data());
      const size_t earlier = (vector - begin) * length;
      forRows([&](size_t row) {
        float* pull = &pulls[row * channels];
        const float* target = &targets_[row * width_ + vector * length];
        float* errors = &errors_[row * width_ + vector * length];
        float point[kMaxVectorLength];
        if (!descent) std::fill_n(errors, length, 0.0f);
        std::transform(target, target + length, errors, point, std::minus());
        applyMetric(metric.data(), length, point);
        for (size_t channel = 0; channel < length; ++channel) {
          float& own = pull[earlier + channel];
          // In a descent, the pull is taken through the inverse of A's transpose.
          for (size_t above = 0; descent && above < channel; ++above)
            own -= metric[above * length + channel] * pull[earlier + above];
          if (descent) own /= metric[channel * (length + 1)];
          point[channel] += own;
        }
        search->improve(point, settings_.beamWidth, descent, indicesOf(row, vector));
        decodeVector(entries_, indicesOf(row, vector), point);
        for (size_t channel = 0; channel < length; ++channel) {
          const float error = target[channel] - point[channel];
          const float change = error - std::exchange(errors[channel], error);
          const float* shares = coupling + (vector * length + channel) * width_;
          for (size_t other = 0; change != 0 && other < earlier; ++other) pull[other] += change * shares[other];
        }
      });
    }
  }

  const cpu::Context& context_;
  CodebookSpec shape_;
  AdditiveSettings settings_;
  size_t rows_;
  size_t vectors_;
  size_t width_;
  Curvature curvature_;
  std::vector<float> scales_;
  std::vector<float> importance_;
  // [rows][width] each
  std::vector<float> targets_;
  std::vector<float> errors_;
  std::vector<float> weighted_;
  std::vector<uint16_t> indices_;
  std::vector<float> entries_;
};

}  // namespace

std::vector<double> fitAdditive(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec,
                                const AdditiveSettings& settings, const AdditiveCodes& out) {
  context.control.expect(settings.iterations + 2);
  Fit fit(context, weight, spec, settings);
  const bool learns = !spec.weight.codebooks.projection;
  if (learns) fit.cluster();
  context.control.advance(1);
  fit.search(Sweep::Feedback);
  std::vector<double> losses{fit.measure()};
  for (size_t iteration = 0; iteration < settings.iterations; ++iteration) {
    context.control.advance(1);
    if (learns) fit.updateCodebooks();
    fit.search(Sweep::Descent);
    losses.push_back(fit.measure());
    if (!(losses.back() < (1 - kTolerance) * losses[iteration])) break;
  }
  if (learns) fit.storeCodebooks(spec.weight, out);
  fit.write(spec.weight, out);
  return losses;
}

}  // namespace dq::fit
