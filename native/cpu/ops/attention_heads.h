// Reads the heads of an attention, and keeps their keys and values in the kernels' format.
#pragma once

#include "cpu/kernels.h"
#include "ops/attention.h"

namespace dq::cpu {

// The keys and values of one head of one sequence, in KvShape::headFloats() of memory. With `pages`, `memory` is the
// head's place in the pool's first page, each tile has a page, and the basis is that of the sequence's first.
class HeadCache {
 public:
  HeadCache(float* memory, const KvShape& shape, const uint32_t* pages)
      : basis(memory + (pages == nullptr ? 0 : pages[0] * shape.floats()), shape),
        tiles_(reinterpret_cast<uint8_t*>(memory + KvShape::kBasisVectors * shape.paddedHeadWidth())),
        tileBytes_(shape.tileFloats() * sizeof(float)),
        pages_(pages),
        pageBytes_(shape.floats() * sizeof(float)) {}

  uint8_t* tile(size_t index) const {
    return tiles_ + (pages_ == nullptr ? index * tileBytes_ : pages_[index] * pageBytes_);
  }
  size_t tileBytes() const { return tileBytes_; }

  HeadBasis basis;

 private:
  uint8_t* tiles_;
  size_t tileBytes_;
  const uint32_t* pages_;
  size_t pageBytes_;
};

// A head of keys is given by its index among those of all sequences.
class Heads {
 public:
  Heads(const Kernels& kernels, const Attention& attention);

  const AttentionKernels& format() const { return format_; }
  // With the bits that the format has.
  const KvShape& shape() const { return shape_; }
  // Whether the format needs a basis, which the first call on a cache chooses for all later ones.
  bool needsBasis() const { return shape_.bits == 8 || (shape_.bits == 16 && attention_.cache != nullptr); }

  void chooseBasis(size_t kvHead, const HeadBasis& basis) const;
  // Codes those of the call's tokens that belong in this tile.
  void append(size_t kvHead, size_t past, size_t tile, const HeadCache& cache) const;
  // Returns the scale of the codes.
  float codeQuery(size_t sequence, size_t query, size_t head, const HeadBasis& basis, uint8_t* codes) const;

 private:
  const Kernels& kernels_;
  const Attention& attention_;
  const AttentionKernels& format_;
  KvShape shape_;
  HeadSource queries_;
  HeadSource keys_;
  HeadSource values_;
};

// The kernels that run this attention.
const AttentionKernels& formatFor(const Kernels& kernels, const Attention& attention);

}  // namespace dq::cpu
