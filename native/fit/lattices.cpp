#include "fit/lattices.h"

#include <cmath>
#include <numeric>
#include <optional>

#include "fit/hessian.h"
#include "fit/lattice_learner.h"
#include "fit/sums.h"
#include "fit/sweep.h"

namespace dq::fit {
namespace {

class Fit {
 public:
  Fit(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec, const LatticeSettings& settings,
      const LatticeCodes& out)
      : context_(context),
        settings_(settings),
        out_(out),
        shape_(spec.weight.lattices),
        rowBytes_(spec.weight.rowBytes()),
        rotated_(spec.transform.rotation != RotationKind::None),
        targets_(context, weight, spec.transform, settings.scalesEachRow),
        lattices_(shape_.groups()) {
    if (settings.gram == nullptr) return;
    feedback_.emplace(context, spec.transform, settings.gram, settings.damping, false);
    const cpu::Transform transform(spec.transform, cpu::Transform::Side::Directions);
    hessian_ = transformGram(context, transform, settings.gram);
    hessianStride_ = transform.width();
    const double mean = feedback_->meanEnergy();
    for (size_t channel = 0; channel < targets_.width; ++channel)
      hessian_.data<float>()[channel * (hessianStride_ + 1)] +=
          static_cast<float>(mean > 0x1p-100 ? settings.damping * mean : 1);
  }

  void run() {
    context_.control.expect(shape_.groups() + 1);
    allocate();
    std::vector<double> peaks(shape_.groups());
    context_.forRanges(shape_.groups(), 1, [&](size_t group, size_t) {
      LatticeLearner learner = learnerFor(group);
      lattices_[group] = learner.learn(learner.start(out_.widths[group], settings_.companding), settings_.iterations);
      out_.gains[group] = learner.gain();
      peaks[group] = peakOf(group);
      context_.control.advance(1);
    });
    // A group's peak becomes level 127, and multiplies its tokens. Peaks far apart would cost 8-bit tokens more than
    // they save the weights. Tokens are scaled before any rotation, so behind one all groups share a peak.
    const double least = std::ranges::max(peaks) / (rotated_ ? 1 : 2);
    for (size_t group = 0; group < shape_.groups(); ++group) store(group, std::max(peaks[group], least));
    if (rotated_) std::fill_n(out_.gains, shape_.groups(), float{out_.gains[0]});
    code();
    std::ranges::copy(targets_.scales, out_.scales);
  }

 private:
  size_t channelsOf(size_t group) const {
    return std::min(shape_.groupSize, targets_.width - group * shape_.groupSize);
  }

  LatticeLearner learnerFor(size_t group) const {
    const size_t first = group * shape_.groupSize;
    return {context_,      targets_,
            first,         channelsOf(group),
            shape_.length, feedback_ ? hessian_.data<float>() + first * (hessianStride_ + 1) : nullptr,
            hessianStride_};
  }

  // The squared weights, each by the part of its channel's energy that other channels cannot stand in for.
  double salienceOf(size_t group) const {
    return sumOver(channelsOf(group), [&](size_t index) {
      const size_t channel = group * shape_.groupSize + index;
      const float* own = targets_.at(channel);
      return (feedback_ ? feedback_->pivot(channel) : 1) *
             sumOver(targets_.rows, [&](size_t row) { return targets_.importance[row] * own[row] * own[row]; });
    });
  }

  // The most salient groups get the widest of the spec's widths. If those are all alike, the most salient ones take a
  // bit from the least, for as many pairs as lower the error most.
  void allocate() {
    std::copy_n(shape_.widths.as<uint8_t>(), shape_.groups(), out_.widths);
    std::vector<size_t> order(roundUp(targets_.width, shape_.length) / shape_.groupSize);
    std::vector<double> saliences(order.size());
    context_.forRanges(order.size(), 1,
                       [&](size_t group, size_t) { saliences[order[group] = group] = salienceOf(group); });
    std::ranges::stable_sort(order, [&](size_t a, size_t b) { return saliences[a] > saliences[b]; });
    std::vector<uint8_t> widths(out_.widths, out_.widths + order.size());
    std::ranges::sort(widths, std::greater());
    if (settings_.allocates && !widths.empty() && widths.front() == widths.back() && widths[0] > 1 &&
        widths[0] < kMaxLatticeBits) {
      const size_t pairs = order.size() / 2;
      std::vector<double> changes(order.size());
      context_.forRanges(order.size(), 1, [&](size_t rank, size_t) {
        LatticeLearner learner = learnerFor(order[rank]);
        const auto lossAt = [&](int bits) {
          const Lattice lattice = learner.start(bits, settings_.companding);
          learner.round(lattice);
          return learner.loss(lattice) / learner.gain() / learner.gain();
        };
        changes[rank] = lossAt(widths[0] + (rank < pairs ? 1 : -1)) - lossAt(widths[0]);
      });
      std::vector<double> totals{0};
      for (size_t rank = 0; rank < pairs; ++rank)
        totals.push_back(totals.back() + changes[rank] + changes[order.size() - 1 - rank]);
      for (auto rank = static_cast<size_t>(std::ranges::min_element(totals) - totals.begin()); rank-- > 0;) {
        ++widths[rank];
        --widths[order.size() - 1 - rank];
      }
    }
    for (size_t rank = 0; rank < order.size(); ++rank) out_.widths[order[rank]] = widths[rank];
  }

