#include "machine/launch.h"

#include <algorithm>
#include <atomic>
#include <cfenv>
#include <numeric>
#include <random>

#include "machine/warp.h"

namespace dq::device {
namespace {

std::string describe(const Dim3& index) {
  return "(" + std::to_string(index[0]) + "," + std::to_string(index[1]) + "," + std::to_string(index[2]) + ")";
}

Dim3 unflatten(uint64_t index, const Dim3& size) {
  return {uint32_t(index % size[0]), uint32_t(index / size[0] % size[1]), uint32_t(index / size[0] / size[1])};
}

// Kept from launch to launch, so that a small launch allocates and clears nothing.
struct Workspace {
  struct alignas(64) Line {
    uint8_t bytes[64];
  };
  Block block;
  std::vector<Warp> warps;
  std::vector<Line> registers;
};

// The caller's thread may have any rounding or flush-to-zero mode set.
class DefaultFloatEnvironment {
 public:
  DefaultFloatEnvironment() {
    std::fegetenv(&saved_);
    std::fesetenv(FE_DFL_ENV);
  }
  ~DefaultFloatEnvironment() { std::fesetenv(&saved_); }

 private:
  std::fenv_t saved_;
};

class Executor {
 public:
  Executor(const Launch& launch, Workspace& workspace)
      : launch_(launch),
        program_(*launch.program),
        block_(workspace.block),
        threads_(launch.block[0] * launch.block[1] * launch.block[2]) {
    const size_t warpCount = (threads_ + kLanes - 1) / kLanes;
    const size_t lines = program_.registerBytes / sizeof(Workspace::Line) + 1;
    if (workspace.registers.size() < lines * warpCount) workspace.registers.resize(lines * warpCount);
    if (workspace.warps.size() < warpCount) workspace.warps.resize(warpCount);
    warps_ = std::span(workspace.warps).first(warpCount);
    block_.launch = &launch;
    block_.counters = {};
    block_.local.resize(size_t(program_.localBytes) * threads_);
    for (size_t index = 0; index < warpCount; ++index) {
      Warp& warp = warps_[index];
      warp.block = &block_;
      warp.index = int(index);
      warp.registers = workspace.registers[index * lines].bytes;
      loadConstants(warp);
    }
  }

  ~Executor() { block_.touched.clear(); }

  Counters run() {
    const uint64_t blocks = uint64_t(launch_.grid[0]) * launch_.grid[1] * launch_.grid[2];
    try {
      // A GPU promises no order. Each launch takes another, so a race between blocks shows as a result that changes.
      static std::atomic<uint64_t> launches;
      std::mt19937_64 random(launches++);
      uint64_t stride = random() % blocks;
      while (std::gcd(stride, blocks) != 1) ++stride;
      for (uint64_t done = 0, index = random() % blocks; done < blocks; ++done, index = (index + stride) % blocks) {
        blockIndex_ = unflatten(index, launch_.grid);
        runBlock(done == 0);
      }
    } catch (Fault& fault) {
      fault.place = "kernel " + launch_.kernel + ", PTX line " + std::to_string(fault.line) + ", block " +
                    describe(blockIndex_) + ", thread " +
                    describe(unflatten(current_->thread(fault.lane), launch_.block));
      throw;
    }
    for (const TouchedAllocation& touched : block_.touched) {
      if (touched.reads.sectors) block_.counters.reads.push_back(touched.reads);
    }
    return block_.counters;
  }

 private:
  void loadConstants(Warp& warp) const {
    for (const Program::Constant& constant : program_.constants) {
      if (constant.bits == 64) {
        std::fill_n(warp.doubleWords(constant.offset), kLanes, constant.value);
      } else {
        std::fill_n(warp.words(constant.offset), constant.bits == 1 ? 1 : kLanes, uint32_t(constant.value));
      }
    }
  }

  uint32_t specialValue(Special which, const Warp& warp, int lane) const {
    const int axis = int(which) % 3;
    const uint32_t bit = 1u << lane;
    if (which <= Special::ThreadZ) return unflatten(warp.thread(lane), launch_.block)[axis];
    if (which <= Special::BlockSizeZ) return launch_.block[axis];
    if (which <= Special::BlockZ) return blockIndex_[axis];
    if (which <= Special::GridZ) return launch_.grid[axis];
    switch (which) {
      case Special::Lane:
        return lane;
      case Special::WarpIndex:
        return warp.index;
      case Special::LanesEqual:
        return bit;
      case Special::LanesBelow:
        return bit - 1;
      case Special::LanesUpTo:
        return bit | (bit - 1);
      case Special::LanesAbove:
        return ~(bit | (bit - 1));
      case Special::LanesFrom:
        return ~(bit - 1);
      default:
        return launch_.dynamicSharedBytes;
    }
  }

