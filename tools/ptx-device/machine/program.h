// A decoded kernel: what the decoder makes and the executor runs.
#pragma once

#include <bit>
#include <cstdint>
#include <vector>

namespace dq::device {

constexpr int kLanes = 32;
using LaneMask = uint32_t;
constexpr LaneMask kAllLanes = ~0u;

inline int firstLane(LaneMask lanes) { return std::countr_zero(lanes); }

template <class Visit>
inline void forEachLane(LaneMask lanes, Visit visit) {
  for (; lanes; lanes &= lanes - 1) visit(firstLane(lanes));
}

// A generic address is a window's base plus an address in that window's space. Global addresses stand for themselves.
enum class Space : uint8_t { Global, Shared, Local, Param, Const, Generic };
constexpr int kWindowShift = 56;
constexpr uint64_t windowBase(Space space) { return uint64_t(space) << kWindowShift; }

// Shared addresses start above zero, as they do from sm_80 on, so that a bare offset is not a valid address.
constexpr uint32_t kSharedBase = 1024;

enum class Flow : uint8_t {
  Next,
  Members,      // Waits for the lanes named by its last operand.
  WarpBarrier,  // The same, but the lanes may meet from different instructions.
  WholeWarp,    // Needs all 32 lanes.
  Barrier,
  Branch,
  IndexedBranch,
  Exit,
};

enum class Reduction : uint8_t { None, Count, All, Any };

struct Warp;
struct Instruction;
using Handler = void (*)(Warp&, const Instruction&, LaneMask);

// One PTX statement becomes one or more of these; only the first is counted.
struct Instruction {
  Handler run = nullptr;
  uint32_t guard = 0;
  LaneMask guardFlip = 0;
  uint32_t rank = 0;  // Diverged lanes run lowest rank first, which brings them back together.
  Flow flow = Flow::Next;
  uint8_t counted = 0;
  bool inMainLoop = false;
  bool wideAddress = false;
  int64_t offset = 0;  // Address displacement, branch target or jump table number.
  uint32_t mode = 0;   // The handler's own.
  uint8_t outputCount = 0;
  uint8_t operandCount = 0;
  bool isMma = false;
  uint32_t operands[20] = {};  // Outputs, then inputs, as byte offsets into the warp's registers.
  int line = 0;
  Handler wrapped = nullptr;
};

// `mode` of a block barrier.
constexpr uint32_t kAlignedBarrier = 0x100;
inline Reduction reductionOf(const Instruction& barrier) { return Reduction(barrier.mode & 0xff); }

enum class Special : uint8_t {
  ThreadX,
  ThreadY,
  ThreadZ,
  BlockSizeX,
  BlockSizeY,
  BlockSizeZ,
  BlockX,
  BlockY,
  BlockZ,
  GridX,
  GridY,
  GridZ,
  Lane,
  WarpIndex,
  LanesEqual,
  LanesBelow,
  LanesUpTo,
  LanesAbove,
  LanesFrom,
  DynamicShared,
};

// Immediates and special registers live in registers too, so that handlers know one kind of operand.
struct Program {
  struct Constant {
    uint32_t offset;
    int bits;
    uint64_t value;
  };
  struct SpecialRegister {
    uint32_t offset;
    Special which;
  };

  std::vector<Instruction> code;
  std::vector<std::vector<uint32_t>> jumpTables;
  std::vector<Constant> constants;
  std::vector<SpecialRegister> specials;
  uint32_t registerBytes = 0;
  uint32_t localBytes = 0;
};

}  // namespace dq::device
