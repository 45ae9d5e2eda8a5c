// cp.async. The bytes move at once, but stay marked as in flight until their thread waits for their group.
#include "isa/opcodes.h"
#include "machine/access.h"

namespace dq::device {
namespace {

// Operands: shared address, global address, the latter's displacement, bytes to read.
template <int Bytes>
void copyAsync(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  const uint32_t* operands = instruction.operands;
  alignas(64) Addresses targets, sources;
  computeAddresses(warp, operands[0], instruction.wideAddress, instruction.offset, targets);
  computeAddresses(warp, operands[1], true, int64_t(*warp.doubleWords(operands[2])), sources);
  AsyncCopy& copy = warp.copies.emplace_back();
  copy.lanes = lanes;
  copy.bytes = Bytes;
  GlobalCursor global(*warp.block);
  LaneMask reading = 0;
  forEachLane(lanes, [&](int lane) {
    const uint32_t size = warp.words(operands[3])[lane];
    uint8_t value[Bytes] = {};
    if (size == Bytes) {
      std::memcpy(value, global.read(sources[lane], Bytes, Bytes, lane), Bytes);
    } else if (size > Bytes) {
      throw Fault{FaultKind::IllegalOperand, "cp.async reads more than it copies", lane};
    } else if (size) {
      std::memcpy(value, global.read(sources[lane], size, Bytes, lane), size);
    }
    reading |= LaneMask{size != 0} << lane;
    warp.block->shared.write<Bytes>(targets[lane], warp.thread(lane), value, true);
    copy.address[lane] = uint32_t(targets[lane]);
    copy.group[lane] = warp.committedGroups[lane];
  });
  if (!warp.block->launch->countTraffic) return;
  countSectors(*warp.block, sources, reading, false);
  countBankConflicts(*warp.block, instruction, targets, lanes, Bytes);
}

void commitGroup(Warp& warp, const Instruction&, LaneMask lanes) {
  for (int lane = 0; lane < kLanes; ++lane) warp.committedGroups[lane] += (lanes >> lane) & 1;
}

// `mode` is how many of the newest groups may stay in flight.
void waitForGroups(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  for (AsyncCopy& copy : warp.copies) {
    LaneMask due = 0;
    for (int lane = 0; lane < kLanes; ++lane)
      due |= LaneMask{warp.committedGroups[lane] - copy.group[lane] > instruction.mode} << lane;
    due &= copy.lanes & lanes;
    forEachLane(due, [&](int lane) { warp.block->shared.land(copy.address[lane], copy.bytes, warp.thread(lane)); });
    copy.lanes &= ~due;
  }
  while (!warp.copies.empty() && !warp.copies.front().lanes) warp.copies.pop_front();
}

void decodeCopy(Decoder& d) {
  const bool bypassesL1 = d.needOneOf({"ca", "cg"});
  d.needOneOf({"shared", "shared::cta"});
  d.need("global");
  const size_t operands = d.operandCount() - d.has("L2::cache_hint");
  takeCacheHints(d);
  const uint64_t bytes = d.number(2);
  if (bytes != 16 && (bypassesL1 || (bytes != 4 && bytes != 8))) d.reject("no such copy size");
  Value size = d.constant(32, bytes);
  if (operands > 3 && d.isPredicate(3)) {
    size =
        d.compute(lanewise([](uint32_t whole, bool ignore) { return ignore ? 0 : whole; }), 32, {size, d.in(3, kPred)});
  } else if (operands > 3) {
    size = d.in(3, kB32);
  }
  const Decoder::Address source = d.address(1, Space::Global);
  if (!source.wide) d.reject("a global address needs 64 bits");
  emitAccess(d,
             bytes == 16  ? copyAsync<16>
             : bytes == 8 ? copyAsync<8>
                          : copyAsync<4>,
             {}, d.address(0, Space::Shared), {source.base, d.constant(64, source.displacement), size});
}

void decodeAsync(Decoder& d) {
  d.need("async");
  d.requireTarget(80);
  if (d.take("commit_group")) {
    d.emit(commitGroup, {}, {});
  } else if (d.take("wait_group")) {
    d.emit(waitForGroups, {}, {}, uint32_t(d.number(0)));
  } else if (d.take("wait_all")) {
    d.emit(commitGroup, {}, {});
    d.emit(waitForGroups, {}, {}, 0);
  } else {
    decodeCopy(d);
  }
}

}  // namespace

OpcodeTable asyncCopyOpcodes() { return {{"cp", decodeAsync}}; }

}  // namespace dq::device
