// Integer arithmetic. Signed overflow wraps, because the library is built with -fwrapv.
#include <algorithm>
#include <limits>

#include "isa/opcodes.h"

namespace dq::device {
namespace {

template <class T>
using Wide = std::conditional_t<
    std::is_signed_v<T>,
    std::conditional_t<sizeof(T) == 2, int32_t, std::conditional_t<sizeof(T) == 4, int64_t, __int128>>,
    std::conditional_t<sizeof(T) == 2, uint32_t, std::conditional_t<sizeof(T) == 4, uint64_t, unsigned __int128>>>;

int32_t saturate(int64_t value) { return int32_t(std::clamp<int64_t>(value, INT32_MIN, INT32_MAX)); }

Handler addHandler(const Type& type) {
  return forStorage(type, FOR_TYPE((T a, T b) { return T(a + b); }));
}

// Applies an operation to both halves of an s16x2 or u16x2.
template <class Operation>
Handler pairHandler(Decoder& d, const Type& type, Operation) {
  d.requireTarget(90);
  const auto pick = FOR_TYPE((uint32_t a, uint32_t b) {
    return uint16_t(Operation{}(T(a), T(b))) | uint32_t(Operation{}(T(a >> 16), T(b >> 16))) << 16;
  });
  return type == "s16x2" ? pick(int16_t{}) : pick(uint16_t{});
}

template <bool Max>
void decodeExtremum(Decoder& d) {
  const Type type = d.takeType();
  const Handler handler =
      type.kind == Type::Kind::IntegerPair
          ? pairHandler(d, type, [](int a, int b) { return (a > b) == Max ? a : b; })
          : forInteger(d, type, FOR_TYPE((T a, T b) { return Max ? std::max(a, b) : std::min(a, b); }));
  d.emitUniform(handler, type, 2);
  if (type != "s32" || !d.take("relu")) return;
  d.requireTarget(90);
  d.emit(lanewise([](int32_t a) { return std::max(a, 0); }), {d.out(0, type)}, {d.in(0, type)});
}

template <int Sign>
void decodeAdd(Decoder& d) {
  const Type type = d.takeType();
  if (type.kind == Type::Kind::IntegerPair) {
    d.emitUniform(pairHandler(d, type, [](int a, int b) { return a + Sign * b; }), type, 2);
  } else if (type == "s32" && d.take("sat")) {
    d.emitUniform(lanewise([](int32_t a, int32_t b) { return saturate(int64_t{a} + Sign * int64_t{b}); }), type, 2);
  } else {
    d.emitUniform(forStorage(type, FOR_TYPE((T a, T b) { return T(a + Sign * b); })), type, 2);
  }
}

template <bool Add>
void decodeMultiply(Decoder& d) {
  enum { Low, High, Widening };
  const int part = d.needOneOf({"lo", "hi", "wide"});
  const Type type = d.takeType();
  if (!type.isInteger()) d.reject();
  if (Add && part == Low) {
    d.emitUniform(forStorage(type, FOR_TYPE((T a, T b, T c) { return T(a * b + c); })), type, 3);
    return;
  }
  Type resultType = type;
  Handler multiply = forStorage(type, FOR_TYPE((T a, T b) { return T(a * b); }));
  if (part == High) multiply = forInteger(d, type, FOR_TYPE((T a, T b) { return T(Wide<T>(a) * b >> 8 * sizeof(T)); }));
  if (part == Widening) {
    if (type.bits == 64) d.reject();
    resultType = type.bits == 16 ? kB32 : kB64;
    multiply = forInteger(d, type, FOR_TYPE((T a, T b) {
                            return std::conditional_t<sizeof(T) == 2, uint32_t, uint64_t>(Wide<T>(a) * b);
                          }));
  }
  const Values factors = {d.in(1, type), d.in(2, type)};
  if (Add) {
    d.emit(addHandler(resultType), {d.out(0, resultType)},
           {d.compute(multiply, resultType.bits, factors), d.in(3, resultType)});
  } else {
    d.emit(multiply, {d.out(0, resultType)}, factors);
  }
}

template <class T>
T low24(T value) {
  return T(value << 8) >> 8;
}

template <bool Add>
void decodeMultiply24(Decoder& d) {
  const uint32_t shift = 16 * d.needOneOf({"lo", "hi"});
  const Type type = d.takeType();
  if (type.bits != 32) d.reject();
  const auto pick =
      FOR_TYPE((T a, T b, T c, Mode by) { return T((int64_t{low24(a)} * low24(b) >> uint32_t(by)) + c); });
  d.emit(type.isSigned() ? pick(int32_t{}) : pick(uint32_t{}), {d.out(0, type)},
         {d.in(1, type), d.in(2, type), Add ? d.in(3, type) : d.constant(32, 0)}, shift);
}

// The ISA leaves division by zero to the machine; all ones is what GPUs give.
template <class T>
T divide(T a, T b) {
  if (b == 0) return T(-1);
  return std::is_signed_v<T> && b == T(-1) ? T(-a) : T(a / b);
}

// dp4a multiplies four bytes by four bytes; dp2a two halves by the low or high two bytes.
template <int Terms>
void decodeDot(Decoder& d) {
  const uint32_t high = Terms == 2 ? d.needOneOf({"lo", "hi"}) : 0;
  const uint32_t aSigned = d.needOneOf({"u32", "s32"}), bSigned = d.needOneOf({"u32", "s32"});
  const Handler handler = lanewise([](uint32_t a, uint32_t b, uint32_t sum, Mode mode) {
    constexpr int kBits = 32 / Terms;
    const uint32_t aSign = (uint32_t(mode) & 1) << (kBits - 1), bSign = (uint32_t(mode) & 2) << 6;
    b >>= (uint32_t(mode) & 4) * 4;
#pragma GCC unroll 4
    for (int term = 0; term < Terms; ++term) {
      const uint32_t x = (a >> kBits * term) & ((1u << kBits) - 1), y = (b >> 8 * term) & 0xff;
      sum += ((x ^ aSign) - aSign) * ((y ^ bSign) - bSign);
    }
    return sum;
  });
  d.emitUniform(handler, kB32, 3).mode = aSigned | bSigned << 1 | high << 2;
}

template <class Pick>
void uniform(Decoder& d, size_t inputs, Pick pick) {
  const Type type = d.takeType();
  d.emitUniform(forInteger(d, type, pick), type, inputs);
}

}  // namespace

OpcodeTable integerOpcodes() {
  return {
      {"add", decodeAdd<1>},
      {"sub", decodeAdd<-1>},
      {"mul", decodeMultiply<false>},
      {"mad", decodeMultiply<true>},
      {"mul24", decodeMultiply24<false>},
      {"mad24", decodeMultiply24<true>},
      {"dp4a", decodeDot<4>},
      {"dp2a", decodeDot<2>},
      {"div", [](Decoder& d) { uniform(d, 2, FOR_TYPE((T a, T b) { return divide(a, b); })); }},
      {"rem", [](Decoder& d) { uniform(d, 2, FOR_TYPE((T a, T b) { return b ? T(a - divide(a, b) * b) : T(-1); })); }},
      {"min", decodeExtremum<false>},
      {"max", decodeExtremum<true>},
      {"abs", [](Decoder& d) { uniform(d, 1, FOR_TYPE((T a) { return a > 0 ? a : T(-a); })); }},
      {"neg", [](Decoder& d) { uniform(d, 1, FOR_TYPE((T a) { return T(-a); })); }},
      {"sad", [](Decoder& d) { uniform(d, 3, FOR_TYPE((T a, T b, T c) { return T(c + (a < b ? b - a : a - b)); })); }},
  };
}

}  // namespace dq::device
