#pragma once

#include "core/workers.h"
#include "cuda/params.h"
#include "cuda/store.h"

namespace dq::cuda {

// Weights that are coded in vectors, on a device: their indices, and the tables that decode them.
class Vectors {
 public:
  Vectors(const Workers& workers, const Store& store, const WeightSpec& spec);

  VectorParams params(Address image) const;
  // What the rows' scales must be multiplied by.
  float unit() const { return unit_; }
  size_t bytes() const;

  void exportCodes(const Workers& workers, const uint8_t* image, uint8_t* stored) const;

 private:
  template <class Element>
  const Element* keep(const Store& store, const std::vector<Element>& table);

  std::unique_ptr<const VectorCodes> codes_;
  float unit_;
  VectorParams params_{};
  Stored packed_;
  std::vector<Stored> tables_;
};

}  // namespace dq::cuda
