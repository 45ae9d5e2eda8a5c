// f32 and f64 arithmetic. The approximate instructions give the host's nearly exact result.
#include <cfenv>

#include "isa/opcodes.h"
#include "isa/small_float.h"

namespace dq::device {
namespace {

template <int HostRounding>
void runRounded(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  std::fesetround(HostRounding);
  instruction.wrapped(warp, instruction, lanes);
  std::fesetround(FE_TONEAREST);
}

Handler flushHandler(Decoder& d, const Type& type) {
  return forFloat(
      d, type, FOR_TYPE((T a) { return std::fabs(a) < std::numeric_limits<T>::min() ? std::copysign(T{0}, a) : a; }));
}

// .ftz and .sat become steps of their own around the operation, so that each operation has one handler.
void emitFloat(Decoder& d, const Type& type, size_t inputs, Handler handler, int rounding = -1, uint32_t mode = 0) {
  const bool flush = d.take("ftz");
  Values values;
  for (size_t index = 1; index <= inputs; ++index) {
    const Value value = d.in(index, type);
    values.push_back(flush ? d.compute(flushHandler(d, type), type.bits, {value}) : value);
  }
  const Value result = d.out(0, type);
  Instruction& instruction = d.emit(handler, {result}, values, mode);
  if (rounding >= 0) applyRounding(instruction, Rounding(rounding));
  if (flush) d.emit(flushHandler(d, type), {result}, {result});
  if (d.take("sat")) d.emit(saturateHandler(d, type), {result}, {result});
}

template <class Pick>
void rounded(Decoder& d, size_t inputs, Pick pick) {
  const Type type = d.takeType();
  emitFloat(d, type, inputs, forFloat(d, type, pick), d.takeOneOf({"rn", "rz", "rm", "rp"}));
}

template <class Pick>
void roundedOrApproximate(Decoder& d, size_t inputs, Pick pick) {
  d.take("approx");
  rounded(d, inputs, pick);
}

template <class Pick>
void approximate(Decoder& d, Pick pick) {
  d.need("approx");
  const Type type = d.takeType();
  emitFloat(d, type, 1, forFloat(d, type, pick));
}

void decodeDivide(Decoder& d) {
  if (d.take("approx")) {
    d.need("f32");
    // It multiplies by a reciprocal, which vanishes for the largest divisors.
    return emitFloat(d, kF32, 2, lanewise([](float a, float b) {
                       return std::fabs(b) > 0x1p126f ? a * std::copysign(0.f, b) : a / b;
                     }));
  }
  d.take("full");
  rounded(d, 2, FOR_TYPE((T a, T b) { return a / b; }));
}

void decodeFusedMultiplyAdd(Decoder& d) {
  rounded(d, 3, FOR_TYPE((T a, T b, T c) { return std::fma(a, b, c); }));
}

template <bool Max>
void decodeExtremum(Decoder& d) {
  const Type type = d.takeType();
  const bool propagateNaN = d.take("NaN");
  if (propagateNaN) d.requireTarget(80);
  if (type == "f32" && d.operandCount() == 4) {
    d.requireTarget(100);
    const Handler ofThree = lanewise([](float a, float b, float c, Mode nan) {
      return extremum<Max>(extremum<Max>(a, b, bool(nan)), c, bool(nan));
    });
    return emitFloat(d, type, 3, ofThree, -1, propagateNaN);
  }
  emitFloat(d, type, 2, forFloat(d, type, FOR_TYPE((T a, T b, Mode nan) { return extremum<Max>(a, b, bool(nan)); })),
            -1, propagateNaN);
}

template <class T>
constexpr T kSignBit = T{1} << (8 * sizeof(T) - 1);

template <class Pick>
void onSignBit(Decoder& d, size_t inputs, Pick pick) {
  const Type type = d.takeType();
  emitFloat(d, type, inputs, forStorage(type, pick));
}

void decodeTest(Decoder& d) {
  enum { Zero = 1, Subnormal = 2, Normal = 4, Infinite = 8, NaN = 16 };
  constexpr uint32_t kClasses[] = {
      Zero | Subnormal | Normal, Infinite, Zero | Subnormal | Normal | Infinite, NaN, Zero | Normal, Subnormal};
  const uint32_t classes = kClasses[d.needOneOf({"finite", "infinite", "number", "notanumber", "normal", "subnormal"})];
  const Type type = d.takeType();
  const Handler handler = forFloat(d, type, FOR_TYPE((T a, Mode wanted) {
                                     return bool(uint32_t(wanted) & (a != a             ? NaN
                                                                     : std::isinf(a)    ? Infinite
                                                                     : a == 0           ? Zero
                                                                     : std::isnormal(a) ? Normal
                                                                                        : Subnormal));
                                   }));
  d.emit(handler, {d.out(0, kPred)}, {d.in(1, type)}, classes);
}

}  // namespace

void applyRounding(Instruction& instruction, Rounding rounding) {
  if (rounding == Rounding::Nearest) return;
  instruction.wrapped = instruction.run;
  instruction.run = rounding == Rounding::TowardZero ? runRounded<FE_TOWARDZERO>
                    : rounding == Rounding::Down     ? runRounded<FE_DOWNWARD>
                                                     : runRounded<FE_UPWARD>;
}

Handler flushSubnormalHandler() {
  return lanewise([](uint32_t a) { return a & 0x7f800000 ? a : a & 0x80000000; });
}

Handler saturateHandler(Decoder& d, const Type& type) {
  return forFloat(d, type, FOR_TYPE((T a) { return clampToUnit(a); }));
}

OpcodeTable floatOpcodes() {
  return {
      {"add", [](Decoder& d) { rounded(d, 2, FOR_TYPE((T a, T b) { return a + b; })); }},
      {"sub", [](Decoder& d) { rounded(d, 2, FOR_TYPE((T a, T b) { return a - b; })); }},
      {"mul", [](Decoder& d) { rounded(d, 2, FOR_TYPE((T a, T b) { return a * b; })); }},
      {"fma", decodeFusedMultiplyAdd},
      {"mad", decodeFusedMultiplyAdd},
      {"div", decodeDivide},
      {"rcp", [](Decoder& d) { roundedOrApproximate(d, 1, FOR_TYPE((T a) { return 1 / a; })); }},
      {"sqrt", [](Decoder& d) { roundedOrApproximate(d, 1, FOR_TYPE((T a) { return std::sqrt(a); })); }},
      {"rsqrt", [](Decoder& d) { approximate(d, FOR_TYPE((T a) { return T(1 / std::sqrt(double{a})); })); }},
      {"ex2", [](Decoder& d) { approximate(d, FOR_TYPE((T a) { return std::exp2(a); })); }},
      {"lg2", [](Decoder& d) { approximate(d, FOR_TYPE((T a) { return std::log2(a); })); }},
      {"sin", [](Decoder& d) { approximate(d, FOR_TYPE((T a) { return std::sin(a); })); }},
      {"cos", [](Decoder& d) { approximate(d, FOR_TYPE((T a) { return std::cos(a); })); }},
      {"tanh", [](Decoder& d) { approximate(d, FOR_TYPE((T a) { return std::tanh(a); })); }},
      {"min", decodeExtremum<false>},
      {"max", decodeExtremum<true>},
      {"abs", [](Decoder& d) { onSignBit(d, 1, FOR_TYPE((T a) { return a & ~kSignBit<T>; })); }},
      {"neg", [](Decoder& d) { onSignBit(d, 1, FOR_TYPE((T a) { return a ^ kSignBit<T>; })); }},
      {"copysign",
       [](Decoder& d) {
         onSignBit(d, 2, FOR_TYPE((T sign, T a) { return (sign & kSignBit<T>) | (a & ~kSignBit<T>); }));
       }},
      {"testp", decodeTest},
  };
}

}  // namespace dq::device
