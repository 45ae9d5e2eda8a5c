// Logic, shifts, bit fields and moves.
#include <algorithm>
#include <functional>

#include "isa/opcodes.h"

namespace dq::device {
namespace {

template <class T>
constexpr uint32_t kWidth = 8 * sizeof(T);

template <class T>
T lowBits(uint32_t count) {
  return count >= kWidth<T> ? T(~T{0}) : T((T{1} << count) - 1);
}

template <class Operation>
void combinePredicates(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  const uint32_t* operands = instruction.operands;
  warp.setPredicate(operands[0], Operation{}(warp.predicate(operands[1]), warp.predicate(operands[2])), lanes);
}

template <class Operation>
Handler logicHandler(const Type& type) {
  return type == "pred" ? combinePredicates<Operation>
                        : forStorage(type, FOR_TYPE((T a, T b) { return T(Operation{}(a, b)); }));
}

template <class Operation>
void decodeLogic(Decoder& d) {
  const Type type = d.takeType();
  d.emitUniform(logicHandler<Operation>(type), type, 2);
}

void decodeNot(Decoder& d) {
  const Type type = d.takeType();
  d.emit(logicHandler<std::bit_xor<>>(type), {d.out(0, type)}, {d.in(1, type), d.constant(type.bits, ~uint64_t{0})});
}

void decodeLookup(Decoder& d) {
  d.need("b32");
  const Handler handler = lanewise([](uint32_t a, uint32_t b, uint32_t c, Mode table) {
    const auto row = [&](int index) { return -((uint32_t(table) >> index) & 1); };
    const auto choose = [](uint32_t by, uint32_t one, uint32_t zero) { return (by & one) | (~by & zero); };
    return choose(a, choose(b, choose(c, row(7), row(6)), choose(c, row(5), row(4))),
                  choose(b, choose(c, row(3), row(2)), choose(c, row(1), row(0))));
  });
  d.emitUniform(handler, kB32, 3).mode = uint32_t(d.number(4));
}

void decodeShiftLeft(Decoder& d) {
  const Type type = d.takeType();
  d.emit(forStorage(type,
                    FOR_TYPE((T a, uint32_t by) { return by >= kWidth<T> ? T{0} : T(a << (by & (kWidth<T> - 1))); })),
         {d.out(0, type)}, {d.in(1, type), d.in(2, kB32)});
}

void decodeShiftRight(Decoder& d) {
  const Type type = d.takeType();
  const Handler handler = forInteger(d, type, FOR_TYPE((T a, uint32_t by) {
                                       const T shifted = T(a >> std::min(by, kWidth<T> - 1));
                                       return std::is_unsigned_v<T> && by >= kWidth<T> ? T{0} : shifted;
                                     }));
  d.emit(handler, {d.out(0, type)}, {d.in(1, type), d.in(2, kB32)});
}

uint32_t limitCount(uint32_t count, Mode clamp) { return uint32_t(clamp) ? std::min(count, 32u) : count & 31; }

void decodeFunnelShift(Decoder& d) {
  const bool right = d.needOneOf({"l", "r"});
  d.need("b32");
  const Handler handler = right ? lanewise([](uint32_t low, uint32_t high, uint32_t by, Mode clamp) {
    return uint32_t((uint64_t{high} << 32 | low) >> limitCount(by, clamp));
  })
                                : lanewise([](uint32_t low, uint32_t high, uint32_t by, Mode clamp) {
                                    return uint32_t((uint64_t{high} << 32 | low) << limitCount(by, clamp) >> 32);
                                  });
  d.emitUniform(handler, kB32, 3).mode = d.needOneOf({"wrap", "clamp"});
}

void decodeExtract(Decoder& d) {
  const Type type = d.takeType();
  const Handler handler =
      forWord(d, type, FOR_TYPE((T a, uint32_t start, uint32_t length) {
                using U = std::make_unsigned_t<T>;
                start &= 0xff, length &= 0xff;
                const uint32_t top = kWidth<T> - 1;
                const U kept = lowBits<U>(std::min(length, kWidth<T> - std::min(start, kWidth<T>)));
                const U sign = std::is_signed_v<T> && length ? -((U(a) >> std::min(start + length - 1, top)) & 1) : 0;
                return U(((U(a) >> std::min(start, top)) & kept) | (sign & ~kept));
              }));
  d.emit(handler, {d.out(0, type)}, {d.in(1, type), d.in(2, kB32), d.in(3, kB32)});
}

void decodeInsert(Decoder& d) {
  const Type type = d.takeType();
  const Handler handler = forStorage(type, FOR_TYPE((T field, T base, uint32_t start, uint32_t length) {
                                       const uint32_t shift = start & (kWidth<T> - 1);
                                       const T mask =
                                           (start & 0xff) >= kWidth<T> ? 0 : lowBits<T>(length & 0xff) << shift;
                                       return T((base & ~mask) | (field << shift & mask));
                                     }));
  d.emit(handler, {d.out(0, type)}, {d.in(1, type), d.in(2, type), d.in(3, kB32), d.in(4, kB32)});
}

void decodeBitMask(Decoder& d) {
  d.need("b32");
  const Handler handler = lanewise([](uint32_t start, uint32_t length, Mode clamp) {
    return uint32_t(uint64_t{lowBits<uint32_t>(limitCount(length, clamp))} << limitCount(start, clamp));
  });
  d.emitUniform(handler, kB32, 2).mode = d.needOneOf({"wrap", "clamp"});
}

void decodeExtend(Decoder& d) {
  const auto pick = FOR_TYPE((T a, uint32_t length, Mode clamp) {
    const uint32_t spare = 32 - limitCount(length, clamp);
    return spare == 32 ? T{0} : T(T(a << spare) >> spare);
  });
  d.emitUniform(d.needOneOf({"u32", "s32"}) ? pick(int32_t{}) : pick(uint32_t{}), kB32, 2).mode =
      d.needOneOf({"wrap", "clamp"});
}

void decodePermute(Decoder& d) {
  d.need("b32");
  const Handler handler = lanewise([](uint32_t a, uint32_t b, uint32_t selectors) {
    uint32_t result = 0;
#pragma GCC unroll 4
    for (int index = 0; index < 4; ++index) {
      const uint32_t selector = selectors >> 4 * index;
      const uint32_t byte = ((selector & 4 ? b : a) >> 8 * (selector & 3)) & 0xff;
      result |= (selector & 8 ? (byte >> 7) * 0xff : byte) << 8 * index;
    }
    return result;
  });
  // A named mode stands for one of four selectors, picked by the low two bits.
  constexpr uint64_t kSelectors[] = {0x6543'5432'4321'3210, 0x0123'7012'6701'5670, 0x3333'2222'1111'0000,
                                     0x3333'3222'3211'3210, 0x3210'2210'1110'0000, 0x3232'1010'3232'1010};
  const int named = d.takeOneOf({"f4e", "b4e", "rc8", "ecl", "ecr", "rc16"});
  Value selectors = d.in(3, kB32);
  if (named >= 0) {
    const Handler pick = lanewise([](uint64_t four, uint32_t which) { return uint32_t(four >> 16 * (which & 3)); });
    selectors = d.compute(pick, 32, {d.constant(64, kSelectors[named]), selectors});
  }
  d.emit(handler, {d.out(0, kB32)}, {d.in(1, kB32), d.in(2, kB32), selectors});
}

template <class Pick>
void countBits(Decoder& d, Pick pick) {
  const Type type = d.takeType();
  if (type.bits < 32) d.reject();
  d.emit(forStorage(type, pick), {d.out(0, kB32)}, {d.in(1, type)});
}

void decodeFindBit(Decoder& d) {
  const Type type = d.takeType();
  const Handler handler = forWord(d, type, FOR_TYPE((T a, Mode asShift) {
                                    const auto bits = std::make_unsigned_t<T>(a >= T{1} || a == 0 ? a : ~a);
                                    const uint32_t zeros = std::countl_zero(bits);
                                    return !bits ? ~0u : uint32_t(asShift) ? zeros : kWidth<T> - 1 - zeros;
                                  }));
  d.emit(handler, {d.out(0, kB32)}, {d.in(1, type)}, d.take("shiftamt"));
}

void decodeReverse(Decoder& d) {
  const Type type = d.takeType();
  const Handler handler = forStorage(type, FOR_TYPE((T a) {
                                       T reversed = 0;
                                       for (uint32_t bit = 0; bit < kWidth<T>; ++bit)
                                         reversed = reversed << 1 | ((a >> bit) & 1);
                                       return reversed;
                                     }));
  d.emitUniform(handler, type, 1);
}

Type partType(Decoder& d, const Type& whole, size_t parts) {
  if (whole.kind != Type::Kind::Bits || (parts != 2 && parts != 4) || whole.bits / parts < 8) d.reject();
  return *findType("b" + std::to_string(whole.bits / parts));
}

void decodePack(Decoder& d, const Type& type, size_t parts) {
  const Type part = partType(d, type, parts);
  const Handler join = forStorage(type, FOR_TYPE((uint32_t low, uint32_t high, Mode bits) {
                                    return T((low & lowBits<T>(uint32_t(bits))) | T{high} << uint32_t(bits));
                                  }));
  Values values = d.inVector(1, part, parts);
  if (parts == 4) {
    const Handler joinWords = lanewise([](uint32_t low, uint32_t high, Mode bits) {
      return (low & lowBits<uint32_t>(uint32_t(bits))) | high << uint32_t(bits);
    });
    values = {d.compute(joinWords, 32, {values[0], values[1]}, part.bits),
              d.compute(joinWords, 32, {values[2], values[3]}, part.bits)};
  }
  d.emit(join, {d.out(0, type)}, values, type.bits / 2);
}

void decodeUnpack(Decoder& d, const Type& type, size_t parts) {
  const Type part = partType(d, type, parts);
  const Value whole = d.in(1, type);
  const Handler shift = forStorage(type, FOR_TYPE((T a, Mode by) { return uint32_t(a >> uint32_t(by)); }));
  const Values values = d.outVector(0, part, parts);
  for (size_t index = 0; index < parts; ++index) d.emit(shift, {values[index]}, {whole}, uint32_t(index) * part.bits);
}

void decodeMove(Decoder& d) {
  const Type type = d.takeType();
  const size_t sources = d.operand(1).elements.size(), targets = d.operand(0).elements.size();
  if (sources > 1) return decodePack(d, type, sources);
  if (targets > 1) return decodeUnpack(d, type, targets);
  const Value source = d.inVector(1, type, 1)[0];
  if (type == "pred") {
    d.emit(combinePredicates<std::bit_or<>>, {d.out(0, type)}, {source, source});
  } else {
    d.emit(copyHandler(type), d.outVector(0, type, 1), {source});
  }
}

}  // namespace

OpcodeTable bitOpcodes() {
  return {
      {"and", decodeLogic<std::bit_and<>>},
      {"or", decodeLogic<std::bit_or<>>},
      {"xor", decodeLogic<std::bit_xor<>>},
      {"not", decodeNot},
      {"lop3", decodeLookup},
      {"shl", decodeShiftLeft},
      {"shr", decodeShiftRight},
      {"shf", decodeFunnelShift},
      {"bfe", decodeExtract},
      {"bfi", decodeInsert},
      {"bmsk", decodeBitMask},
      {"szext", decodeExtend},
      {"prmt", decodePermute},
      {"popc", [](Decoder& d) { countBits(d, FOR_TYPE((T a) { return std::popcount(a); })); }},
      {"clz", [](Decoder& d) { countBits(d, FOR_TYPE((T a) { return std::countl_zero(a); })); }},
      {"bfind", decodeFindBit},
      {"brev", decodeReverse},
      {"mov", decodeMove},
  };
}

}  // namespace dq::device
