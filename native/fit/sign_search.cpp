#include "fit/sign_search.h"

#include <cmath>
#include <numeric>

namespace dq::fit {
namespace {

constexpr size_t kValues = 256;

}  // namespace

SignSearch::SignSearch(const cpu::Kernels& kernels, const CodebookSpec& shape, const float* metric, bool exact)
    : kernels_(&kernels),
      length_(shape.length),
      bytes_(shape.count),
      exact_(exact),
      lift_(length_ * 8 * bytes_),
      effects_(bytes_ * kValues * 8 * bytes_),
      costs_(bytes_ * 9 * kValues) {
  const size_t signs = 8 * bytes_;
  std::vector<float> columns(signs * length_);
  for (size_t index = 0; index < columns.size(); ++index) {
    columns[index] = floatAt(shape.projection.dtype, shape.projection.data, index % length_ * signs + index / length_);
  }
  for (size_t sign = 0; metric != nullptr && sign < signs; ++sign)
    applyMetric(metric, length_, &columns[sign * length_]);
  const auto product = [&](size_t a, size_t b) {
    return std::inner_product(&columns[a * length_], &columns[a * length_] + length_, &columns[b * length_], 0.0);
  };
  // The bounds are tightest when the multiple is about the error that is to be expected at this rate.
  double energy = 0x1p-100;
  for (size_t sign = 0; sign < signs; ++sign) energy += product(sign, sign) / static_cast<double>(length_);
  const double multiple =
      energy * std::max(1.5 * std::exp2(-2 * static_cast<double>(signs) / static_cast<double>(length_)), 1e-3);

  // The Cholesky factor of M^T M + multiple, and with the same steps the inverse of its transpose, times M^T.
  const size_t stride = signs + length_;
  std::vector<double> factor(signs * stride);
  for (size_t row = 0; row < signs; ++row) {
    for (size_t column = row; column < stride; ++column) {
      double value = column < signs ? product(row, column) + (column == row ? multiple : 0)
                                    : columns[row * length_ + column - signs];
      for (size_t above = 0; above < row; ++above)
        value -= factor[above * stride + row] * factor[above * stride + column];
      factor[row * stride + column] = column == row ? std::sqrt(value) : value / factor[row * (stride + 1)];
      if (column >= signs) lift_[(column - signs) * signs + row] = static_cast<float>(factor[row * stride + column]);
    }
  }

  CodebookSpec block;
  block.count = 1;
  block.length = 8;
  block.bits = 8;
  for (size_t byte = 0; byte < bytes_; ++byte) {
    std::vector<float> own;
    for (size_t value = 0; value < kValues; ++value) {
      float* effect = &effects_[(byte * kValues + value) * signs];
      for (size_t row = 0; row < 8 * (byte + 1); ++row) {
        for (size_t bit = 0; bit < 8; ++bit)
          effect[row] +=
              static_cast<float>(factor[row * stride + 8 * byte + bit]) * ((value >> bit & 1) != 0 ? 1.0f : -1.0f);
      }
      for (size_t row = 0; row < 8; ++row) {
        const float part = own.emplace_back(effect[8 * byte + row]);
        costs_[(byte * 9 + row) * kValues + value] = -2 * part;
        costs_[(byte * 9 + 8) * kValues + value] += part * part;
      }
    }
    blocks_.emplace_back(kernels, block, own.data());
  }
}

void SignSearch::extend(const Path& from, size_t byte, size_t value, Path& to) const {
  const float* effect = &effects_[(byte * kValues + value) * 8 * bytes_];
  for (size_t row = 0; row < 8 * (byte + 1); ++row) to.rest[row] = from.rest[row] - effect[row];
  const float* own = &to.rest[8 * byte];
  to.cost = std::inner_product(own, own + 8, own, from.cost);
  to.bytes = from.bytes;
  to.bytes[byte] = static_cast<uint8_t>(value);
}

SignSearch::Path SignSearch::searchBeam(const Path& start, size_t beamWidth) const {
  Path paths[2][kMaxBeamWidth];
  paths[bytes_ % 2][0] = start;
  for (size_t byte = bytes_, beams = 1; byte-- > 0;) {
    const Path* from = paths[1 - byte % 2];
    Candidates candidates(byte == 0 ? 1 : beamWidth);
    CodewordSearch::Keys keys[kMaxBeamWidth];
    for (size_t beam = 0; beam < beams; ++beam) {
      keys[beam] = blocks_[byte].search(0, &from[beam].rest[8 * byte]);
      for (size_t indexClass = 0; indexClass < cpu::kSearchClasses; ++indexClass) {
        const auto key = std::bit_cast<int32_t>(from[beam].cost + std::bit_cast<float>(keys[beam][indexClass]));
        if (key < candidates.keyAt(candidates.kept - 1) || beam == 0) candidates.offer(key, beam, indexClass);
      }
    }
    beams = candidates.kept;
    for (size_t place = 0; place < beams; ++place) {
      const size_t beam = candidates.beamAt(place);
      const size_t indexClass = candidates.classAt(place);
      extend(from[beam], byte, blocks_[byte].indexOf(keys[beam][indexClass], indexClass), paths[byte % 2][place]);
    }
  }
  return paths[0][0];
}

void SignSearch::searchAll(const Path& path, size_t byte, Path& best) const {
  const float* own = &path.rest[8 * byte];
  Path next;
  if (byte == 0) {
    extend(path, 0, blocks_[0].nearest(0, own), next);
    if (next.cost < best.cost) best = next;
    return;
  }
  float costs[kValues];
  float point[9];
  *std::copy_n(own, 8, point) = 1;
  kernels_->ops.multiplyBlock(
      {1, kValues, 9, point, 9, 1, DType::F32, &costs_[byte * 9 * kValues], kValues, costs, kValues, false});
  const float shared = std::inner_product(own, own + 8, own, path.cost);
  for (size_t value = 0; value < kValues; ++value) {
    if (!(shared + costs[value] < best.cost)) continue;
    extend(path, byte, value, next);
    searchAll(next, byte - 1, best);
  }
}

void SignSearch::improve(const float* point, size_t beamWidth, bool given, uint16_t* indices) const {
  const size_t signs = 8 * bytes_;
  Path start;
  start.rest.fill(0);
  for (size_t channel = 0; channel < length_; ++channel) {
    for (size_t row = 0; row < signs; ++row) start.rest[row] += point[channel] * lift_[channel * signs + row];
  }
  // An exact search needs only a good first bound.
  Path best = searchBeam(start, exact_ && bytes_ <= 2 ? 2 : beamWidth);
  if (given) {
    Path held = start;
    for (size_t byte = bytes_; byte-- > 0;) extend(held, byte, indices[byte], held);
    if (!(best.cost < held.cost)) best = held;
  }
  if (exact_) searchAll(start, bytes_ - 1, best);
  std::copy_n(best.bytes.begin(), bytes_, indices);
}

}  // namespace dq::fit
