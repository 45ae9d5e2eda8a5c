// Schedules the diverged lanes of one warp.
#include "machine/warp.h"

#include <algorithm>

namespace dq::device {
namespace {

constexpr uint32_t kNoRank = ~0u;

void addPath(Warp& warp, Path added) {
  if (!added.lanes) return;
  for (Path& path : warp.paths) {
    if (path.pc != added.pc) continue;
    path.lanes |= added.lanes;
    path.waiting = added.waiting;
    return;
  }
  warp.paths.push_back(added);
}

// The lanes that must be present for a warp-level instruction to go ahead.
LaneMask lanesNeeded(const Warp& warp, const Instruction& instruction, LaneMask lanes) {
  if (instruction.flow == Flow::WholeWarp) return kAllLanes;
  const uint32_t* members = warp.words(instruction.operands[instruction.operandCount - 1]);
  LaneMask needed = 0, named = 0;
  for (int lane = 0; lane < kLanes; ++lane) {
    needed |= members[lane] & -((lanes >> lane) & 1);
    named |= members[lane] & (1u << lane);
  }
  if (lanes & ~named)
    throw Fault{FaultKind::Divergence, "a lane is not in its own member mask", firstLane(lanes & ~named)};
  return needed & warp.live;
}

void exitLanes(Warp& warp, LaneMask lanes) {
  warp.live &= ~lanes;
  // Lanes that waited for these need them no longer.
  for (Path& path : warp.paths) path.waiting = false;
}

void branchByIndex(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  const std::vector<uint32_t>& targets = warp.block->launch->program->jumpTables[instruction.offset];
  forEachLane(lanes, [&](int lane) {
    const uint32_t index = warp.words(instruction.operands[0])[lane];
    if (index >= targets.size()) throw Fault{FaultKind::IllegalOperand, "brx.idx index is past its table", lane};
    addPath(warp, {targets[index], 1u << lane});
  });
}

// Runs one path until it splits, waits or exits, or reaches `yieldRank`, where other lanes are due.
void runPath(Warp& warp, Path path, uint32_t yieldRank) {
  const Instruction* const code = warp.block->launch->program->code.data();
  const Instruction* at = code + path.pc;
  const auto pc = [&] { return uint32_t(at - code); };
  uint64_t executed = 0;
  try {
    for (;;) {
      if (at->rank >= yieldRank) {
        addPath(warp, {pc(), path.lanes});
        break;
      }
      const LaneMask lanes = path.lanes & (warp.predicate(at->guard) ^ at->guardFlip);
      executed += at->counted;
      if (!lanes) {
        ++at;
      } else if (at->flow == Flow::Next) [[likely]] {
        at->run(warp, *at, lanes);
        ++at;
      } else if (at->flow == Flow::Branch && lanes == path.lanes) {
        at = code + at->offset;
      } else if (at->flow <= Flow::WholeWarp && !(lanesNeeded(warp, *at, lanes) & ~lanes)) {
        at->run(warp, *at, lanes);
        ++at;
      } else {
        addPath(warp, {pc() + 1, path.lanes & ~lanes});
        if (at->flow == Flow::Branch) {
          addPath(warp, {uint32_t(at->offset), lanes});
        } else if (at->flow == Flow::IndexedBranch) {
          branchByIndex(warp, *at, lanes);
        } else if (at->flow == Flow::Exit) {
          exitLanes(warp, lanes);
        } else {
          executed -= at->counted;  // Counted when it goes ahead.
          const bool joinsOthers = std::ranges::count(warp.paths, pc(), &Path::pc) > 0;
          addPath(warp, {pc(), lanes, !joinsOthers});
        }
        break;
      }
    }
  } catch (Fault& fault) {
    fault.line = at->line;
    throw;
  }
  warp.block->counters.instructions += executed;
}

// bar.warp.sync pairs with any other bar.warp.sync that has the same mask.
bool releaseWarpBarriers(Warp& warp, const Instruction* code) {
  const auto membersAt = [&](const Path& path) {
    const Instruction& instruction = code[path.pc];
    return instruction.flow == Flow::WarpBarrier ? lanesNeeded(warp, instruction, path.lanes) : 0;
  };
  for (const Path& candidate : warp.paths) {
    const LaneMask members = membersAt(candidate);
    LaneMask arrived = 0;
    for (const Path& path : warp.paths) arrived |= membersAt(path) == members ? path.lanes : 0;
    if (!members || arrived != members) continue;
    warp.block->shared.warpBarrier(warp.index, members);
    std::vector<Path> before;
    before.swap(warp.paths);
    for (const Path& path : before) {
      warp.block->counters.instructions += (path.lanes & members) != 0;
      addPath(warp, path.lanes & members ? Path{path.pc + 1, path.lanes} : path);
    }
    return true;
  }
  return false;
}

void requireAllAtBlockBarrier(const Warp& warp, const Instruction* code) {
  for (const Path& path : warp.paths) {
    const Instruction& instruction = code[path.pc];
    if (instruction.flow == Flow::Barrier) continue;
    const LaneMask missing = lanesNeeded(warp, instruction, path.lanes) & ~path.lanes;
    throw Fault{FaultKind::Divergence, "lanes " + hex(missing) + " never reach this warp-level instruction",
                firstLane(path.lanes), instruction.line};
  }
}

}  // namespace

void runWarp(Warp& warp) {
  const Instruction* code = warp.block->launch->program->code.data();
  do {
    for (;;) {
      auto next = warp.paths.end();
      uint32_t lowest = kNoRank, second = kNoRank;
      for (auto path = warp.paths.begin(); path != warp.paths.end(); ++path) {
        if (path->waiting) continue;
        const uint32_t rank = code[path->pc].rank;
        second = std::min(second, std::max(rank, lowest));
        if (rank < lowest) lowest = rank, next = path;
      }
      if (next == warp.paths.end()) break;
      const Path path = *next;
      warp.paths.erase(next);
      runPath(warp, path, second);
    }
  } while (releaseWarpBarriers(warp, code));
  requireAllAtBlockBarrier(warp, code);
}

}  // namespace dq::device
