// The sample layer's weights in vectors.
#include <algorithm>
#include <cmath>

#include "sample_layer.h"

namespace dq::test {
namespace {

void putBits(uint8_t* stream, size_t at, size_t bits, size_t value) {
  for (size_t bit = 0; bit < bits; ++bit, ++at) stream[at / 8] |= static_cast<uint8_t>((value >> bit & 1) << at % 8);
}

double largestMagnitude(std::span<const double> values) {
  return std::max(-std::ranges::min(values), std::ranges::max(values));
}

}  // namespace

void SampleLayer::addTerm(size_t row, size_t channel, double term) {
  if (row >= recipe_.outFeatures || channel >= width_) return;
  weights_[row * width_ + channel] += term;
  weightBounds_[row * width_ + channel] += std::abs(term);
}

void SampleLayer::roundCodebooks(const std::vector<std::vector<std::span<double>>>& sets) const {
  if (recipe_.activationFormat == "float") return;
  double reach = 0;
  for (const auto& books : sets) {
    double sum = 0;
    for (const auto& book : books) sum += largestMagnitude(book);
    reach = std::max(reach, sum);
  }
  const double unit = static_cast<float>(reach / (127 - 0.5 * static_cast<double>(sets.back().size())));
  for (const auto& books : sets) {
    for (const auto& book : books) {
      for (double& entry : book) entry = unit * std::nearbyint(entry / unit);
    }
  }
}

void SampleLayer::addCodebooks() {
  const size_t rows = recipe_.outFeatures, count = recipe_.codebooks, bits = recipe_.codeBits,
               length = recipe_.vectorLength;
  const size_t each = length << bits;
  description.attributes["vectorLength"] = static_cast<double>(length);
  description.attributes["weightBits"] = static_cast<double>(count * bits) / static_cast<double>(length);
  std::vector<double> entries(count * each);
  if (recipe_.weightFormat == "lifted") {
    description.attributes["signBits"] = static_cast<double>(8 * count);
    const std::vector<double> projection =
        addFloats("projection", recipe_.scaleType, {length, 8 * count}, normals(8 * count * length, 15));
    for (size_t index = 0; index < entries.size(); ++index) {
      for (size_t bit = 0; bit < 8; ++bit) {
        entries[index] +=
            projection[index % length * 8 * count + index / each * 8 + bit] * (index / length >> bit & 1 ? 1 : -1);
      }
      entries[index] = static_cast<float>(entries[index]);
    }
  } else {
    description.attributes["codebooks"] = static_cast<double>(count);
    description.attributes["codeBits"] = static_cast<double>(bits);
    entries = addFloats("codebooks", recipe_.scaleType, {count, size_t{1} << bits, length},
                        recipe_.extreme ? std::vector<float>(count * each, -1) : normals(count * each, 15));
  }
  std::vector<std::span<double>> books;
  for (size_t book = 0; book < count; ++book) books.emplace_back(&entries[book * each], each);
  roundCodebooks({books});

  const std::vector<double> scales = addScales(1);
  const size_t perRow = divideUp(width_, length) * count;
  const size_t rowBytes = divideUp(perRow * bits, 8);
  std::vector<uint8_t> codes(rows * rowBytes);
  for (size_t row = 0; row < rows; ++row) {
    for (size_t slot = 0; slot < perRow; ++slot) {
      const size_t index = random_() % (size_t{1} << bits);
      putBits(&codes[row * rowBytes], slot * bits, bits, index);
      for (size_t offset = 0; offset < length; ++offset)
        addTerm(row, slot / count * length + offset,
                scales[row] * entries[slot % count * each + index * length + offset]);
    }
  }
  add("codes", DType::U8, {rows, rowBytes}, codes);
}

void SampleLayer::addColumns() {
  struct Part {
    std::string prefix;
    size_t begin, end, length, groups, bits[2];
    std::vector<double> entries[2] = {};
  };
  const size_t rows = recipe_.outFeatures, outliers = std::min(recipe_.outlierColumns, width_ - 1);
  std::vector<Part> parts;
  if (outliers > 0) parts.push_back({"outlier_", 0, outliers, 1 + random_() % 16, 1, {1 + random_() % 13, 0}});
  parts.push_back({"",
                   outliers,
                   width_,
                   recipe_.vectorLength,
                   std::min(recipe_.columnGroups, width_ - outliers),
                   {recipe_.codeBits, recipe_.residualBits}});
  const auto set = [&](const char* name, size_t value) {
    if (value > 0) description.attributes[name] = static_cast<double>(value);
  };
  set("vectorLength", recipe_.vectorLength);
  set("codeBits", recipe_.codeBits);
  set("residualBits", recipe_.residualBits);
  set("codewordBits", recipe_.int4 ? 4 : 0);
  set("columnGroups", recipe_.int4 ? 0 : parts.back().groups);
  set("outlierColumns", outliers);
  set("outlierLength", outliers > 0 ? parts[0].length : 0);
  set("outlierBits", outliers > 0 ? parts[0].bits[0] : 0);
  description.attributes["weightBits"] =
      static_cast<double>(recipe_.codeBits + recipe_.residualBits) / static_cast<double>(recipe_.vectorLength);

  std::vector<std::vector<std::span<double>>> sets;
  for (Part& part : parts) {
    sets.resize(sets.size() + part.groups);
    for (size_t book = 0; book < 2 && part.bits[book] > 0; ++book) {
      const size_t each = part.length << part.bits[book];
      std::vector<double>& entries = part.entries[book];
      if (recipe_.int4) {
        std::vector<uint8_t> nibbles(each / 2);
        for (size_t index = 0; index < each; ++index) {
          entries.push_back(static_cast<int>(random_() % 16) - 8);
          putBits(nibbles.data(), 4 * index, 4, static_cast<size_t>(entries.back() + 16));
        }
        add("codebooks", DType::U8, {nibbles.size()}, nibbles);
      } else {
        entries = addFloats((book == 1 ? "residual_" : part.prefix) + "codebooks", recipe_.scaleType,
                            {part.groups, each / part.length, part.length},
                            normals(part.groups * each, static_cast<uint32_t>(random_())));
      }
      for (size_t group = 0; group < part.groups; ++group)
        sets[sets.size() - part.groups + group].emplace_back(&entries[group * each], each);
    }
  }
  if (!recipe_.int4) roundCodebooks(sets);

  const std::vector<double> scales = addScales(1);
  for (const Part& part : parts) {
    const size_t columns = part.end - part.begin, bits = part.bits[0] + part.bits[1],
                 rowBytes = divideUp(columns * bits, 8);
    const size_t strips = divideUp(rows, part.length);
    std::vector<uint8_t> codes(strips * rowBytes);
    for (size_t at = 0; at < strips * columns; ++at) {
      const size_t strip = at / columns, column = at % columns, group = column / divideUp(columns, part.groups);
      for (size_t book = 0; book < 2 && part.bits[book] > 0; ++book) {
        const size_t size = size_t{1} << part.bits[book], index = random_() % size;
        putBits(&codes[strip * rowBytes], column * bits + book * part.bits[0], part.bits[book], index);
        for (size_t offset = 0, row = strip * part.length; offset < part.length && row < rows; ++offset, ++row)
          addTerm(row, part.begin + column,
                  scales[row] * part.entries[book][(group * size + index) * part.length + offset]);
      }
    }
    add(part.prefix + "codes", DType::U8, {strips, rowBytes}, codes);
  }
}

void SampleLayer::addLattices() {
  const size_t rows = recipe_.outFeatures, length = recipe_.vectorLength, groupSize = recipe_.latticeColumns;
  const size_t groups = divideUp(width_, groupSize), columns = roundUp(width_, length), square = length * length;
  std::vector<uint8_t> widths(groups);
  std::vector<float> drawn = normals(groups * square, 16);
  std::vector<float> drawnMu(groups);
  for (size_t group = 0; group < groups; ++group) {
    widths[group] = static_cast<uint8_t>(1 + random_() % 5);
    drawnMu[group] = std::array{0.0f, 1e-3f, 1.0f, 30.0f, 255.0f}[random_() % 5];
    // Some points are clamped, and some bases are too small for the largest shift.
    const float size = std::array{2.0f, 1.0f, 0.1f}[random_() % 3] / std::sqrt(static_cast<float>(length)) /
                       static_cast<float>(1 << widths[group]);
    for (size_t index = 0; index < square; ++index) drawn[group * square + index] *= size;
  }
  drawn[0] = recipe_.extreme ? 3.875f : drawn[0];
  add("widths", DType::U8, {groups}, widths);
  const std::vector<double> bases = addFloats("bases", recipe_.scaleType, {groups, length, length}, drawn);
  const std::vector<double> mus = addFloats("mu", recipe_.scaleType, {groups}, drawnMu);
  size_t rowBits = 0;
  for (size_t channel = 0; channel < columns; ++channel) rowBits += widths[channel / groupSize];
  description.attributes["vectorLength"] = static_cast<double>(length);
  description.attributes["latticeColumns"] = static_cast<double>(groupSize);
  description.attributes["weightBits"] = static_cast<double>(rowBits) / static_cast<double>(columns);

  const std::vector<double> scales = addScales(1);
  std::vector<uint8_t> codes(rows * rowBits / 8);
  for (size_t vector = 0, at = 0; vector < rows * columns / length; ++vector) {
    const size_t row = vector * length / columns, first = vector * length % columns, group = first / groupSize,
                 bits = widths[group];
    const double mu = mus[group];
    const auto expanded = [mu](double y) {
      return mu == 0 ? y : std::copysign(std::expm1(std::abs(y) * std::log1p(mu)) / mu, y);
    };
    const std::span basis(&bases[group * square], square);
    double unit = 1.0 / 32;
    while (unit > 1.0 / 4096 && largestMagnitude(basis) / (unit / 2) <= 127) unit /= 2;
    std::vector<double> centred;
    for (; centred.size() < length; at += bits) {
      const size_t code = random_() % (1u << bits);
      putBits(codes.data(), at, bits, code);
      centred.push_back(static_cast<double>(code) - ((1 << bits) - 1) / 2.0);
    }
    for (size_t output = 0; output < length && first + output < width_; ++output) {
      double y = 0, rounded = 0, sizes = 0;
      for (size_t input = 0; input < length; ++input) {
        const double entry = basis[output * length + input];
        y += entry * centred[input];
        rounded += unit * std::nearbyint(entry / unit) * centred[input];
        sizes += std::abs(entry * centred[input]);
      }
      if (recipe_.activationFormat != "float") {
        const double cell = std::clamp(std::floor(64 * rounded), -64.0, 63.0);
        addTerm(row, first + output, scales[row] * std::nearbyint(127 * expanded((cell + 0.5) / 64)) / 127);
        continue;
      }
      y = std::clamp(y, -1.0, 1.0);
      addTerm(row, first + output, scales[row] * expanded(y));
      // The point's rounding errors, times the compander's slope.
      const double slope = mu == 0 ? 1 : std::log1p(mu) * (std::abs(expanded(y)) + 1 / mu);
      weightBounds_[row * width_ + first + output] += std::abs(scales[row]) * slope * sizes;
    }
  }
  add("codes", DType::U8, {rows, rowBits / 8}, codes);
}

}  // namespace dq::test
