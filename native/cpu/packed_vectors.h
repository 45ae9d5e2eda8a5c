#pragma once

#include "core/buffer.h"
#include "cpu/context.h"
#include "formats/layer_spec.h"

namespace dq::cpu {

// Weights that are coded in vectors: their indices, and the tables that decode them.
class PackedVectors {
 public:
  PackedVectors(const Context& context, const WeightSpec& spec);
  PackedVectors(const PackedVectors&) = delete;

  const VectorsView& view() const { return view_; }
  const VectorCodes& codes() const { return *codes_; }
  size_t bytes() const { return packed_.capacity() + tables_.bytes() + forLookups_.capacity(); }
  bool hasLookupTables() const { return view_.quads != nullptr || view_.transposed != nullptr; }

  // Hands over the indices. From then on, only a view that points at a copy of them may be read.
  Buffer releaseIndices() { return std::move(packed_); }

  void exportCodes(const Context& context, const VectorsView& view, uint8_t* stored) const;
  // As PackedWeights::decode(), whose view `weights` is.
  void decode(const Context& context, const WeightView& weights, size_t first, size_t count, float* values) const;

 private:
  void prepareLookups(const Kernels& kernels, const CodebookSpec& books);

  bool rounded_;
  VectorTables tables_;
  std::unique_ptr<const VectorCodes> codes_;
  Buffer packed_;
  Buffer forLookups_;
  VectorsView view_;
};

}  // namespace dq::cpu
