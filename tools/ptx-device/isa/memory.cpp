// Loads, stores, integer atomics and address conversion.
#include <algorithm>

#include "isa/opcodes.h"
#include "machine/access.h"

namespace dq::device {
namespace {

// Calls visit(space, lanes) for each window that generic addresses fall in, having made them relative to it.
template <class Visit>
void forEachSpace(Space declared, Addresses& addresses, LaneMask lanes, Visit visit) {
  while (lanes) {
    Space space = declared;
    LaneMask group = lanes;
    if (declared == Space::Generic) {
      const uint64_t window = addresses[firstLane(lanes)] >> kWindowShift;
      space = window < uint64_t(Space::Generic) ? Space(window) : Space::Global;
      forEachLane(lanes, [&](int lane) {
        if (addresses[lane] >> kWindowShift == window) {
          addresses[lane] -= windowBase(space);
        } else {
          group &= ~(1u << lane);
        }
      });
    }
    visit(space, group);
    lanes &= ~group;
  }
}

void countTraffic(Warp& warp, const Instruction& instruction, Space space, const Addresses& addresses, LaneMask lanes,
                  int bytes, bool writing) {
  if (!warp.block->launch->countTraffic) return;
  if (space == Space::Global) countSectors(*warp.block, addresses, lanes, writing);
  if (space == Space::Shared) countBankConflicts(*warp.block, instruction, addresses, lanes, bytes);
}

// Moves `Bytes` for each lane between memory and `buffer`, where the lanes lie side by side.
template <int Bytes, bool Writing>
[[gnu::noinline]] void transfer(Warp& warp, const Instruction& instruction, LaneMask active,
                                uint8_t* __restrict buffer) {
  alignas(64) Addresses addresses;
  computeAddresses(warp, instruction.operands[instruction.outputCount], instruction.wideAddress, instruction.offset,
                   addresses);
  forEachSpace(Space(instruction.mode), addresses, active, [&](Space space, LaneMask lanes) {
    GlobalCursor global(*warp.block);
    SharedMemory& shared = warp.block->shared;
    if (space == Space::Global) {
      forEachLane(lanes, [&](int lane) {
        if (Writing)
          std::memcpy(global.write(addresses[lane], Bytes, lane), buffer + lane * Bytes, Bytes);
        else
          std::memcpy(buffer + lane * Bytes, global.read(addresses[lane], Bytes, Bytes, lane), Bytes);
      });
    } else if (space == Space::Shared) {
      forEachLane(lanes, [&](int lane) {
        if (Writing)
          shared.write<Bytes>(addresses[lane], warp.thread(lane), buffer + lane * Bytes);
        else
          std::memcpy(buffer + lane * Bytes, shared.read<Bytes>(addresses[lane], warp.thread(lane)), Bytes);
      });
    } else if (!Writing && space != Space::Local && lanes == kAllLanes &&
               std::count(addresses, addresses + kLanes, addresses[0]) == kLanes) {
      const uint8_t* place = locatePrivate(warp, space, addresses[0], Bytes, 0, false);
      for (int lane = 0; lane < kLanes; ++lane) std::memcpy(buffer + lane * Bytes, place, Bytes);
    } else {
      forEachLane(lanes, [&](int lane) {
        uint8_t* place = locatePrivate(warp, space, addresses[lane], Bytes, lane, Writing);
        if (Writing)
          std::memcpy(place, buffer + lane * Bytes, Bytes);
        else
          std::memcpy(buffer + lane * Bytes, place, Bytes);
      });
    }
    countTraffic(warp, instruction, space, addresses, lanes, Bytes, Writing);
  });
}

template <class T>
using WordFor = std::conditional_t<sizeof(T) == 8, uint64_t, uint32_t>;

template <class T, int Count>
void load(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  alignas(64) T buffer[kLanes * Count];
  transfer<sizeof(T) * Count, false>(warp, instruction, lanes, reinterpret_cast<uint8_t*>(buffer));
  alignas(64) WordFor<T> values[Count][kLanes];
  for (int lane = 0; lane < kLanes; ++lane) {
#pragma GCC unroll 4
    for (int element = 0; element < Count; ++element)
      values[element][lane] = WordFor<T>(buffer[lane * Count + element]);
  }
  for (int element = 0; element < Count; ++element) warp.set(instruction.operands[element], values[element], lanes);
}

template <class T, int Count>
void store(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  alignas(64) T buffer[kLanes * Count];
  for (int lane = 0; lane < kLanes; ++lane) {
#pragma GCC unroll 4
    for (int element = 0; element < Count; ++element) {
      buffer[lane * Count + element] =
          T(reinterpret_cast<const WordFor<T>*>(warp.words(instruction.operands[1 + element]))[lane]);
    }
  }
  transfer<sizeof(T) * Count, true>(warp, instruction, lanes, reinterpret_cast<uint8_t*>(buffer));
}

template <bool Writing, class T>
Handler vectorHandler(Decoder& d, int count) {
  using Stored = std::make_unsigned_t<T>;
  if (count == 1) return Writing ? store<Stored, 1> : load<T, 1>;
  if (count == 2) return Writing ? store<Stored, 2> : load<T, 2>;
  if constexpr (sizeof(T) < 8) return Writing ? store<Stored, 4> : load<T, 4>;
  d.reject("accesses of over 16 bytes are not modelled");
}

template <bool Writing>
void decodeAccess(Decoder& d) {
  const Space space = takeSpace(d);
  takeCacheHints(d);
  d.takeOneOf({"volatile", "weak"});
  if (!Writing && space == Space::Global) d.take("nc");
  const int count = 1 << (d.takeOneOf({"v2", "v4"}) + 1);
  const Type type = d.takeType();
  Handler handler = nullptr;
  if (type.bits == 8)
    handler = type.isSigned() ? vectorHandler<Writing, int8_t>(d, count) : vectorHandler<Writing, uint8_t>(d, count);
  if (type.bits == 16)
    handler = type.isSigned() ? vectorHandler<Writing, int16_t>(d, count) : vectorHandler<Writing, uint16_t>(d, count);
  if (type.bits == 32) handler = vectorHandler<Writing, uint32_t>(d, count);
  if (type.bits == 64) handler = vectorHandler<Writing, uint64_t>(d, count);
  if (!handler) d.reject();
  Instruction& instruction = Writing ? emitAccess(d, handler, {}, d.address(0, space), d.inVector(1, type, count))
                                     : emitAccess(d, handler, d.outVector(0, type, count), d.address(1, space), {});
  instruction.mode = uint32_t(space);
}

enum class Atomic : uint32_t {
  Add,
  And,
  Or,
  Xor,
  Exchange,
  Swap,
  Increment,
  Decrement,
  Min,
  Max,
  SignedMin,
  SignedMax
};

uint32_t applyAtomic(Atomic operation, uint32_t old, uint32_t b, uint32_t c) {
  switch (operation) {
    case Atomic::Add:
      return old + b;
    case Atomic::And:
      return old & b;
    case Atomic::Or:
      return old | b;
    case Atomic::Xor:
      return old ^ b;
    case Atomic::Exchange:
      return b;
    case Atomic::Swap:
      return old == b ? c : old;
    case Atomic::Increment:
      return old >= b ? 0 : old + 1;
    case Atomic::Decrement:
      return old == 0 || old > b ? b : old - 1;
    case Atomic::Min:
      return std::min(old, b);
    case Atomic::Max:
      return std::max(old, b);
    case Atomic::SignedMin:
      return std::min<int32_t>(old, b);
    default:
      return std::max<int32_t>(old, b);
  }
}

void atomic(Warp& warp, const Instruction& instruction, LaneMask active) {
  const uint32_t* operands = instruction.operands;
  Addresses addresses;
  computeAddresses(warp, operands[1], instruction.wideAddress, instruction.offset, addresses);
  forEachSpace(Space(instruction.mode & 0xff), addresses, active, [&](Space space, LaneMask lanes) {
    if (space > Space::Shared)
      throw Fault{FaultKind::OutOfBounds, "atomics need global or shared memory", firstLane(lanes)};
    GlobalCursor global(*warp.block);
    forEachLane(lanes, [&](int lane) {
      if (space == Space::Global) global.read(addresses[lane], 4, 4, lane);
      auto* word = reinterpret_cast<uint32_t*>(space == Space::Global
                                                   ? global.write(addresses[lane], 4, lane)
                                                   : warp.block->shared.update(addresses[lane], warp.thread(lane)));
      const uint32_t old = *word;
      *word =
          applyAtomic(Atomic(instruction.mode >> 8), old, warp.words(operands[2])[lane], warp.words(operands[3])[lane]);
      warp.words(operands[0])[lane] = old;
    });
    countTraffic(warp, instruction, space, addresses, lanes, 4, true);
  });
}

template <bool Returns>
void decodeAtomic(Decoder& d) {
  const Space space = takeSpace(d);
  d.take("relaxed");
  d.takeOneOf({"cta", "gpu", "sys"});
  uint32_t operation = d.needOneOf({"add", "and", "or", "xor", "exch", "cas", "inc", "dec", "min", "max"});
  if (d.needOneOf({"s32", "u32", "b32"}) == 0 && Atomic(operation) >= Atomic::Min) operation += 2;
  const Value b = d.in(Returns + 1, kB32), c = Atomic(operation) == Atomic::Swap ? d.in(Returns + 2, kB32) : b;
  emitAccess(d, atomic, {Returns ? d.out(0, kB32) : d.temporary(32)}, d.address(Returns, space), {b, c}).mode =
      uint32_t(space) | operation << 8;
}

void decodeConvertAddress(Decoder& d) {
  const bool toSpace = d.take("to");
  const Space space = takeSpace(d);
  if (space == Space::Generic) d.reject();
  d.need("u64");
  const Value shift = d.constant(64, toSpace ? -windowBase(space) : windowBase(space));
  d.emit(lanewise([](uint64_t a, uint64_t b) { return a + b; }), {d.out(0, kB64)}, {d.in(1, kB64), shift});
}

void doNothing(Warp&, const Instruction&, LaneMask) {}

// A prefetch of a bad address is harmless on a GPU too.
void decodePrefetch(Decoder& d) {
  const Space space = takeSpace(d);
  d.needOneOf({"L1", "L2", "L2::evict_last", "L2::evict_normal"});
  emitAccess(d, doNothing, {}, d.address(0, space), {});
}

void decodeCreatePolicy(Decoder& d) {
  d.requireTarget(80);
  d.need("fractional");
  d.need("b64");
  while (d.takeOneOf({"L2::evict_last", "L2::evict_normal", "L2::evict_first", "L2::evict_unchanged"}) >= 0) continue;
  if (d.operandCount() > 1) d.in(1, kF32);
  d.emit(copyHandler(kB64), {d.out(0, kB64)}, {d.constant(64, 0)});
}

// Memory is always consistent here, and a fence alone orders no race.
void decodeFence(Decoder& d) {
  d.takeOneOf({"sc", "acq_rel"});
  d.needOneOf({"cta", "gl", "gpu", "sys"});
  d.emit(doNothing, {}, {});
}

}  // namespace

Space takeSpace(Decoder& d) {
  if (d.take("shared::cta")) return Space::Shared;
  if (d.take("param::entry")) return Space::Param;
  const int space = d.takeOneOf({"global", "shared", "local", "param", "const"});
  return space < 0 ? Space::Generic : Space(space);
}

void takeCacheHints(Decoder& d) {
  d.takeOneOf({"ca", "cg", "cs", "lu", "cv", "wb", "wt"});
  d.takeOneOf({"L1::evict_normal", "L1::evict_unchanged", "L1::evict_first", "L1::evict_last", "L1::no_allocate"});
  if (d.takeOneOf({"L2::64B", "L2::128B", "L2::256B"}) == 2) d.requireTarget(80);
  if (d.take("L2::cache_hint")) {
    d.requireTarget(80);
    d.in(d.operandCount() - 1, kB64);
  }
}

Instruction& emitAccess(Decoder& d, Handler handler, const Values& outputs, Decoder::Address address, Values inputs) {
  inputs.insert(inputs.begin(), address.base);
  Instruction& instruction = d.emit(handler, outputs, inputs);
  instruction.offset = address.displacement;
  instruction.wideAddress = address.wide;
  return instruction;
}

OpcodeTable memoryOpcodes() {
  return {
      {"ld", decodeAccess<false>},  {"ldu", decodeAccess<false>},         {"st", decodeAccess<true>},
      {"atom", decodeAtomic<true>}, {"red", decodeAtomic<false>},         {"cvta", decodeConvertAddress},
      {"prefetch", decodePrefetch}, {"createpolicy", decodeCreatePolicy}, {"membar", decodeFence},
      {"fence", decodeFence},
  };
}

}  // namespace dq::device
