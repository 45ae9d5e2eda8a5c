#pragma once

#include <vector>

#include "core/buffer.h"
#include "core/layer_spec.h"
#include "cpu/context.h"

namespace dq::cpu {

// The indices and codebooks of additive weights.
class PackedCodebooks {
 public:
  PackedCodebooks(const Context& context, const WeightSpec& spec);
  PackedCodebooks(const PackedCodebooks&) = delete;

  const CodebookView& view() const { return view_; }
  size_t bytes() const;
  // What the rows' scales must be multiplied by.
  float unit() const { return unit_; }
  bool hasTables() const { return view_.quads != nullptr || view_.columns != nullptr; }

  void exportCodes(const Context& context, uint8_t* codes) const;
  // A row's first `width` weights, before its scale.
  void decodeRow(size_t row, size_t width, float* values) const;

 private:
  void prepareTables(const Kernels& kernels, const int8_t* levels);

  CodeLayout stored_;
  size_t rows_;
  float unit_ = 1;
  Buffer indices_;
  std::vector<uint8_t> raised_;
  std::vector<float> floats_;
  Buffer forTables_;
  CodebookView view_;
};

// Runs each token through lookup tables of its own. The weights must have them.
void runLookups(const Context& context, const Product& product);

// For more quantized tokens than one kernel call takes: decodes a panel once, into the second-level cache.
void runOnDecodedPanels(const Context& context, const Product& product);

}  // namespace dq::cpu
