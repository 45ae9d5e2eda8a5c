// What the detectors throw.
#pragma once

#include <cstdint>
#include <string>

namespace dq::device {

enum class FaultKind {
  UnknownInstruction,
  OutOfBounds,
  Misaligned,
  Uninitialised,
  Race,
  AsyncCopyHazard,
  Divergence,
  Deadlock,
  UndefinedShuffle,
  IllegalOperand,
  Trap,
};

struct Fault {
  FaultKind kind;
  std::string detail;
  int lane = 0;
  int line = 0;
  std::string place = {};  // Kernel, PTX line, block and thread, added on the way out.

  std::string message() const;
};

std::string hex(uint64_t value);

}  // namespace dq::device
