#include "fit/scalar_codes.h"

#include <algorithm>
#include <cmath>
#include <vector>

#include "core/code_stream.h"
#include "cpu/rotation.h"

namespace dq::fit {
namespace {

struct Energy {
  double signal = 0;
  double error = 0;
};

// Four running sums hide the latency of addition, in an order that is the same everywhere.
template <class Term>
double sumOver(size_t count, const Term& term) {
  double sums[4] = {};
  size_t index = 0;
  for (; index + 4 <= count; index += 4) {
    for (size_t lane = 0; lane < 4; ++lane) sums[lane] += term(index + lane);
  }
  for (; index < count; ++index) sums[0] += term(index);
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

class RowFitter {
 public:
  RowFitter(const WeightSpec& spec, const ScalarGrid& grid, const ScalarCodes& out)
      : spec_(spec), grid_(grid), out_(out) {}

  Energy fit(size_t index, cpu::ScaledRow row, uint8_t* codes) const {
    const size_t groupSize = spec_.groupSize == 0 ? spec_.width : spec_.groupSize;
    Energy energy;
    for (size_t start = 0, slot = index * spec_.groups(); start < spec_.width; start += groupSize, ++slot) {
      const Group group{row.values + start, std::min(groupSize, spec_.width - start), row.scale, codes + start, slot};
      const double signal =
          sumOver(group.length, [&](size_t at) { return double{group.values[at]} * group.values[at]; });
      energy.signal += signal * row.scale * row.scale;
      energy.error += (spec_.levels ? fitLevels(group, signal) : fitUniform(group)) * row.scale * row.scale;
    }
    writeCodes(codes, spec_.width, spec_.bits, out_.codes + index * spec_.rowBytes());
    return energy;
  }

 private:
  struct Group {
    const float* values;
    size_t length;
    double scale;  // of the values
    uint8_t* codes;
    size_t slot;  // in the scales and zeros
  };

  // Stores a step, and returns it as stored. Both are in the units of the group's values.
  double storeScale(const Group& group, double step) const {
    constexpr double kLargestBf16 = 0x1.fep127;
    const auto scale = static_cast<float>(std::min(step * group.scale, kLargestBf16));
    if (out_.scaleType == DType::F32) {
      static_cast<float*>(out_.scales)[group.slot] = scale;
    } else {
      // Rounded up, so that the group's largest value is not clipped.
      static_cast<uint16_t*>(out_.scales)[group.slot] =
          static_cast<uint16_t>((std::bit_cast<uint32_t>(scale) + 0xffff) >> 16);
    }
    return floatAt(out_.scaleType, out_.scales, group.slot) / group.scale;
  }

  template <class Level>
  static double squaredError(const Group& group, double step, const Level& levelAt) {
    return sumOver(group.length, [&](size_t at) {
      const double difference = group.values[at] - step * levelAt(at);
      return difference * difference;
    });
  }

  double fitLevels(const Group& group, double squaredNorm) const {
    const double norm = std::sqrt(squaredNorm);
    const float inverse = norm > 0x1p-100 ? static_cast<float>(1 / norm) : 0;
    const float* boundaries = grid_.boundaries.data();
    // One step of the binary search for all values at a time: no branch, and no chain of dependent loads.
    std::fill_n(group.codes, group.length, uint8_t{0});
    for (int half = 1 << (spec_.bits - 1); half > 0; half /= 2) {
      for (size_t at = 0, length = group.length; at < length; ++at) {
        const int code = group.codes[at];
        group.codes[at] =
            static_cast<uint8_t>(code + half * (boundaries[code + half - 1] < group.values[at] * inverse));
      }
    }
    const auto levelAt = [&, levels = spec_.levels.as<int8_t>()](size_t at) {
      return static_cast<double>(levels[group.codes[at]]);
    };
    const double overlap =
        grid_.unbiased ? sumOver(group.length, [&](size_t at) { return group.values[at] * levelAt(at); }) : 0;
    return squaredError(group, storeScale(group, overlap > 0 ? squaredNorm / overlap : norm * grid_.step), levelAt);
  }

  double fitUniform(const Group& group) const {
    float least = 0;
    float greatest = 0;
    for (size_t at = 0; at < group.length; ++at) {
      least = std::min(least, group.values[at]);
      greatest = std::max(greatest, group.values[at]);
    }
    const int half = 1 << (spec_.bits - 1);
    const int top = 2 * half - 1;
    const bool zeroPoint = out_.zeros != nullptr;
    const double step = storeScale(
        group, zeroPoint ? (double{greatest} - least) / top : double{std::max(greatest, -least)} / (half - 1));
    const double inverse = step > 0 ? 1 / step : 0;
    // Adding and removing 1.5 * 2^52 rounds to nearest, ties to even, without a call.
    const auto steps = [inverse](double value) { return static_cast<int>(value * inverse + 0x1.8p52 - 0x1.8p52); };
    const int zero = zeroPoint ? std::min(steps(-least), top) : half;
    if (zeroPoint) out_.zeros[group.slot] = static_cast<uint8_t>(zero);
    for (size_t at = 0, length = group.length; at < length; ++at) {
      group.codes[at] = static_cast<uint8_t>(std::clamp(steps(group.values[at]) + zero, zeroPoint ? 0 : 1, top));
    }
    return squaredError(group, step, [&](size_t at) { return group.codes[at] - zero; });
  }

  const WeightSpec& spec_;
  const ScalarGrid& grid_;
  const ScalarCodes& out_;
};

[[noreturn]] void reportNonFinite(const Matrix& weight, size_t row) {
  for (size_t column = 0; column < weight.columns; ++column) {
    const float value = floatAt(weight.dtype, weight.row(row), column);
    if (!std::isfinite(value)) {
      fail(code::kNonFinite, "weight[", row, ", ", column, "] is ", std::isnan(value) ? "NaN" : "infinite");
    }
  }
  fail(code::kNonFinite, "weight row ", row, " overflows f32 when it is rotated");
}

}  // namespace

double fitScalarCodes(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec, const ScalarGrid& grid,
                      const ScalarCodes& out) {
  const RowFitter fitter(spec.weight, grid, out);
  std::vector<Energy> energies(weight.rows);
  context.control.expect(weight.rows);
  cpu::Rotation(spec.rotation).apply(context, weight, [&](size_t index, cpu::ScaledRow row, uint8_t* scratch) {
    energies[index] = std::isnan(row.scale) ? Energy{row.scale, row.scale} : fitter.fit(index, row, scratch);
    context.control.advance(1);
  });

  // In row order, so that neither the sum nor the row that an error names depends on the threads.
  Energy total;
  for (size_t row = 0; row < weight.rows; ++row) {
    if (std::isnan(energies[row].signal)) reportNonFinite(weight, row);
    total = {total.signal + energies[row].signal, total.error + energies[row].error};
  }
  return total.signal > 0 ? std::sqrt(total.error / total.signal) : 0;
}

}  // namespace dq::fit
