// Where each of a block's 64 by 64 codes lies in its lines. kernels/decode.cuh reads them.
#pragma once

#include <array>
#include <cstddef>
#include <vector>

#include "cuda/layout.h"

namespace dq::cuda {

class CodeShuffle {
 public:
  // Codes come one to a byte, in rows of `rowStride`.
  CodeShuffle(Scheme scheme, int bits, size_t rowStride);

  void pack(const uint8_t* codes, uint8_t* lines) const;
  void unpack(const uint8_t* lines, uint8_t* codes) const;

 private:
  // A lane's codes go in runs of eight: one for each tile and step.
  static constexpr size_t kRuns = kPanelTiles * kSteps;

  // Some bits of each code of a run, which lie one nibble apart in one word of a lane.
  struct Field {
    size_t run;
    size_t offset;  // of the word, for lane 0
    int codeShift;
    int wordShift;
    uint32_t mask;
  };

  int bits_;
  uint64_t flip_;  // turns codes into two's complement, where the kernel wants that
  std::vector<Field> fields_;
  std::vector<std::array<uint32_t, 8>> sources_;  // [lane][run]
};

}  // namespace dq::cuda
