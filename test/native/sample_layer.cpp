#include "sample_layer.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <cstring>
#include <numeric>

namespace dq::test {
namespace {

constexpr double kEpsilon = 0x1p-24;

double normOf(const std::vector<double>& values) {
  return std::sqrt(std::inner_product(values.begin(), values.end(), values.begin(), 0.0));
}

constexpr std::array<double, 8> kE2m1 = {0, 0.5, 1, 1.5, 2, 3, 4, 6};

double nearestE2m1(double value) {
  const auto nearer = [size = std::abs(value)](double a, double b) { return std::abs(a - size) < std::abs(b - size); };
  return std::copysign(*std::min_element(kE2m1.begin(), kE2m1.end(), nearer), value);
}

double floorToPowerOfTwo(double value) { return std::exp2(std::floor(std::log2(value))); }

double roundToThreeBits(double value) {
  const double step = floorToPowerOfTwo(value) / 8;
  return step * std::nearbyint(value / step);
}

}  // namespace

std::vector<uint8_t> narrow(DType dtype, const std::vector<float>& values) {
  std::vector<uint8_t> bytes(values.size() * sizeOf(dtype));
  for (size_t index = 0; index < values.size(); ++index) {
    const uint16_t half = dtype == DType::F16 ? floatToF16(values[index]) : floatToBf16(values[index]);
    std::memcpy(&bytes[index * sizeOf(dtype)], dtype == DType::F32 ? static_cast<const void*>(&values[index]) : &half,
                sizeOf(dtype));
  }
  return bytes;
}

std::string Recipe::text() const {
  using std::to_string;
  return to_string(outFeatures) + "x" + to_string(inFeatures) + " W" + to_string(weightBits) + " table " +
         to_string(largestWeightLevel) + (weightZeros ? " zeros" : "") + " g" + to_string(groupSize) + " " +
         activationFormat + to_string(activationBits) + " rotation " + rotation + " " + weightFormat + " rank " +
         to_string(rank) + (smooth ? " smooth" : "") + (ordered ? " ordered" : "") + " codebooks " +
         to_string(codebooks) + "x" + to_string(codeBits) + "g" + to_string(vectorLength);
}

std::vector<float> normals(size_t count, uint32_t seed) {
  std::mt19937 random(seed);
  std::normal_distribution<float> normal;
  std::vector<float> values(count);
  for (float& value : values) value = normal(random);
  return values;
}

std::vector<double> SampleLayer::addFloats(const std::string& name, DType dtype, std::vector<size_t> shape,
                                           const std::vector<float>& values) {
  const uint8_t* kept = add(name, dtype, std::move(shape), narrow(dtype, values));
  std::vector<double> stored;
  for (size_t index = 0; index < values.size(); ++index) stored.push_back(floatAt(dtype, kept, index));
  return stored;
}

SampleLayer::SampleLayer(const Recipe& recipe, uint32_t seed)
    : recipe_(recipe),
      random_(seed),
      width_(recipe.rotation == "none" ? recipe.inFeatures : roundUp(recipe.inFeatures, 64)),
      blockSize_(std::min(size_t{1} << std::countr_zero(width_), recipe.rotation == "blocks" ? 128 : width_)),
      bias_(normals(recipe.outFeatures, seed + 1)) {
  if (recipe_.groupSize >= width_ && recipe.weightFormat != "fp4") recipe_.groupSize = 0;
  const auto number = [](auto value) { return Attribute(static_cast<double>(value)); };
  description.attributes = {
      {"method", std::string("test")},
      {"inFeatures", number(recipe.inFeatures)},
      {"outFeatures", number(recipe.outFeatures)},
      {"width", number(width_)},
      {"weightFormat", recipe.weightFormat},
      {"weightBits", number(recipe.weightFormat == "ternary" ? 1.58 : recipe.weightBits)},
      {"groupSize", number(recipe_.groupSize)},
      {"rotation", recipe.rotation},
      {"activationFormat", recipe.activationFormat},
      {"activationBits", number(recipe.activationBits)},
  };
  addRotation();
  addSmoothingAndOrder();
  weights_.resize(recipe.outFeatures * width_);
  weightBounds_.resize(weights_.size());
  recipe.weightFormat == "additive" || recipe.weightFormat == "lifted" ? addCodebooks()
  : recipe.weightFormat == "columns"                                   ? addColumns()
  : recipe.weightFormat == "lattice"                                   ? addLattices()
                                                                       : addWeights();
  addActivation();
  if (recipe.rank > 0) {
    description.attributes["rank"] = number(recipe.rank);
    down_ = addFloats("down", recipe.branchType, {recipe.rank, recipe.inFeatures},
                      normals(recipe.rank * recipe.inFeatures, 21));
    up_ = addFloats("up", recipe.branchType, {recipe.outFeatures, recipe.rank},
                    normals(recipe.outFeatures * recipe.rank, 22));
  }
  add("bias", DType::F32, {recipe.outFeatures}, bias_);
}

std::vector<int8_t> SampleLayer::mirroredLevels(int bits, int largest) {
  std::vector<int8_t> positive(static_cast<size_t>(largest));
  std::iota(positive.rbegin(), positive.rend(), int8_t{1});
  std::shuffle(positive.begin() + 1, positive.end(), random_);
  positive.resize(size_t{1} << (bits - 1));
  std::vector<int8_t> levels = positive;
  for (const int8_t level : positive) levels.push_back(static_cast<int8_t>(-level));
  std::sort(levels.begin(), levels.end());
  return levels;
}

void SampleLayer::addRotation() {
  if (recipe_.rotation == "dense") {
    std::vector<float> matrix = normals(recipe_.inFeatures * width_, 7);
    for (float& value : matrix) value /= std::sqrt(static_cast<float>(width_));
    add("rotation_matrix", DType::F32, {recipe_.inFeatures, width_}, matrix);
  }
  if (recipe_.rotation == "kronecker") {
    description.attributes["blockSize"] = static_cast<double>(blockSize_);
    for (const auto& [name, side] :
         {std::pair{"kronecker_left", width_ / blockSize_}, {"kronecker_right", blockSize_}}) {
      std::vector<float> factor = normals(side * side, 8);
      for (float& value : factor) value /= std::sqrt(static_cast<float>(side));
      add(name, DType::F32, {side, side}, factor);
    }
  }
  if (recipe_.rotation == "blocks") {
    description.attributes["blockSize"] = static_cast<double>(blockSize_);
    std::vector<float> blocks = normals(width_ * blockSize_, 9);
    for (float& value : blocks) value /= std::sqrt(static_cast<float>(blockSize_));
    add("rotation_blocks", DType::F32, {width_, blockSize_}, blocks);
  }
  if (recipe_.rotation != "hadamard") return;
  description.attributes["blockSize"] = static_cast<double>(blockSize_);
  description.attributes["rounds"] = static_cast<double>(recipe_.rounds);
  std::vector<uint8_t> signs(recipe_.rounds * width_ / 8);
  for (uint8_t& byte : signs) byte = static_cast<uint8_t>(random_());
  add("signs", DType::U8, {recipe_.rounds, width_ / 8}, signs);
  std::vector<uint32_t> permutation(recipe_.rounds * width_);
  for (uint32_t* round = permutation.data(); round < permutation.data() + permutation.size(); round += width_) {
    std::iota(round, round + width_, 0u);
    std::shuffle(round, round + width_, random_);
  }
  if (recipe_.permuted) add("permutation", DType::U32, {recipe_.rounds, width_}, permutation);
}

void SampleLayer::addSmoothingAndOrder() {
  smooth_.assign(recipe_.inFeatures, 1);
  if (recipe_.smooth) {
    std::vector<float> factors = normals(recipe_.inFeatures, 13);
    for (float& factor : factors) factor = std::exp(factor / 2);
    smooth_ = addFloats("smooth", recipe_.scaleType, {recipe_.inFeatures}, factors);
  }
  if (recipe_.shift != 0) description.attributes["shift"] = double{recipe_.shift};
  std::vector<uint32_t> order(width_);
  std::iota(order.begin(), order.end(), 0u);
  std::shuffle(order.begin(), order.end(), random_);
  if (recipe_.ordered) add("order", DType::U32, {width_}, order);
}

// Returns them with the row scales multiplied in.
std::vector<double> SampleLayer::addScales(size_t groups) {
  const size_t rows = recipe_.outFeatures;
  std::vector<double> scales;
  if (recipe_.weightFormat == "fp4") {
    const bool nvfp4 = recipe_.groupSize == 16;
    std::vector<uint8_t> codes(rows * groups);
    for (uint8_t& code : codes) {
      // Small E4M3 codes more often than large ones, so that subnormals show in the sums.
      code = static_cast<uint8_t>(nvfp4 ? random_() % (rows % 2 == 0 ? 20 : 127) : 122 + random_() % 10);
      scales.push_back(nvfp4 ? std::ldexp(code % 8 + (code < 8 ? 0 : 8), std::max(code / 8, 1) - 10)
                             : std::exp2(code - 127));
    }
    add("scales", nvfp4 ? DType::E4M3 : DType::E8M0, {rows, groups}, codes);
  } else {
    // Equal terms all round the same way, so an extreme layer's error would hang on the digits of a drawn scale.
    scales = addFloats("scales", recipe_.scaleType, {rows, groups},
                       recipe_.extreme ? std::vector<float>(rows * groups, 1) : normals(rows * groups, 11));
  }
  if (!recipe_.rowScales) return scales;
  const size_t count = rows % 3 == 0 ? 1 : rows;
  const std::vector<double> outer = addFloats("row_scales", DType::F32, {count}, normals(count, 12));
  for (size_t index = 0; index < scales.size(); ++index) scales[index] *= outer[index / groups % count];
  return scales;
}

void SampleLayer::addWeights() {
  const size_t rows = recipe_.outFeatures;
  const bool ternary = recipe_.weightFormat == "ternary";
  const auto bits = static_cast<size_t>(recipe_.weightBits);
  const size_t groupSize = recipe_.groupSize == 0 ? width_ : recipe_.groupSize;
  const size_t groups = divideUp(width_, groupSize);
  const size_t rowBytes = ternary ? divideUp(width_, 5) : divideUp(width_ * bits, 8);
  const int half = ternary ? 1 : 1 << (bits - 1);
  std::vector<double> table;
  if (recipe_.largestWeightLevel != 0) {
    const std::vector<int8_t> levels = mirroredLevels(recipe_.weightBits, recipe_.largestWeightLevel);
    add("levels", DType::I8, {levels.size()}, levels);
    table.assign(levels.begin(), levels.end());
  }
  for (size_t code = 0; code < 16 && recipe_.weightFormat == "fp4"; ++code)
    table.push_back(code < 8 ? kE2m1[code] : -kE2m1[code - 8]);

  const std::vector<double> scales = addScales(groups);
  std::vector<double> offsets(scales.size());
  if (recipe_.offsets) offsets = addFloats("offsets", recipe_.scaleType, {rows, groups}, normals(rows * groups, 14));
  std::vector<uint8_t> zeros(rows * groups, static_cast<uint8_t>(half));
  if (recipe_.weightZeros) {
    for (uint8_t& zero : zeros)
      zero = static_cast<uint8_t>(recipe_.extreme ? 2 * half - 1 : static_cast<int>(random_() % (1u << bits)));
    add("zeros", DType::U8, {rows, groups}, zeros);
  }

  std::vector<uint8_t> codes(rows * rowBytes);
  for (size_t row = 0; row < rows; ++row) {
    for (size_t channel = 0; channel < width_; ++channel) {
      const int code = recipe_.extreme ? 0 : static_cast<int>(random_() % (ternary ? 3 : 1u << bits));
      if (ternary)
        codes[row * rowBytes + channel / 5] += static_cast<uint8_t>(code * std::array{1, 3, 9, 27, 81}[channel % 5]);
      for (size_t bit = 0, at = channel * bits; bit < bits && !ternary; ++bit, ++at) {
        codes[row * rowBytes + at / 8] |= static_cast<uint8_t>((code >> bit & 1) << at % 8);
      }
      const size_t group = row * groups + channel / groupSize;
      const double level = table.empty() ? code - half : table[static_cast<size_t>(code)];
      const int zero = zeros[group] - half;
      weights_[row * width_ + channel] = scales[group] * (level - zero) + offsets[group];
      // The float GEMV sums levels, zero points and offsets apart.
      weightBounds_[row * width_ + channel] =
          std::abs(scales[group]) * (std::abs(level) + std::abs(zero)) + std::abs(offsets[group]);
    }
  }
  add("codes", DType::U8, {rows, rowBytes}, codes);
}

void SampleLayer::addActivation() {
  const bool levels = recipe_.activationFormat == "levels";
  if (!levels && recipe_.activationFormat != "int-clipped") return;
  if (recipe_.meanNorm) description.attributes["activationNorm"] = std::string("l1");
  // The top level is at 2.7 deviations, so some values are clipped.
  const double top = levels ? recipe_.largestTokenLevel : 1 << (recipe_.activationBits - 1);
  const double norm = recipe_.meanNorm ? 0.8 * static_cast<double>(width_) : std::sqrt(width_);
  add("activation_step", DType::F32, {1}, std::vector{static_cast<float>(std::min(2.7 / top / norm, 1.0))});
  if (!levels) return;
  description.attributes["unbiased"] = recipe_.unbiased;
  add("activation_levels", DType::I8, {size_t{1} << recipe_.activationBits},
      mirroredLevels(recipe_.activationBits, recipe_.largestTokenLevel));
}

std::vector<double> SampleLayer::transform(const float* token, float shift) const {
  std::vector<double> values(width_);
  for (size_t at = 0; at < recipe_.inFeatures; ++at) values[at] = (double{token[at]} + shift) / smooth_[at];
  const std::vector<double> rotated = rotate(values);
  for (size_t at = 0; at < width_; ++at)
    values[at] = rotated[recipe_.ordered ? description.tensors.at("order").indexAt(at) : at];
  return values;
}

std::vector<double> SampleLayer::rotate(std::vector<double> values) const {
  if (recipe_.rotation == "dense") {
    const float* matrix = description.tensors.at("rotation_matrix").as<float>();
    std::vector<double> product(width_);
    for (size_t index = 0; index < recipe_.inFeatures * width_; ++index)
      product[index % width_] += values[index / width_] * matrix[index];
    return product;
  }
  if (recipe_.rotation == "kronecker") {
    const float* left = description.tensors.at("kronecker_left").as<float>();
    const float* right = description.tensors.at("kronecker_right").as<float>();
    std::vector<double> product(width_);
    for (size_t to = 0, side = blockSize_; to < width_; ++to) {
      for (size_t from = 0; from < width_; ++from) {
        product[to] +=
            values[from] * left[to / side * (width_ / side) + from / side] * right[from % side * side + to % side];
      }
    }
    return product;
  }
  if (recipe_.rotation == "blocks") {
    const float* blocks = description.tensors.at("rotation_blocks").as<float>();
    std::vector<double> product(width_);
    for (size_t index = 0, side = blockSize_; index < width_ * side; ++index)
      product[index / side / side * side + index % side] += values[index / side] * blocks[index];
    return product;
  }
  for (size_t round = 0; recipe_.rotation == "hadamard" && round < recipe_.rounds; ++round) {
    std::vector<double> mixed(width_);
    for (size_t from = 0; from < width_; ++from) {
      const size_t entry = round * width_ + from;
      const size_t source = recipe_.permuted ? description.tensors.at("permutation").indexAt(entry) : from;
      const bool flipped = (description.tensors.at("signs").as<uint8_t>()[entry / 8] >> entry % 8 & 1) != 0;
      const double value = (flipped ? -1 : 1) * values[source] / std::sqrt(blockSize_);
      for (size_t to = 0, start = from / blockSize_ * blockSize_; to < blockSize_; ++to) {
        mixed[start + to] += std::popcount(to & from) % 2 == 0 ? value : -value;
      }
    }
    values = mixed;
  }
  return values;
}

// A value within float32's error of a boundary may go to either side: its slack is then the gap between them.
std::vector<Bounded> SampleLayer::quantize(const std::vector<double>& rotated) const {
  const double norm = normOf(rotated);
  // A few roundings of a typical value per butterfly stage, or per term of a dense product.
  const double stages =
      recipe_.rotation != "hadamard" ? std::sqrt(width_) : static_cast<double>(recipe_.rounds) * std::log2(blockSize_);
  const double noise = recipe_.rotation == "none" ? 0 : 4 * stages * kEpsilon * norm / std::sqrt(width_);
  std::vector<Bounded> result(width_);
  const auto roundAll = [&](size_t begin, size_t end, const auto& round) {
    for (size_t at = begin; at < end; ++at) {
      const double doubt = noise + 8 * kEpsilon * std::abs(rotated[at]);
      result[at] = {round(rotated[at]), round(rotated[at] + doubt) - round(rotated[at] - doubt) + doubt};
    }
  };

  const auto unitByNorm = [&] {
    const double sizes = std::accumulate(rotated.begin(), rotated.end(), 0.0,
                                         [](double sum, double value) { return sum + std::abs(value); });
    return (recipe_.meanNorm ? sizes : norm) * *description.tensors.at("activation_step").as<float>();
  };

  if (recipe_.activationFormat == "float") {
    roundAll(0, width_, [](double value) { return value; });
  } else if (recipe_.activationFormat == "int-clipped") {
    const double half = 1 << (recipe_.activationBits - 1);
    const double unit = unitByNorm();
    if (unit > 0)
      roundAll(0, width_, [&](double value) { return unit * std::clamp(std::round(value / unit), -half, half - 1); });
  } else if (recipe_.activationFormat.ends_with("fp4")) {
    const auto largestIn = [&](size_t begin, size_t end) {
      return std::abs(*std::max_element(&rotated[begin], rotated.data() + end,
                                        [](double a, double b) { return std::abs(a) < std::abs(b); }));
    };
    for (size_t begin = 0; begin < width_; begin += recipe_.groupSize) {
      const size_t end = std::min(begin + recipe_.groupSize, width_);
      const double largest = largestIn(begin, end);
      if (largest == 0) continue;
      const double least = floorToPowerOfTwo(largestIn(0, width_)) * 0x1p-16;
      const auto scaleFor = [&](double size) {
        return recipe_.activationFormat == "mxfp4" ? floorToPowerOfTwo(size) / 4
                                                   : roundToThreeBits(std::max(size / 6, least));
      };
      const double scale = scaleFor(largest);
      roundAll(begin, end, [&](double value) { return scale * nearestE2m1(value / scale); });
      // A scale at a boundary may go to either side too, and then every value may move by a step.
      const double doubt = noise + 8 * kEpsilon * largest;
      for (size_t at = begin; at < end && scaleFor(largest + doubt) != scaleFor(largest - doubt); ++at)
        result[at].slack += largest / 2;
    }
  } else if (recipe_.activationFormat == "levels") {
    const int8_t* levels = description.tensors.at("activation_levels").as<int8_t>();
    const double unit = unitByNorm();
    roundAll(0, width_, [&](double value) {
      const auto nearer = [&](int a, int b) { return std::abs(a * unit - value) < std::abs(b * unit - value); };
      return unit * *std::min_element(levels, levels + (1 << recipe_.activationBits), nearer);
    });
    if (recipe_.unbiased && norm > 0) {
      Bounded overlap;
      for (size_t at = 0; at < width_; ++at) {
        overlap = {overlap.value + rotated[at] * result[at].value,
                   overlap.slack + std::abs(rotated[at]) * result[at].slack};
      }
      const double gain = norm * norm / overlap.value;
      for (Bounded& each : result)
        each = {each.value * gain, gain * (each.slack + std::abs(each.value) * overlap.slack / overlap.value)};
    }
  } else {
    const size_t groupSize = recipe_.groupSize == 0 ? width_ : recipe_.groupSize;
    for (size_t begin = 0; begin < width_; begin += groupSize) {
      const size_t end = std::min(begin + groupSize, width_);
      const auto [least, greatest] = std::minmax_element(rotated.data() + begin, rotated.data() + end);
      const double below = std::max(0.0, -*least);
      const double above = std::max(0.0, *greatest);
      const bool symmetric = recipe_.activationFormat == "int";
      const double steps = (1 << (recipe_.activationBits - symmetric)) - 1;
      const bool zeroPoint = recipe_.activationFormat == "int-zero-point";
      const double step = (zeroPoint ? below + above : std::max(below, above)) / steps;
      if (step == 0) continue;
      const double zero = zeroPoint ? std::round(below / step) : 0;
      roundAll(begin, end, [&](double value) {
        return step *
               std::clamp(std::round(value / step), symmetric ? -steps : -zero, symmetric ? steps : steps - zero);
      });
      // A zero point at a tie may go to either side, which moves the two values at the ends of the range.
      if (zeroPoint && std::abs(std::abs(below / step - zero) - 0.5) * step <= 2 * noise + 8 * kEpsilon * below) {
        for (const double* extreme : {least, greatest})
          result[static_cast<size_t>(extreme - rotated.data())].slack += step;
      }
    }
  }
  return result;
}

std::vector<Bounded> SampleLayer::branch(const float* token, double productError) const {
  const double relative = (4 + std::sqrt(recipe_.inFeatures + recipe_.rank)) * kEpsilon + 2 * productError;
  std::vector<Bounded> y(recipe_.outFeatures);
  for (size_t index = 0; index < recipe_.rank; ++index) {
    Bounded hidden;
    for (size_t at = 0; at < recipe_.inFeatures; ++at) {
      const double term = down_[index * recipe_.inFeatures + at] * token[at];
      hidden = {hidden.value + term, hidden.slack + relative * std::abs(term)};
    }
    for (size_t row = 0; row < y.size(); ++row) {
      const double up = up_[row * recipe_.rank + index];
      y[row] = {y[row].value + up * hidden.value, y[row].slack + std::abs(up) * hidden.slack};
    }
  }
  return y;
}

std::vector<Bounded> SampleLayer::forward(const float* token, double productError) const {
  const std::vector<Bounded> x = quantize(transform(token, recipe_.shift));
  // Integer sums are exact, so only spans are rounded. Rounding errors of a float sum add like a random walk.
  const double terms = static_cast<double>(width_) / (recipe_.activationFormat == "float" ? 1 : 16);
  const double relative = (4 + std::sqrt(terms + static_cast<double>(recipe_.rank))) * kEpsilon +
                          (recipe_.activationFormat == "float" ? productError : 0);
  std::vector<Bounded> y = branch(token, productError);
  for (size_t row = 0; row < y.size(); ++row) {
    y[row] = {y[row].value + bias_[row], y[row].slack + 2 * kEpsilon * std::abs(bias_[row])};
    for (size_t at = 0; at < width_; ++at) {
      y[row].value += weights_[row * width_ + at] * x[at].value;
      y[row].slack += weightBounds_[row * width_ + at] * (x[at].slack + relative * std::abs(x[at].value));
    }
  }
  return y;
}

}  // namespace dq::test
