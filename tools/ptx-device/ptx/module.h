// An index of a PTX file: its target, variables and entries. Kernel bodies stay as text until they are decoded.
#pragma once

#include <map>
#include <vector>

#include "machine/launch.h"
#include "ptx/lexer.h"

namespace dq::device {

struct Variable {
  std::string_view name;
  Space space = Space::Global;
  uint32_t alignment = 1;
  uint64_t size = 0;  // 0 for dynamic shared memory.
  std::vector<uint8_t> initial;
  uint64_t address = 0;  // Within its space. The loader sets it for globals.
};

struct Entry {
  std::string_view name, body;
  int bodyLine = 0;
  std::vector<Variable> parameters;
  uint32_t parameterBytes = 0;
  uint32_t maxThreads = 1024;
  Dim3 requiredBlock = {};  // Zero when any shape will do.
};

struct SharedLayout {
  std::vector<Variable> variables;
  uint32_t staticBytes = 0;  // Includes the padding before dynamic shared memory.
};

struct PtxModule {
  // Throws Fault.
  explicit PtxModule(std::string source);
  PtxModule(const PtxModule&) = delete;

  SharedLayout layOutShared(const Entry& entry) const;

  const std::string text;
  int target = 0;
  char targetSuffix = 0;  // 'a' for one architecture's features, 'f' for its family's.
  std::vector<Variable> variables;
  std::vector<uint8_t> constants;
  std::map<std::string_view, Entry> entries;
};

// Reads a declaration from just after its state space to just before its ";" or ",".
Variable readVariable(Lexer& lexer, Space space);

constexpr uint64_t alignUp(uint64_t value, uint64_t alignment) {
  return (value + alignment - 1) / alignment * alignment;
}

}  // namespace dq::device
