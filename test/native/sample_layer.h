// A random layer description, and its product in plain float64, written from docs/reference/file-format.md.
#pragma once

#include <cstdint>
#include <list>
#include <random>
#include <span>
#include <string>
#include <vector>

#include "formats/description.h"

namespace dq::test {

struct Recipe {
  size_t inFeatures = 64;
  size_t outFeatures = 64;
  int weightBits = 4;
  int largestWeightLevel = 0;  // 0: no level table
  size_t groupSize = 0;
  bool weightZeros = false;
  std::string activationFormat = "int";
  int activationBits = 4;
  int largestTokenLevel = 61;
  bool unbiased = false;
  std::string rotation = "none";
  size_t rounds = 1;
  bool permuted = true;
  DType scaleType = DType::F32;
  // Every weight gets the lowest code.
  bool extreme = false;
  std::string weightFormat = "int";  // fp4 needs groups of 16 or 32
  bool rowScales = false;
  bool offsets = false;
  bool meanNorm = false;
  bool smooth = false;
  float shift = 0;
  bool ordered = false;
  size_t rank = 0;
  DType branchType = DType::BF16;
  // For the weight formats "additive" and "lifted".
  size_t codebooks = 2;
  size_t codeBits = 8;
  size_t vectorLength = 8;
  // For "columns", with the last two.
  size_t residualBits = 0;
  size_t columnGroups = 1;
  size_t outlierColumns = 0;
  bool int4 = false;
  // For "lattice", with vectorLength.
  size_t latticeColumns = 128;

  std::string text() const;
};

// A true value, and how far from it float32 arithmetic may land.
struct Bounded {
  double value = 0;
  double slack = 0;
};

class SampleLayer {
 public:
  SampleLayer(const Recipe& recipe, uint32_t seed);
  SampleLayer(const SampleLayer&) = delete;

  Description description;

  // Bias included. Backend explains `productError`.
  std::vector<Bounded> forward(const float* token, double productError) const;
  std::vector<double> transform(const float* token, float shift) const;
  const std::vector<double>& transformedWeights() const { return weights_; }
  // What the low-rank branch adds to each output.
  std::vector<Bounded> branch(const float* token, double productError = 0) const;
  size_t width() const { return width_; }

 private:
  template <class Element>
  const Element* add(const std::string& name, DType dtype, std::vector<size_t> shape,
                     const std::vector<Element>& values);
  // Returns the values as stored.
  std::vector<double> addFloats(const std::string& name, DType dtype, std::vector<size_t> shape,
                                const std::vector<float>& values);
  std::vector<double> addScales(size_t groups);
  std::vector<double> rotate(std::vector<double> values) const;
  std::vector<int8_t> mirroredLevels(int bits, int largest);
  void addRotation();
  void addSmoothingAndOrder();
  void addWeights();
  // These are in sample_vectors.cpp.
  void addCodebooks();
  void addColumns();
  void addLattices();
  // Rounds the codebooks if the tokens are quantized. Each sum takes a codeword from every codebook of one set.
  void roundCodebooks(const std::vector<std::vector<std::span<double>>>& sets) const;
  void addTerm(size_t row, size_t channel, double term);
  void addActivation();
  std::vector<Bounded> quantize(const std::vector<double>& rotated) const;

  Recipe recipe_;
  std::mt19937 random_;
  size_t width_;
  size_t blockSize_;
  std::list<std::vector<uint8_t>> storage_;
  std::vector<double> weights_;
  std::vector<double> weightBounds_;  // what rounding errors are proportional to
  std::vector<float> bias_;
  std::vector<double> smooth_;
  std::vector<double> down_;
  std::vector<double> up_;
};

template <class Element>
const Element* SampleLayer::add(const std::string& name, DType dtype, std::vector<size_t> shape,
                                const std::vector<Element>& values) {
  const auto* bytes = reinterpret_cast<const uint8_t*>(values.data());
  const uint8_t* kept = storage_.emplace_back(bytes, bytes + values.size() * sizeof(Element)).data();
  description.tensors[name] = {dtype, std::move(shape), kept};
  return reinterpret_cast<const Element*>(kept);
}

// The elements of a float dtype, as bytes.
std::vector<uint8_t> narrow(DType dtype, const std::vector<float>& values);

std::vector<float> normals(size_t count, uint32_t seed);

}  // namespace dq::test
