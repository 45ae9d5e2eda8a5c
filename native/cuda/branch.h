#pragma once

#include "core/workers.h"
#include "cuda/params.h"
#include "cuda/store.h"
#include "cuda/work.h"

namespace dq::cuda {

// Low-rank factors as the kernels read them. With no chunks there is no branch.
struct Factors {
  const uint8_t* down = nullptr;
  const uint8_t* up = nullptr;
  const float* rankScales = nullptr;
  uint32_t chunks = 0;
  uint32_t downParts = 0;
  uint32_t upParts = 0;

  // These and then the adapters', which a launch for each packs into scratch memory.
  Factors with(Work& work, std::span<const Adapter> adapters) const;
  // What the two launches of a call need. They meet in scratch memory, which holds `parts` halves of each hidden value.
  std::pair<DownParams, UpParams> prepare(Work& work, size_t octets, uint32_t parts) const;
};

// A layer's low-rank factors on a device.
class Branch {
 public:
  Branch(const Workers& workers, const Store& store, const BranchSpec& spec);

  size_t bytes() const { return down_.bytes + up_.bytes + rankScales_.bytes; }
  // `image` is where the store's lies, or 0.
  Factors factors(Address image) const;

 private:
  uint32_t chunks_;
  uint32_t downParts_;
  uint32_t upParts_;
  Stored down_;
  Stored up_;
  Stored rankScales_;
};

// For the self-test: whether the GPU packs an adapter to the same bits as the host packs a branch.
bool packsAdaptersExactly(const Workers& workers, Device& device);

}  // namespace dq::cuda
