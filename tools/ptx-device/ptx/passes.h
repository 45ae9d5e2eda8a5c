// What is worked out once a kernel is decoded.
#pragma once

#include "machine/program.h"

namespace dq::device {

struct ValueInfo {
  enum class Role { Register, Temporary, Constant, Special };
  int bits;
  Role role;
  uint64_t content = 0;  // A constant's bits, or which Special.
};

// The first instruction of each basic block in order, then the length of the code.
std::vector<uint32_t> findBlockStarts(const Program& program);

// Sets each instruction's `rank` and `inMainLoop`.
void rankInstructions(Program& program);

// Replaces value numbers by offsets into a warp's registers.
void assignRegisters(Program& program, const std::vector<ValueInfo>& values);

}  // namespace dq::device
