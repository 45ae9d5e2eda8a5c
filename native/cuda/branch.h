#pragma once

#include "core/workers.h"
#include "cuda/params.h"
#include "cuda/work.h"

namespace dq::cuda {

// A layer's low-rank factors on a device.
class Branch {
 public:
  Branch(const Workers& workers, Device& device, const BranchSpec& spec);

  size_t bytes() const { return down_->bytes() + up_->bytes() + rankScales_->bytes(); }

  // What the two launches of a call need. They meet in scratch memory, which holds `parts` halves of each hidden value.
  std::pair<DownParams, UpParams> prepare(Work& work, size_t octets, uint32_t parts) const;

 private:
  uint32_t chunks_;
  uint32_t downParts_;
  uint32_t upParts_;
  SharedMemory down_;
  SharedMemory up_;
  SharedMemory rankScales_;
};

}  // namespace dq::cuda
