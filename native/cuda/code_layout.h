// Moves a block's 64 by 64 codes to the places that code_places.h gives them, and back.
#pragma once

#include <array>
#include <cstddef>
#include <vector>

#include "cuda/code_places.h"

namespace dq::cuda {

class CodeShuffle {
 public:
  // Codes come one to a byte, in rows of `rowStride`.
  CodeShuffle(Scheme scheme, int bits, size_t rowStride);

  void pack(const uint8_t* codes, uint8_t* lines) const;
  void unpack(const uint8_t* lines, uint8_t* codes) const;

 private:
  int bits_;
  uint64_t flip_;  // turns codes into two's complement, where the kernel wants that
  std::vector<CodeField> fields_;
  std::vector<std::array<uint32_t, 8>> sources_;  // [lane][run]
};

}  // namespace dq::cuda