  // The largest weight that the group's codes stand for, without feedback.
  double peakOf(size_t group) const {
    const Lattice& lattice = lattices_[group];
    const float gain = out_.gains[group];
    const size_t length = shape_.length;
    const size_t stride = targets_.stride;
    std::vector<float> points(length * stride);
    std::vector<float> codes(points.size());
    double largest = reachOf({lattice.basis}) / (kLargestBasisEntry - 0.125);
    for (size_t first = 0; first < channelsOf(group); first += length) {
      const float* own = targets_.at(group * shape_.groupSize + first);
      std::transform(own, own + points.size(), points.begin(), [gain](float weight) { return weight * gain; });
      lattice.compress(points.data(), length, stride, points.data());
      lattice.round(context_.kernels, points.data(), length, stride, codes.data());
      lattice.place(context_.kernels, codes.data(), length, stride, points.data());
      largest = std::max(largest, reachOf({points}));
    }
    return std::expm1(std::min<double>(largest, lattice.limit) * std::log1p(lattice.mu)) / lattice.mu / gain;
  }

  // Restates the lattice so that a weight of `peak` is the point 1, and rounds it as it is stored.
  void store(size_t group, double peak) {
    constexpr double kLargestF16 = 65504;
    Lattice& lattice = lattices_[group];
    const size_t length = shape_.length;
    const float gain = out_.gains[group];
    const double mu = std::min(peak * gain * lattice.mu, kLargestF16);
    const double largest = std::log1p(mu) / std::log1p(lattice.mu);
    out_.gains[group] = static_cast<float>(gain * lattice.mu / mu);
    for (float& entry : lattice.basis)
      entry = std::clamp(static_cast<float>(entry / largest), -kLargestBasisEntry, kLargestBasisEntry);
    storeAsHalves(lattice.basis, out_.bases + group * length * length);
    out_.mu[group] = floatToF16(static_cast<float>(mu));
    lattice.mu = std::max<double>(f16ToFloat(out_.mu[group]), kNoCompanding);
    lattice.limit = 1;
    lattice.invert();
  }

  void code() {
    constexpr size_t kTaskRows = 256;
    const size_t length = shape_.length;
    const size_t stride = targets_.stride;
    const ErrorFeedback* feedback = feedback_ && settings_.errorFeedback ? &*feedback_ : nullptr;
    std::vector<size_t> offsets{0};
    for (size_t group = 0; group < shape_.groups(); ++group)
      offsets.push_back(offsets.back() + shape_.groupSize / 8 * out_.widths[group]);
    std::vector<float> errors(targets_.values.size());
    sweep(context_, feedback, targets_.width, length, errors.data(), stride,
          [&](size_t first, size_t channels, float* pulls) {
            // The shift of the vector that cancels the pulls, by back substitution.
            for (size_t later = channels; feedback != nullptr && later-- > 0;) {
              for (size_t channel = 0; channel < later; ++channel) {
                const float share = feedback->sharesOf(first + channel)[first + later];
                for (size_t row = 0; row < stride; ++row)
                  pulls[channel * stride + row] -= share * pulls[later * stride + row];
              }
            }
            const size_t group = first / shape_.groupSize;
            const Lattice& lattice = lattices_[group];
            const float gain = out_.gains[group];
            uint8_t* stored = out_.codes + offsets[group] + first % shape_.groupSize / 8 * out_.widths[group];
            context_.forRanges(roundUp(targets_.rows, cpu::kColumnMultiple), kTaskRows, [&](size_t begin, size_t end) {
              const size_t count = end - begin;
              std::vector<float> points(length * count);
              std::vector<float> codes(points.size());
              const auto forEach = [&](const auto& body) {
                for (size_t channel = 0; channel < length; ++channel) {
                  for (size_t row = begin; row < end; ++row)
                    body(points[channel * count + row - begin], channel * stride + row);
                }
              };
              forEach([&](float& point, size_t at) { point = (targets_.at(first)[at] + pulls[at]) * gain; });
              lattice.compress(points.data(), length, count, points.data());
              lattice.round(context_.kernels, points.data(), length, count, codes.data());
              lattice.place(context_.kernels, codes.data(), length, count, points.data());
              lattice.expand(context_.kernels, points.data(), length, count);
              forEach(
                  [&](float point, size_t at) { errors[first * stride + at] = targets_.at(first)[at] - point / gain; });
              for (size_t row = begin; row < std::min(end, targets_.rows); ++row) {
                uint8_t own[kMaxLatticeLength];
                for (size_t channel = 0; channel < length; ++channel)
                  own[channel] = static_cast<uint8_t>(codes[channel * count + row - begin] +
                                                      static_cast<float>(1 << lattice.bits) / 2);
                writeCodes(own, length, lattice.bits, stored + row * rowBytes_);
              }
            });
          });
  }

  const cpu::Context& context_;
  const LatticeSettings& settings_;
  const LatticeCodes& out_;
  const LatticeSpec& shape_;
  size_t rowBytes_;
  bool rotated_;
  Columns targets_;
  std::optional<ErrorFeedback> feedback_;
  Buffer hessian_;
  size_t hessianStride_ = 0;
  std::vector<Lattice> lattices_;
};

}  // namespace

void fitLattices(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec,
                 const LatticeSettings& settings, const LatticeCodes& out) {
  Fit(context, weight, spec, settings, out).run();
}

}  // namespace dq::fit
