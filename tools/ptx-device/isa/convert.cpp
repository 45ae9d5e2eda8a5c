// cvt in all its forms.
#include <algorithm>
#include <limits>

#include "isa/opcodes.h"
#include "isa/small_float.h"

namespace dq::device {
namespace {

constexpr Type kF64 = *findType("f64");

// Flags beside the Rounding in the mode of a narrowing conversion.
constexpr uint32_t kRoundingBits = 3, kFinite = 4, kRelu = 8;

template <class Format>
uint32_t narrowToNearest(double value, Mode mode) {
  return Format::encode((uint32_t(mode) & kRelu) && value <= 0 ? 0 : value, uint32_t(mode) & kFinite);
}

// Steps from the nearest code to its neighbour when that lies on the wrong side.
template <class Format>
uint32_t narrowDirected(double value, Mode mode) {
  if ((uint32_t(mode) & kRelu) && value <= 0) return 0;
  const auto rounding = Rounding(uint32_t(mode) & kRoundingBits);
  uint32_t code = Format::encode(value);
  const double nearest = std::fabs(Format::decode(code));
  const bool outward = rounding == (std::signbit(value) ? Rounding::Down : Rounding::Up);
  code += outward ? nearest < std::fabs(value) : -(nearest > std::fabs(value));
  return code - ((uint32_t(mode) & kFinite) && std::isinf(Format::decode(code)));
}

template <class Pick>
Handler forSmallFloat(const Type& type, Pick pick) {
  if (type.name.starts_with("f16")) return pick(Half{});
  if (type.name.starts_with("bf16")) return pick(BrainHalf{});
  return type == "e4m3x2" ? pick(E4M3{}) : type == "e5m2x2" ? pick(E5M2{}) : pick(E2M1{});
}

bool isPair(const Type& type) { return type.name.ends_with("x2"); }

void requireFormat(Decoder& d, const Type& type) {
  if (type.kind == Type::Kind::IntegerPair) d.reject();
  if (type == "e2m1x2") d.requireBlackwellFamily();
  if (type.name.starts_with('e')) d.requireTarget(89);
  if (type.name.starts_with("bf16")) d.requireTarget(80);
}

struct Source {
  Value value;
  Type type;  // An integer, f32 or f64: narrower floats are widened first.
};

Source widen(Decoder& d, Value value, const Type& type, int element) {
  if (type.kind != Type::Kind::SmallFloat) return {value, type};
  const Handler handler = forSmallFloat(type, FOR_TYPE((uint32_t a, Mode index) {
                                          return std::bit_cast<uint32_t>(T::decode(a >> uint32_t(index) * T::kBits));
                                        }));
  return {d.compute(handler, 32, {value}, element), kF32};
}

Handler toFloatHandler(Decoder& d, const Type& to, const Type& from) {
  return forFloat(d, to, [&]<class To>(To) {
    const auto pick = FOR_TYPE((T a) { return To(a); });
    return from.isInteger() ? forIntegerOrByte(d, from, pick) : forFloat(d, from, pick);
  });
}

void emitNarrowing(Decoder& d, Value result, const Type& to, Source source, uint32_t mode) {
  const bool nearest = Rounding(mode & kRoundingBits) == Rounding::Nearest;
  if (source.type == "f32" && nearest) {
    d.emit(forSmallFloat(to, FOR_TYPE((float a, Mode how) { return narrowToNearest<T>(a, how); })), {result},
           {source.value}, mode);
    return;
  }
  // f64 holds every source exactly but the largest 64-bit integers, which overflow f16 anyway.
  if (source.type.isInteger() && source.type.bits == 64 && to != "f16") d.reject();
  const Value exact = d.compute(toFloatHandler(d, kF64, source.type), 64, {source.value});
  d.emit(nearest ? forSmallFloat(to, FOR_TYPE((double a, Mode how) { return narrowToNearest<T>(a, how); }))
                 : forSmallFloat(to, FOR_TYPE((double a, Mode how) { return narrowDirected<T>(a, how); })),
         {result}, {exact}, mode);
}

uint32_t takeNarrowingMode(Decoder& d, const Type& to) {
  const bool finite = d.take("satfinite"), relu = d.take("relu");
  if (to.name.starts_with('e') && !finite) d.reject("needs .satfinite");
  if (finite || relu) d.requireTarget(80);
  return std::max(d.takeOneOf({"rn", "rz", "rm", "rp"}), 0) | finite * kFinite | relu * kRelu;
}

// The first of two sources goes to the upper half.
void convertToPair(Decoder& d, const Type& to, const Type& from) {
  d.requireTarget(80);
  if (from != "f32" && !isPair(from)) d.reject();
  const uint32_t mode = takeNarrowingMode(d, to);
  const Values halves = {d.temporary(32), d.temporary(32)};
  for (int element = 0; element < 2; ++element) {
    emitNarrowing(d, halves[element], to, widen(d, d.in(isPair(from) ? 1 : 2 - element, from), from, element), mode);
  }
  d.emit(lanewise([](uint32_t low, uint32_t high, Mode bits) { return low | high << uint32_t(bits); }), {d.out(0, to)},
         halves, to.bits / 2);
}

void convertInteger(Decoder& d, const Type& to, const Type& from) {
  Value value = d.in(1, from);
  Type type = from;
  if (d.take("sat")) {
    const Handler clamp = forIntegerOrByte(
        d, from, FOR_TYPE((T a, int64_t low, uint64_t high) { return uint64_t(std::clamp<__int128>(a, low, high)); }));
    const uint64_t high = ~uint64_t{0} >> (64 - to.bits + to.isSigned());
    value = d.compute(clamp, 64, {value, d.constant(64, to.isSigned() ? ~high : 0), d.constant(64, high)});
    type = kB64;
  }
  const Handler handler = forIntegerOrByte(
      d, to, [&]<class To>(To) { return forIntegerOrByte(d, type, FOR_TYPE((T a) { return To(a); })); });
  d.emit(handler, {d.out(0, to)}, {value});
}

Handler roundToIntegerHandler(Decoder& d, const Type& type, Rounding rounding) {
  switch (rounding) {
    case Rounding::Nearest:
      return forFloat(d, type, FOR_TYPE((T a) { return std::nearbyint(a); }));
    case Rounding::TowardZero:
      return forFloat(d, type, FOR_TYPE((T a) { return std::trunc(a); }));
    case Rounding::Down:
      return forFloat(d, type, FOR_TYPE((T a) { return std::floor(a); }));
    default:
      return forFloat(d, type, FOR_TYPE((T a) { return std::ceil(a); }));
  }
}

template <class To, class From>
To clampToInteger(From value) {
  using Limits = std::numeric_limits<To>;
  constexpr From kLow = From(Limits::min()), kAbove = From(Limits::max() / 2 + 1) * 2;
  constexpr To kForNaN = sizeof(From) == 8 || sizeof(To) == 8 ? To(uint64_t{1} << (8 * sizeof(To) - 1)) : To{0};
  const To inRange = To(value > kLow && value < kAbove ? value : kLow);
  return value != value ? kForNaN : value >= kAbove ? Limits::max() : inRange;
}

void decodePack(Decoder& d) {
  d.need("sat");
  const int format = d.needOneOf({"u2", "s2", "u4", "s4", "u8", "s8", "u16", "s16"});
  const int bits = 2 << format / 2;
  d.need("s32");
  if (bits < 16) d.need("b32");
  const Handler handler = lanewise([](int32_t upper, int32_t lower, uint32_t rest, Mode mode) {
    const int width = 2 << uint32_t(mode) / 2, mask = (1 << width) - 1,
              low = uint32_t(mode) % 2 ? -(1 << (width - 1)) : 0;
    const auto field = [&](int32_t value) { return uint32_t(std::min(std::max(value, low), low + mask) & mask); };
    return (rest << width | field(upper)) << width | field(lower);
  });
  d.emit(handler, {d.out(0, kB32)}, {d.in(1, kB32), d.in(2, kB32), bits < 16 ? d.in(3, kB32) : d.constant(32, 0)},
         format);
}

void decodeConvert(Decoder& d) {
  if (d.take("pack")) return decodePack(d);
  const Type to = d.takeType(), from = d.takeType();
  requireFormat(d, to);
  requireFormat(d, from);
  if (to.isInteger() && from.isInteger()) return convertInteger(d, to, from);
  if (isPair(to)) return convertToPair(d, to, from);
  if (isPair(from)) d.reject();

  const bool flush = d.take("ftz"), saturate = d.take("sat");
  const int integral = d.takeOneOf({"rni", "rzi", "rmi", "rpi"});
  Source source = widen(d, d.in(1, from), from, 0);
  const auto step = [&](Handler handler) { source.value = d.compute(handler, source.type.bits, {source.value}); };
  if (flush && source.type == "f32") step(flushSubnormalHandler());
  if (integral >= 0) step(roundToIntegerHandler(d, source.type, Rounding(integral)));
  const Value result = d.out(0, to);
  if (to.isInteger()) {
    if (integral < 0) d.reject("needs an integer rounding");
    d.emit(forIntegerOrByte(d, to,
                            [&]<class To>(To) {
                              return forFloat(d, source.type, FOR_TYPE((T a) { return clampToInteger<To>(a); }));
                            }),
           {result}, {source.value});
  } else if (to.kind == Type::Kind::SmallFloat) {
    if (saturate) step(saturateHandler(d, source.type));
    emitNarrowing(d, result, to, source, takeNarrowingMode(d, to));
  } else {
    const auto rounding = Rounding(std::max(d.takeOneOf({"rn", "rz", "rm", "rp"}), 0));
    applyRounding(d.emit(toFloatHandler(d, to, source.type), {result}, {source.value}), rounding);
    if (flush && to == "f32") d.emit(flushSubnormalHandler(), {result}, {result});
    if (saturate) d.emit(saturateHandler(d, to), {result}, {result});
  }
}

}  // namespace

OpcodeTable convertOpcodes() { return {{"cvt", decodeConvert}}; }

}  // namespace dq::device
