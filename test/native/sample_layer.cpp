#include "sample_layer.h"

#include <algorithm>
#include <bit>
#include <cmath>
#include <numeric>

namespace dq::test {
namespace {

constexpr double kEpsilon = 0x1p-24;

double normOf(const std::vector<double>& values) {
  return std::sqrt(std::inner_product(values.begin(), values.end(), values.begin(), 0.0));
}

}  // namespace

std::string Recipe::text() const {
  using std::to_string;
  return to_string(outFeatures) + "x" + to_string(inFeatures) + " W" + to_string(weightBits) + " table " +
         to_string(largestWeightLevel) + (weightZeros ? " zeros" : "") + " g" + to_string(groupSize) + " " +
         activationFormat + to_string(activationBits) + " rotation " + rotation;
}

std::vector<float> normals(size_t count, uint32_t seed) {
  std::mt19937 random(seed);
  std::normal_distribution<float> normal;
  std::vector<float> values(count);
  for (float& value : values) value = normal(random);
  return values;
}

template <class Element>
const Element* SampleLayer::add(const std::string& name, DType dtype, std::vector<size_t> shape,
                                const std::vector<Element>& values) {
  const auto* bytes = reinterpret_cast<const uint8_t*>(values.data());
  const uint8_t* kept = storage_.emplace_back(bytes, bytes + values.size() * sizeof(Element)).data();
  description.tensors[name] = {dtype, std::move(shape), kept};
  return reinterpret_cast<const Element*>(kept);
}

SampleLayer::SampleLayer(const Recipe& recipe, uint32_t seed)
    : recipe_(recipe),
      random_(seed),
      width_(recipe.rotation == "none" ? recipe.inFeatures : roundUp(recipe.inFeatures, 64)),
      blockSize_(size_t{1} << std::countr_zero(width_)),
      bias_(normals(recipe.outFeatures, seed + 1)) {
  if (recipe_.groupSize >= width_) recipe_.groupSize = 0;
  const auto number = [](auto value) { return Attribute(static_cast<double>(value)); };
  description.attributes = {
      {"method", std::string("test")},
      {"inFeatures", number(recipe.inFeatures)},
      {"outFeatures", number(recipe.outFeatures)},
      {"width", number(width_)},
      {"weightBits", number(recipe.weightBits)},
      {"groupSize", number(recipe_.groupSize)},
      {"rotation", recipe.rotation},
      {"activationFormat", recipe.activationFormat},
      {"activationBits", number(recipe.activationBits)},
  };
  addRotation();
  addWeights();
  addActivation();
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

void SampleLayer::addWeights() {
  const size_t rows = recipe_.outFeatures;
  const auto bits = static_cast<size_t>(recipe_.weightBits);
  const size_t groupSize = recipe_.groupSize == 0 ? width_ : recipe_.groupSize;
  const size_t groups = divideUp(width_, groupSize);
  const size_t rowBytes = divideUp(width_ * bits, 8);
  const int half = 1 << (bits - 1);
  const int8_t* table = nullptr;
  if (recipe_.largestWeightLevel != 0) {
    table =
        add("levels", DType::I8, {size_t{1} << bits}, mirroredLevels(recipe_.weightBits, recipe_.largestWeightLevel));
  }

  std::vector<float> floats = normals(rows * groups, 11);
  std::vector<uint16_t> halves(floats.size());
  std::transform(floats.begin(), floats.end(), halves.begin(),
                 recipe_.scaleType == DType::F16 ? floatToF16 : floatToBf16);
  const void* scales = recipe_.scaleType == DType::F32
                           ? static_cast<const void*>(add("scales", DType::F32, {rows, groups}, floats))
                           : add("scales", recipe_.scaleType, {rows, groups}, halves);
  std::vector<uint8_t> zeros(rows * groups, static_cast<uint8_t>(half));
  if (recipe_.weightZeros) {
    for (uint8_t& zero : zeros)
      zero = static_cast<uint8_t>(recipe_.extreme ? 2 * half - 1 : static_cast<int>(random_() % (1u << bits)));
    add("zeros", DType::U8, {rows, groups}, zeros);
  }

  std::vector<uint8_t> codes(rows * rowBytes);
  for (size_t row = 0; row < rows; ++row) {
    for (size_t channel = 0; channel < width_; ++channel) {
      const int code = recipe_.extreme ? 0 : static_cast<int>(random_() % (1u << bits));
      for (size_t bit = 0, at = channel * bits; bit < bits; ++bit, ++at) {
        codes[row * rowBytes + at / 8] |= static_cast<uint8_t>((code >> bit & 1) << at % 8);
      }
      const size_t group = row * groups + channel / groupSize;
      const double scale = floatAt(recipe_.scaleType, scales, group);
      weights_.push_back(scale * (table ? table[code] : code - zeros[group]));
      // The float GEMV sums levels and zero points apart.
      weightBounds_.push_back(std::abs(scale) *
                              (table ? std::abs(table[code]) : std::abs(code - half) + std::abs(zeros[group] - half)));
    }
  }
  add("codes", DType::U8, {rows, rowBytes}, codes);
}

void SampleLayer::addActivation() {
  if (recipe_.activationFormat != "levels") return;
  description.attributes["unbiased"] = recipe_.unbiased;
  add("activation_levels", DType::I8, {size_t{1} << recipe_.activationBits},
      mirroredLevels(recipe_.activationBits, recipe_.largestTokenLevel));
  // The top level is at 2.7 deviations, so some values are clipped.
  add("activation_step", DType::F32, {1},
      std::vector{static_cast<float>(2.7 / recipe_.largestTokenLevel / std::sqrt(width_))});
}

std::vector<double> SampleLayer::rotate(const float* token) const {
  std::vector<double> values(width_);
  if (recipe_.rotation == "dense") {
    const float* matrix = description.tensors.at("rotation_matrix").as<float>();
    for (size_t index = 0; index < recipe_.inFeatures * width_; ++index)
      values[index % width_] += double{token[index / width_]} * matrix[index];
    return values;
  }
  std::copy_n(token, recipe_.inFeatures, values.begin());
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
      recipe_.rotation == "dense" ? std::sqrt(width_) : static_cast<double>(recipe_.rounds) * std::log2(blockSize_);
  const double noise = recipe_.rotation == "none" ? 0 : 4 * stages * kEpsilon * norm / std::sqrt(width_);
  std::vector<Bounded> result(width_);
  const auto roundAll = [&](size_t begin, size_t end, const auto& round) {
    for (size_t at = begin; at < end; ++at) {
      const double doubt = noise + 8 * kEpsilon * std::abs(rotated[at]);
      result[at] = {round(rotated[at]), round(rotated[at] + doubt) - round(rotated[at] - doubt) + doubt};
    }
  };

  if (recipe_.activationFormat == "float") {
    roundAll(0, width_, [](double value) { return value; });
  } else if (recipe_.activationFormat == "levels") {
    const int8_t* levels = description.tensors.at("activation_levels").as<int8_t>();
    const double unit = norm * *description.tensors.at("activation_step").as<float>();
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
      const double step = (symmetric ? std::max(below, above) : below + above) / steps;
      if (step == 0) continue;
      const double zero = std::round(below / step);
      roundAll(begin, end, [&](double value) {
        return step *
               std::clamp(std::round(value / step), symmetric ? -steps : -zero, symmetric ? steps : steps - zero);
      });
    }
  }
  return result;
}

std::vector<Bounded> SampleLayer::forward(const float* token) const {
  const std::vector<Bounded> x = quantize(rotate(token));
  // Integer sums are exact, so only spans are rounded. Rounding errors of a float sum add like a random walk.
  const double terms = static_cast<double>(width_) / (recipe_.activationFormat == "float" ? 1 : 16);
  const double relative = (4 + std::sqrt(terms)) * kEpsilon;
  std::vector<Bounded> y(recipe_.outFeatures);
  for (size_t row = 0; row < y.size(); ++row) {
    y[row] = {bias_[row], 2 * kEpsilon * std::abs(bias_[row])};
    for (size_t at = 0; at < width_; ++at) {
      y[row].value += weights_[row * width_ + at] * x[at].value;
      y[row].slack += weightBounds_[row * width_ + at] * (x[at].slack + relative * std::abs(x[at].value));
    }
  }
  return y;
}

}  // namespace dq::test
