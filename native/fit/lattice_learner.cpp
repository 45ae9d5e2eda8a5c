#include "fit/lattice_learner.h"

#include <cmath>

#include "cpu/dense.h"
#include "fit/sums.h"

namespace dq::fit {
namespace {

constexpr size_t kSampleRows = 512;
constexpr double kUsualSize = 0.02;
constexpr double kLeastMu = 10;
constexpr double kMostMu = 255;
// Of the best uniform grid for a unit Gaussian.
constexpr float kGaussianSteps[kMaxLatticeBits] = {1.596f, 0.996f, 0.586f, 0.335f, 0.188f};
constexpr size_t kStepsPerRound = 4;
constexpr size_t kPatience = 3;
constexpr double kTolerance = 1e-4;
// Of the distance from the first basis. The loss and that distance are both relative.
constexpr double kPenalty = 0.1;
// For the basis over its first size, and for ln mu.
constexpr double kBasisRate = 0.004;
constexpr double kMuRate = 0.05;

class Adam {
 public:
  explicit Adam(size_t count) : means_(count), squares_(count) {}

  // Turns a gradient into a step of about 1.
  void normalize(std::vector<double>& gradient) {
    meanBias_ *= 0.8;
    squareBias_ *= 0.99;
    for (size_t index = 0; index < gradient.size(); ++index) {
      means_[index] += 0.2 * (gradient[index] - means_[index]);
      squares_[index] += 0.01 * (gradient[index] * gradient[index] - squares_[index]);
      gradient[index] = means_[index] / (1 - meanBias_) / std::sqrt(squares_[index] / (1 - squareBias_) + 1e-300);
    }
  }