  void runBlock(bool first) {
    block_.shared.beginBlock(launch_.sharedBytes, int(warps_.size()));
    for (Warp& warp : warps_) {
      const uint32_t lanes = std::min<uint32_t>(kLanes, threads_ - warp.thread(0));
      warp.live = kAllLanes >> (kLanes - lanes);
      warp.paths.assign(1, {0, warp.live});
      warp.copies.clear();
      for (const auto& [offset, which] : program_.specials) {
        if (!first && (which < Special::BlockX || which > Special::BlockZ)) continue;
        for (int lane = 0; lane < kLanes; ++lane) warp.words(offset)[lane] = specialValue(which, warp, lane);
      }
    }
    do {
      for (Warp& warp : warps_) runWarp(*(current_ = &warp));
    } while (passBarrier());
  }

  // Every thread has now exited or waits at a barrier. Returns false when all have exited.
  bool passBarrier() {
    const Instruction* first = nullptr;
    uint32_t firstId = 0, arrived = 0, votes = 0;
    for (Warp& warp : warps_) {
      current_ = &warp;
      for (const Path& path : warp.paths) {
        const Instruction& barrier = program_.code[path.pc];
        const uint32_t* inputs = barrier.operands + barrier.outputCount;
        const int lane = firstLane(path.lanes);
        const uint32_t id = warp.words(inputs[0])[lane], expected = warp.words(inputs[1])[lane];
        const auto reject = [&](FaultKind kind, const std::string& why) { throw Fault{kind, why, lane, barrier.line}; };
        if (!first) first = &barrier, firstId = id;
        if (id > 15) reject(FaultKind::IllegalOperand, "barriers are numbered 0 to 15");
        if (expected > warps_.size() * kLanes)
          reject(FaultKind::Deadlock, "the barrier expects more threads than the block has");
        if (expected && expected < threads_)
          reject(FaultKind::UnknownInstruction, "barriers for part of a block are not modelled");
        if (id != firstId) {
          reject(FaultKind::Deadlock,
                 "threads wait at barriers " + std::to_string(firstId) + " and " + std::to_string(id));
        }
        if (&barrier != first && ((barrier.mode | first->mode) & kAlignedBarrier)) {
          reject(FaultKind::Divergence, "other threads wait at the barrier on line " + std::to_string(first->line));
        }
        arrived += std::popcount(path.lanes);
        if (barrier.outputCount) votes += std::popcount(warp.predicate(inputs[2]) & path.lanes);
      }
    }
    if (!first) return false;
    block_.shared.blockBarrier();
    for (Warp& warp : warps_) {
      for (Path& path : warp.paths) {
        deliverReduction(warp, path, arrived, votes);
        path = {path.pc + 1, path.lanes};
        ++block_.counters.instructions;
      }
    }
    return true;
  }

  void deliverReduction(Warp& warp, const Path& path, uint32_t arrived, uint32_t votes) const {
    const Instruction& barrier = program_.code[path.pc];
    const Reduction reduction = reductionOf(barrier);
    if (reduction == Reduction::Count) {
      forEachLane(path.lanes, [&](int lane) { warp.words(barrier.operands[0])[lane] = votes; });
    } else if (reduction != Reduction::None) {
      const bool result = reduction == Reduction::All ? votes == arrived : votes > 0;
      warp.setPredicate(barrier.operands[0], result ? kAllLanes : 0, path.lanes);
    }
  }

  const Launch& launch_;
  const Program& program_;
  Block& block_;
  const uint32_t threads_;
  std::span<Warp> warps_;
  Dim3 blockIndex_ = {};
  Warp* current_ = nullptr;
};

}  // namespace

Counters execute(const Launch& launch) {
  thread_local Workspace workspace;
  DefaultFloatEnvironment environment;
  return Executor(launch, workspace).run();
}

}  // namespace dq::device
