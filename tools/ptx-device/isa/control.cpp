// Branches, barriers, and the instructions through which a warp's lanes talk.
#include <algorithm>

#include "isa/opcodes.h"

namespace dq::device {
namespace {

void decodeBranch(Decoder& d) {
  d.take("uni");
  d.emit(nullptr, {}, {}).flow = Flow::Branch;
  d.jumpTo(0);
}

void decodeIndexedBranch(Decoder& d) {
  d.need("idx");
  d.take("uni");
  d.emit(nullptr, {}, {d.in(0, kB32)}).flow = Flow::IndexedBranch;
  d.jumpTo(1);
}

void decodeExit(Decoder& d) {
  d.take("uni");
  d.emit(nullptr, {}, {}).flow = Flow::Exit;
}

void trap(Warp&, const Instruction&, LaneMask lanes) {
  throw Fault{FaultKind::Trap, "the kernel executed trap", firstLane(lanes)};
}

// Calls visit(group) for each set of lanes that name the same members, as the halves of a warp may.
template <class Visit>
void forEachGroup(const Warp& warp, const Instruction& instruction, LaneMask lanes, Visit visit) {
  const uint32_t* members = warp.words(instruction.operands[instruction.operandCount - 1]);
  while (lanes) {
    const LaneMask named = members[firstLane(lanes)];
    LaneMask agreeing = 0;
    for (int lane = 0; lane < kLanes; ++lane) agreeing |= LaneMask{members[lane] == named} << lane;
    const LaneMask group = named & warp.live;
    if (group != (agreeing & lanes))
      throw Fault{FaultKind::Divergence, "lanes disagree about the member mask", firstLane(lanes)};
    visit(group);
    lanes &= ~group;
  }
}

void warpBarrier(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  forEachGroup(warp, instruction, lanes, [&](LaneMask group) { warp.block->shared.warpBarrier(warp.index, group); });
}

void decodeBarrier(Decoder& d) {
  if (d.take("warp")) {
    d.need("sync");
    d.emit(warpBarrier, {}, {d.in(0, kB32)}).flow = Flow::WarpBarrier;
    return;
  }
  d.take("cta");
  const uint32_t aligned = d.take("aligned") || d.opcode() == "bar" ? kAlignedBarrier : 0;
  const bool reduces = d.needOneOf({"sync", "red"});
  const bool hasCount = d.operandCount() == (reduces ? 4 : 2);
  Values outputs, inputs = {d.in(reduces, kB32), hasCount ? d.in(reduces + 1, kB32) : d.constant(32, 0)};
  Reduction reduction = Reduction::None;
  if (reduces) {
    reduction = Reduction(1 + d.needOneOf({"popc", "and", "or"}));
    d.need(reduction == Reduction::Count ? "u32" : "pred");
    outputs.push_back(d.out(0, reduction == Reduction::Count ? kB32 : kPred));
    inputs.push_back(d.in(d.operandCount() - 1, kPred));
  }
  d.emit(nullptr, outputs, inputs, aligned | uint32_t(reduction)).flow = Flow::Barrier;
}

enum class Shuffle { Up, Down, Butterfly, Index };

// Operands: result, in-range predicate, value, lane or distance, segment mask and clamp, members.
template <Shuffle Kind>
void shuffle(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  const uint32_t* operands = instruction.operands;
  const uint32_t *values = warp.words(operands[2]), *picks = warp.words(operands[3]), *limits = warp.words(operands[4]),
                 *members = warp.words(operands[5]);
  alignas(64) uint32_t sources[kLanes], results[kLanes];
  LaneMask inRange = 0, undefined = 0;
  for (int lane = 0; lane < kLanes; ++lane) {
    const int pick = picks[lane] & 31, segment = (limits[lane] >> 8) & 31;
    const int bound = (lane & segment) | (limits[lane] & 31 & ~segment);
    const int wanted = Kind == Shuffle::Up          ? lane - pick
                       : Kind == Shuffle::Down      ? lane + pick
                       : Kind == Shuffle::Butterfly ? lane ^ pick
                                                    : (lane & segment) | (pick & ~segment);
    const bool valid = Kind == Shuffle::Up ? wanted >= bound : wanted <= bound;
    sources[lane] = valid ? wanted : lane;
    inRange |= LaneMask{valid} << lane;
    undefined |= (~(members[lane] & lanes) >> sources[lane] & 1) << lane;
  }
  if (undefined & lanes) {
    const int lane = firstLane(undefined & lanes);
    throw Fault{FaultKind::UndefinedShuffle,
                "source lane " + std::to_string(sources[lane]) + " has exited or is not a member", lane};
  }
  for (int lane = 0; lane < kLanes; ++lane) results[lane] = values[sources[lane]];
  warp.set(operands[0], results, lanes);
  warp.setPredicate(operands[1], inRange, lanes);
}

void decodeShuffle(Decoder& d) {
  constexpr Handler kHandlers[] = {shuffle<Shuffle::Up>, shuffle<Shuffle::Down>, shuffle<Shuffle::Butterfly>,
                                   shuffle<Shuffle::Index>};
  d.need("sync");
  d.need("b32");
  d.emit(kHandlers[d.needOneOf({"up", "down", "bfly", "idx"})], {d.out(0, kB32), d.pairedOut()},
         {d.in(1, kB32), d.in(2, kB32), d.in(3, kB32), d.in(4, kB32)})
      .flow = Flow::Members;
}

void broadcast(Warp& warp, uint32_t target, uint32_t value, LaneMask lanes) {
  uint32_t values[kLanes];
  std::fill_n(values, kLanes, value);
  warp.set(target, values, lanes);
}

enum class Vote { All, Any, Uniform, Ballot };

void vote(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  const LaneMask ayes = warp.predicate(instruction.operands[1]);
  const auto kind = Vote(instruction.mode);
  forEachGroup(warp, instruction, lanes, [&](LaneMask group) {
    if (kind == Vote::Ballot) return broadcast(warp, instruction.operands[0], ayes & group, group);
    const bool all = (ayes & group) == group, any = ayes & group;
    const bool result = kind == Vote::All ? all : kind == Vote::Any ? any : all || !any;
    warp.setPredicate(instruction.operands[0], result ? kAllLanes : 0, group);
  });
}

void decodeVote(Decoder& d) {
  d.need("sync");
  const int kind = d.needOneOf({"all", "any", "uni", "ballot"});
  const Type type = Vote(kind) == Vote::Ballot ? kB32 : kPred;
  d.need(type.name);
  d.emit(vote, {d.out(0, type)}, {d.in(1, kPred), d.in(2, kB32)}, kind).flow = Flow::Members;
}

template <class T>
void reduce(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  const uint32_t* values = warp.words(instruction.operands[1]);
  forEachGroup(warp, instruction, lanes, [&](LaneMask group) {
    T total = T(values[firstLane(group)]);
    forEachLane(group & (group - 1), [&](int lane) {
      const T value = T(values[lane]);
      const T results[] = {total + value, std::min(total, value), std::max(total, value),
                           total & value, total | value,          total ^ value};
      total = results[instruction.mode];
    });
    broadcast(warp, instruction.operands[0], total, group);
  });
}

void decodeReduce(Decoder& d) {
  d.requireTarget(80);
  d.need("sync");
  const int operation = d.needOneOf({"add", "min", "max", "and", "or", "xor"});
  const Handler handler = d.needOneOf({"s32", "u32", "b32"}) == 0 ? reduce<int32_t> : reduce<uint32_t>;
  d.emit(handler, {d.out(0, kB32)}, {d.in(1, kB32), d.in(2, kB32)}, operation).flow = Flow::Members;
}

void decodeActiveMask(Decoder& d) {
  d.need("b32");
  d.emit([](Warp& warp, const Instruction& instruction,
            LaneMask lanes) { broadcast(warp, instruction.operands[0], lanes, lanes); },
         {d.out(0, kB32)}, {});
}

}  // namespace

OpcodeTable controlOpcodes() {
  return {
      {"bra", decodeBranch},
      {"brx", decodeIndexedBranch},
      {"ret", decodeExit},
      {"exit", decodeExit},
      {"trap", [](Decoder& d) { d.emit(trap, {}, {}); }},
      {"bar", decodeBarrier},
      {"barrier", decodeBarrier},
      {"shfl", decodeShuffle},
      {"vote", decodeVote},
      {"redux", decodeReduce},
      {"activemask", decodeActiveMask},
  };
}

}  // namespace dq::device
