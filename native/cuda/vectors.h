#pragma once

#include "core/workers.h"
#include "cuda/device.h"
#include "cuda/params.h"

namespace dq::cuda {

// Weights that are coded in vectors, on a device: their indices, and the tables that decode them.
class Vectors {
 public:
  Vectors(const Workers& workers, Device& device, const WeightSpec& spec);

  const VectorParams& params() const { return params_; }
  // What the rows' scales must be multiplied by.
  float unit() const { return unit_; }
  size_t bytes() const;

  void exportCodes(const Workers& workers, uint8_t* stored) const;

 private:
  template <class Element>
  const Element* keep(Device& device, const std::vector<Element>& table);

  std::unique_ptr<const VectorCodes> codes_;
  float unit_;
  VectorParams params_{};
  SharedMemory packed_;
  std::vector<SharedMemory> tables_;
};

}  // namespace dq::cuda