 private:
  std::vector<double> means_;
  std::vector<double> squares_;
  double meanBias_ = 1;
  double squareBias_ = 1;
};

double rootMeanSquare(const std::vector<float>& values) {
  return std::sqrt(dotProduct(values.data(), values.data(), values.size()) / static_cast<double>(values.size()));
}

}  // namespace

LatticeLearner::LatticeLearner(const cpu::Context& context, const Columns& targets, size_t first, size_t channels,
                               size_t length, const float* hessian, size_t hessianStride)
    : context_(context),
      channels_(roundUp(channels, length)),
      length_(length),
      count_(std::min(roundUp(targets.rows, cpu::kColumnMultiple), kSampleRows)),
      hessian_(hessian == nullptr ? 0 : channels_ * channels_),
      importance_(count_),
      weights_(channels_ * count_) {
  for (auto* lines : {&compressed_, &codes_, &points_, &decoded_, &errors_, &pulls_}) lines->resize(weights_.size());
  if (hessian != nullptr)
    cpu::copyAsFloats(cpu::strided(hessian, hessianStride), channels, channels, hessian_.data(), channels_);
  for (size_t index = 0; index < count_; ++index) {
    const size_t row = index * targets.rows / count_;
    importance_[index] = targets.importance[row];
    for (size_t channel = 0; channel < channels_; ++channel)
      weights_[channel * count_ + index] = targets.at(first + channel)[row];
  }
  // Over all rows, since the sample may hold only zeros.
  const double energy = dotProduct(targets.at(first), targets.at(first), channels * targets.stride);
  gain_ = static_cast<float>(kUsualSize /
                             std::max(std::sqrt(energy / static_cast<double>(channels * targets.rows)), 0x1p-30));
  for (float& weight : weights_) weight *= gain_;
}

Lattice LatticeLearner::start(int bits, bool companding) {
  const double kurtosis =
      sumOver(weights_.size(), [&](size_t index) { return std::pow(double{weights_[index]} * weights_[index], 2); }) /
      static_cast<double>(weights_.size()) / std::pow(kUsualSize, 4);
  Lattice lattice{length_, bits,
                  companding ? std::clamp(100 * std::tanh(kurtosis / 10), kLeastMu, kMostMu) : kNoCompanding,
                  std::vector<float>(length_ * length_)};
  if (std::exchange(compressedWith_, lattice.mu) != lattice.mu)
    lattice.compress(weights_.data(), channels_, count_, compressed_.data());
  // The ridge keeps the factor regular where a coordinate is always zero.
  const double ridge = 1e-4 * std::pow(rootMeanSquare(compressed_), 2) + 1e-18;
  std::vector<float>& factor = lattice.basis;
  for (size_t row = 0; row < length_; ++row) {
    for (size_t column = 0; column <= row; ++column) {
      double value = 0;
      for (size_t first = 0; first < channels_; first += length_)
        value += dotProduct(&compressed_[(first + row) * count_], &compressed_[(first + column) * count_], count_);
      value = value * static_cast<double>(length_) / static_cast<double>(weights_.size()) -
              dotProduct(&factor[row * length_], &factor[column * length_], column);
      factor[row * length_ + column] = static_cast<float>(row == column ? std::sqrt(std::max(value, 0.0) + ridge)
                                                                        : value / factor[column * (length_ + 1)]);
    }
  }
  lattice.invert();

  const auto scaled = [](Lattice other, float step) {
    for (float& entry : other.basis) entry *= step;
    for (float& entry : other.inverse) entry /= step;
    return other;
  };
  const auto lossOf = [&](const Lattice& other) { return round(other), loss(other); };
  lattice = scaled(lattice, kGaussianSteps[bits - 1]);
  double best = lossOf(lattice);
  for (const float ratio : {1.1f, 1 / 1.1f, 1.03f, 1 / 1.03f}) {
    for (int step = 0; step < 16; ++step) {
      const double next = lossOf(scaled(lattice, ratio));
      if (!(next < best)) break;
      best = next;
      lattice = scaled(lattice, ratio);
    }
  }
  return lattice;
}

void LatticeLearner::round(const Lattice& lattice) {
  context_.control.throwIfCancelled();
  if (std::exchange(compressedWith_, lattice.mu) != lattice.mu)
    lattice.compress(weights_.data(), channels_, count_, compressed_.data());
  lattice.round(context_.kernels, compressed_.data(), channels_, count_, codes_.data());
}

double LatticeLearner::loss(const Lattice& lattice) {
  lattice.place(context_.kernels, codes_.data(), channels_, count_, points_.data());
  decoded_ = points_;
  lattice.expand(context_.kernels, decoded_.data(), channels_, count_);
  std::ranges::transform(decoded_, weights_, errors_.begin(), std::minus());
  if (hessian_.empty()) {
    pulls_ = errors_;
  } else {
    context_.kernels.ops.multiplyBlock({channels_, count_, channels_, hessian_.data(), channels_, 1, DType::F32,
                                        errors_.data(), count_, pulls_.data(), count_, false});
  }
  for (float* line = pulls_.data(); line < pulls_.data() + pulls_.size(); line += count_)
    std::transform(line, line + count_, importance_.data(), line, std::multiplies());
  return dotProduct(pulls_.data(), errors_.data(), pulls_.size());
}

// With w = F^-1(y), (1 + mu)^|y| is 1 + mu |w|, so no derivative needs another exponential.
std::vector<double> LatticeLearner::gradient(const Lattice& lattice) {
  const auto inverseMu = static_cast<float>(1 / lattice.mu);
  const auto rate = static_cast<float>(std::log1p(lattice.mu));
  const auto growth = static_cast<float>(1 / (1 + lattice.mu));
  std::vector<double> result(length_ * length_ + 1);
  result.back() = 2 * sumOver(pulls_.size(), [&](size_t index) {
                    return pulls_[index] * (points_[index] * growth * (std::abs(decoded_[index]) + inverseMu) -
                                            decoded_[index] * inverseMu);
                  });
  for (size_t index = 0; index < pulls_.size(); ++index)
    errors_[index] = 2 * pulls_[index] * rate * (std::abs(decoded_[index]) + inverseMu);
  for (size_t first = 0; first < channels_; first += length_) {
    for (size_t index = 0; index < length_ * length_; ++index)
      result[index] += floatDotProduct(&errors_[(first + index / length_) * count_],
                                       &codes_[(first + index % length_) * count_], count_);
  }
  return result;
}

Lattice LatticeLearner::learn(Lattice lattice, size_t rounds) {
  const std::vector<float> first = lattice.basis;
  const double firstSquares = dotProduct(first.data(), first.data(), first.size());
  const double size = std::sqrt(firstSquares / static_cast<double>(length_));
  // Codes of zero leave the whole weight as the error.
  std::ranges::fill(codes_, 0.0f);
  const double signal = loss(lattice);
  round(lattice);
  Lattice best = lattice;
  double least = loss(lattice);
  Adam adam(first.size() + 1);
  for (size_t done = 0, idle = 0; signal > 0 && done < rounds && idle < kPatience; ++done) {
    for (size_t step = 0; step < kStepsPerRound; ++step) {
      if (step > 0) loss(lattice);
      std::vector<double> descent = gradient(lattice);
      for (size_t index = 0; index < first.size(); ++index)
        descent[index] += signal * 2 * kPenalty * (lattice.basis[index] - first[index]) / firstSquares;
      // Mu's step keeps the value of a typical weight's point, by scaling the basis too. Otherwise the two pull
      // against each other, and mu hardly moves.
      const auto pointOf = [](double mu) { return std::log1p(mu * kUsualSize) / std::log1p(mu); };
      const double stretch = kUsualSize / (1 + lattice.mu * kUsualSize) / std::log1p(lattice.mu * kUsualSize) -
                             1 / (1 + lattice.mu) / std::log1p(lattice.mu);
      for (size_t index = 0; index < first.size(); ++index)
        descent.back() += descent[index] * lattice.basis[index] * stretch;
      adam.normalize(descent);
      const double mu = lattice.mu == kNoCompanding
                            ? lattice.mu
                            : std::clamp(lattice.mu * std::exp(-kMuRate * descent.back()), kLeastMu, kMostMu);
      const double ratio = pointOf(mu) / pointOf(std::exchange(lattice.mu, mu));
      for (size_t index = 0; index < first.size(); ++index)
        lattice.basis[index] = static_cast<float>(ratio * (lattice.basis[index] - kBasisRate * size * descent[index]));
    }
    lattice.condition(1e-3 * size, 5 * size);
    round(lattice);
    const double now = loss(lattice);
    idle = now < (1 - kTolerance) * least ? 0 : idle + 1;
    if (now < least) std::tie(least, best) = std::pair{now, lattice};
  }
  return best;
}

}  // namespace dq::fit
