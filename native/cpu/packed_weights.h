#pragma once

#include <functional>
#include <memory>
#include <utility>

#include "core/buffer.h"
#include "cpu/context.h"
#include "cpu/kernels.h"
#include "cpu/packed_vectors.h"
#include "formats/layer_spec.h"

namespace dq::cpu {

// Gives memory of this many bytes that stays its caller's, aligned to a cache line.
using Allocate = std::function<uint8_t*(size_t bytes)>;

// Scalar codes in the layout of layout.h, at their stored bit width, or vectors; and their scales.
class PackedWeights {
 public:
  // With `allocate`, the codes and scales go into that memory, which its owner may then move.
  PackedWeights(const Context& context, const WeightSpec& spec, const Allocate& allocate = nullptr);
  // The same weights, read from `memory`, to which those of `other` have moved.
  PackedWeights(const PackedWeights& other, const uint8_t* memory);
  PackedWeights(const PackedWeights&) = delete;

  const WeightView& view() const { return view_; }
  size_t bytes() const { return memory_.capacity() + (vectors_ ? vectors_->bytes() : 0); }
  bool hasLookupTables() const { return vectors_ && vectors_->hasLookupTables(); }
  // The least and greatest level that a code can stand for.
  std::pair<int, int> levelRange() const;

  // Where exportTensors() writes. `zeros` and `offsets` are ignored if there were none.
  struct Exported {
    uint8_t* codes;
    void* scales;
    uint8_t* zeros;
    void* offsets;
  };

  size_t storedCodeBytes() const { return storedCodeBytes_; }
  void exportCodes(const Context& context, uint8_t* codes) const;
  // Writes the tensors that these were packed from.
  void exportTensors(const Context& context, const Exported& out) const;
  // Writes the values of rows [first, first + count), each view().width long.
  void decode(const Context& context, size_t first, size_t count, float* values) const;

 private:
  void packCodes(const Context& context, const WeightSpec& spec, uint8_t* packed) const;
  int levelOf(uint8_t code) const;
  // One code per byte, view().width of them.
  void unpackRow(size_t row, uint8_t* codes) const;

  CodeLayout stored_;
  size_t storedCodeBytes_;
  std::shared_ptr<PackedVectors> vectors_;
  Buffer memory_;
  const uint8_t* start_ = nullptr;  // of the memory that the views point into
  VectorsView vectorsView_{};
  WeightView view_;
};

}  // namespace dq::cpu
