#include "machine/access.h"

#include <algorithm>

namespace dq::device {
namespace {

constexpr uint64_t kSectorBytes = 32;

std::string describe(const Allocation& allocation, uint64_t address) {
  return "offset " + std::to_string(address - allocation.base) + " of an allocation of " +
         std::to_string(allocation.size) + " bytes";
}

}  // namespace

TouchedAllocation& findAllocation(Block& block, uint64_t address, uint32_t bytes, int lane) {
  for (TouchedAllocation& touched : block.touched) {
    if (touched.allocation->holds(address, bytes)) return touched;
  }
  std::shared_ptr<Allocation> allocation = block.launch->memory->nearest(address);
  const auto reject = [&](const std::string& why) {
    throw Fault{FaultKind::OutOfBounds, std::to_string(bytes) + " bytes at global " + hex(address) + ", " + why, lane};
  };
  constexpr uint64_t kNearby = 8 << 20;
  if (!allocation || address - allocation->base > allocation->size + kNearby)
    reject("which is freed or was never allocated");
  if (!allocation->holds(address, bytes)) reject(describe(*allocation, address));
  if (!allocation->live) reject("which in stream order is freed or not yet allocated");
  if (allocation->device != block.launch->device) reject("which belongs to another device");
  const uint64_t size = allocation->size;
  return block.touched.emplace_back(TouchedAllocation{std::move(allocation), {size, 0, 0}, {}});
}

void rejectMisaligned(uint64_t address, uint32_t bytes, int lane) {
  throw Fault{FaultKind::Misaligned, std::to_string(bytes) + " bytes at " + hex(address), lane};
}

void rejectUnwritten(const Allocation& allocation, uint64_t address, int lane) {
  while (allocation.written[address - allocation.base]) ++address;
  throw Fault{FaultKind::Uninitialised, "global byte at " + describe(allocation, address) + " has not been written",
              lane};
}

uint8_t* locatePrivate(Warp& warp, Space space, uint64_t address, uint32_t bytes, int lane, bool writing) {
  const Launch& launch = *warp.block->launch;
  std::span<const uint8_t> area = space == Space::Param ? std::span(launch.parameters) : launch.constants;
  if (space == Space::Local) {
    const size_t size = launch.program->localBytes;
    area = {warp.block->local.data() + warp.thread(lane) * size, size};
  } else if (writing) {
    throw Fault{FaultKind::OutOfBounds, "write to parameter or constant memory", lane};
  }
  if (address & (bytes - 1)) rejectMisaligned(address, bytes, lane);
  if (address >= area.size() || address + bytes > area.size()) {
    const char* name = space == Space::Local ? "local" : space == Space::Param ? "param" : "const";
    throw Fault{FaultKind::OutOfBounds,
                std::to_string(bytes) + " bytes at " + name + " offset " + std::to_string(int64_t(address)) + ", of " +
                    std::to_string(area.size()),
                lane};
  }
  return const_cast<uint8_t*>(area.data()) + address;
}

// An aligned access of at most 16 bytes lies in one sector.
void countSectors(Block& block, const Addresses& addresses, LaneMask lanes, bool writing) {
  uint64_t sectors[kLanes];
  uint64_t* end = sectors;
  forEachLane(lanes, [&](int lane) {
    const uint64_t sector = addresses[lane] / kSectorBytes;
    if (std::find(sectors, end, sector) == end) *end++ = sector;
  });
  (writing ? block.counters.sectorsWritten : block.counters.sectorsRead) += end - sectors;
  if (writing) return;
  for (const uint64_t sector : std::span(sectors, end)) {
    TouchedAllocation& touched = findAllocation(block, sector * kSectorBytes, 1, 0);
    if (touched.sectorSeen.empty()) touched.sectorSeen.resize(touched.allocation->size / kSectorBytes + 1);
    auto seen = touched.sectorSeen[sector - touched.allocation->base / kSectorBytes];
    ++touched.reads.sectors;
    touched.reads.distinctSectors += !seen;
    seen = true;
  }
}

// A wavefront moves 128 bytes, one word from each bank. Aligned wide accesses collide in all their banks or none.
void countBankConflicts(Block& block, const Instruction& instruction, const Addresses& addresses, LaneMask lanes,
                        int bytes) {
  const int unitBytes = std::max(bytes, 4), unitsPerWavefront = 128 / unitBytes;
  const int unitShift = std::countr_zero(unsigned(unitBytes));
  int extra = 0;
  for (int first = 0; first < kLanes; first += unitsPerWavefront) {
    uint32_t units[kLanes][kLanes];
    uint8_t depth[kLanes] = {};
    int deepest = 1;
    forEachLane(lanes & (kAllLanes >> (kLanes - unitsPerWavefront) << first), [&](int lane) {
      const uint32_t unit = uint32_t(addresses[lane] >> unitShift), bank = unit & (unitsPerWavefront - 1);
      uint32_t* end = units[bank] + depth[bank];
      if (std::find(units[bank], end, unit) != end) return;
      *end = unit;
      deepest = std::max<int>(deepest, ++depth[bank]);
    });
    extra += deepest - 1;
  }
  block.counters.bankConflicts += extra;
  if (instruction.inMainLoop) block.counters.mainLoopBankConflicts += extra;
}

}  // namespace dq::device
