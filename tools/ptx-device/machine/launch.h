// Runs one kernel launch, block after block, in a shuffled order.
#pragma once

#include <array>
#include <span>
#include <string>
#include <vector>

#include "machine/global_memory.h"
#include "machine/program.h"

namespace dq::device {

using Dim3 = std::array<uint32_t, 3>;

struct Launch {
  std::string kernel;
  const Program* program = nullptr;
  Dim3 grid = {}, block = {};
  uint32_t sharedBytes = 0;  // Static and dynamic.
  uint32_t dynamicSharedBytes = 0;
  std::vector<uint8_t> parameters;
  std::span<const uint8_t> constants;
  GlobalMemory* memory = nullptr;
  int device = 0;
  bool countTraffic = false;  // Sectors and bank conflicts cost time to count.
};

struct Counters {
  struct Reads {
    uint64_t allocationBytes = 0, sectors = 0, distinctSectors = 0;
  };
  uint64_t instructions = 0, mma = 0, bankConflicts = 0, mainLoopBankConflicts = 0, sectorsRead = 0, sectorsWritten = 0;
  std::vector<Reads> reads;
};

// Throws Fault.
Counters execute(const Launch& launch);

}  // namespace dq::device
