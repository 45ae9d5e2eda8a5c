#include "machine/fault.h"

#include <charconv>

namespace dq::device {
namespace {

const char* nameOf(FaultKind kind) {
  switch (kind) {
    case FaultKind::UnknownInstruction:
      return "unknown instruction";
    case FaultKind::OutOfBounds:
      return "out of bounds";
    case FaultKind::Misaligned:
      return "misaligned access";
    case FaultKind::Uninitialised:
      return "uninitialised read";
    case FaultKind::Race:
      return "shared-memory race";
    case FaultKind::AsyncCopyHazard:
      return "cp.async hazard";
    case FaultKind::Divergence:
      return "divergence";
    case FaultKind::Deadlock:
      return "deadlock";
    case FaultKind::UndefinedShuffle:
      return "undefined shuffle";
    case FaultKind::IllegalOperand:
      return "illegal operand";
    case FaultKind::Trap:
      return "trap";
  }
  return "fault";
}

}  // namespace

std::string Fault::message() const { return nameOf(kind) + (place.empty() ? "" : " in " + place) + ": " + detail; }

std::string hex(uint64_t value) {
  char digits[16];
  return "0x" + std::string(digits, std::to_chars(digits, digits + sizeof digits, value, 16).ptr);
}

}  // namespace dq::device
