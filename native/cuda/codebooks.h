#pragma once

#include "cpu/context.h"
#include "cuda/device.h"
#include "cuda/params.h"

namespace dq::cuda {

// The indices and codebooks of additive weights on a device. CodebookParams gives their layout.
class Codebooks {
 public:
  Codebooks(const cpu::Context& context, Device& device, const WeightSpec& spec);

  const SharedMemory& indices() const { return indices_; }
  const CodebookParams& params() const { return params_; }
  // What the rows' scales must be multiplied by.
  float unit() const { return unit_; }
  size_t entryBytes() const { return entries_->bytes(); }

  void exportCodes(const cpu::Context& context, uint8_t* codes) const;

 private:
  template <class Element>
  void uploadEntries(Device& device, const std::vector<Element>& codewords);

  CodeLayout stored_;
  size_t rows_;
  float unit_ = 1;
  CodebookParams params_{};
  SharedMemory indices_;
  SharedMemory entries_;
};

}  // namespace dq::cuda
