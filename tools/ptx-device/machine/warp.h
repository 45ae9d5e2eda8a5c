// The state that instruction handlers work on.
#pragma once

#include <deque>
#include <type_traits>

#include "machine/fault.h"
#include "machine/launch.h"
#include "machine/shared_memory.h"

namespace dq::device {

// An allocation that this launch has used.
struct TouchedAllocation {
  std::shared_ptr<Allocation> allocation;
  Counters::Reads reads;
  std::vector<bool> sectorSeen;
};

// What the warps of the running block have in common.
struct Block {
  const Launch* launch = nullptr;
  SharedMemory shared;
  std::vector<uint8_t> local;
  std::vector<TouchedAllocation> touched;
  Counters counters;
};

// Lanes that are at the same instruction.
struct Path {
  uint32_t pc;
  LaneMask lanes;
  bool waiting = false;
};

struct AsyncCopy {
  LaneMask lanes;
  int bytes;
  uint32_t address[kLanes];
  uint32_t group[kLanes];
};

struct Warp {
  Block* block = nullptr;
  uint8_t* registers = nullptr;
  int index = 0;
  LaneMask live = 0;
  std::vector<Path> paths;
  std::deque<AsyncCopy> copies;
  uint32_t committedGroups[kLanes] = {};

  uint32_t thread(int lane) const { return index * kLanes + lane; }

  // A register of up to 32 bits is 32 words, a 64-bit one 32 double words, and a predicate one mask.
  uint32_t* words(uint32_t offset) const { return reinterpret_cast<uint32_t*>(registers + offset); }
  uint64_t* doubleWords(uint32_t offset) const { return reinterpret_cast<uint64_t*>(registers + offset); }
  LaneMask& predicate(uint32_t offset) const { return *words(offset); }

  void setPredicate(uint32_t offset, LaneMask value, LaneMask lanes) const {
    predicate(offset) = (predicate(offset) & ~lanes) | (value & lanes);
  }

  template <class Word>
  void set(uint32_t offset, const Word (&values)[kLanes], LaneMask lanes) const {
    Word* target = reinterpret_cast<Word*>(registers + offset);
    if (lanes == kAllLanes) {
      std::memcpy(target, values, sizeof values);
      return;
    }
    for (int lane = 0; lane < kLanes; ++lane) {
      const Word keep = Word((lanes >> lane) & 1) - 1;
      target[lane] = (target[lane] & keep) | (values[lane] & ~keep);
    }
  }
};

// Runs until every lane has exited or waits at a block barrier. Throws Fault.
void runWarp(Warp& warp);

}  // namespace dq::device
