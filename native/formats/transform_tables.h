#pragma once

#include <cstdint>
#include <vector>

#include "formats/layer_spec.h"
#include "formats/panel_layout.h"

namespace dq {

struct TransformView {
  size_t width = 0;  // a multiple of kWidthMultiple
  float shift = 0;
  const float* factors = nullptr;  // [width], zero in the padding; or none, and then no shift either
  size_t blockSize = 0;
  size_t rounds = 0;                      // 0: no rotation
  const uint32_t* permutation = nullptr;  // [rounds][width], or none
  const int8_t* signs = nullptr;          // [rounds][width]; negative flips the sign
  const float* left = nullptr;            // with `right`, the factors of a Kronecker product; or none
  const float* right = nullptr;
  const uint32_t* order = nullptr;  // [width], or none
};

// The map that tokens go through before they are quantized, as tables of padded width. Weight rows go through a map
// that cancels it in their product.
class TransformTables {
 public:
  enum class Side {
    Tokens,
    Directions,  // as tokens, but with no shift, so the map is linear
    Weights,     // only for a rotation that is orthogonal
  };

  explicit TransformTables(const TransformSpec& spec, Side side = Side::Tokens);

  size_t inFeatures() const { return inFeatures_; }
  // The transformed width, padded to whole vectors.
  size_t width() const { return width_; }
  // All but a dense or block-diagonal rotation.
  TransformView view() const;
  const std::vector<float>& blocks() const { return blocks_; }

  size_t bytes() const;
  bool isIdentity() const { return bytes() == 0; }
  bool onlyReorders() const { return bytes() == order_.size() * sizeof(uint32_t); }
  bool operator==(const TransformTables&) const = default;

 protected:
  size_t inFeatures_;
  size_t width_;
  float shift_;
  size_t blockSize_;
  size_t rounds_;
  std::vector<float> factors_;
  std::vector<uint32_t> permutation_;
  std::vector<int8_t> signs_;
  std::vector<float> matrix_;  // [inFeatures][width], for a dense rotation
  std::vector<float> left_;
  std::vector<float> right_;
  std::vector<float> blocks_;  // [width][blockSize]
  std::vector<uint32_t> order_;
};

}  // namespace dq
