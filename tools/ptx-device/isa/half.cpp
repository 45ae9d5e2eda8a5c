// f16 and bf16 arithmetic. Both halves of a register are always computed; a scalar ignores the upper one.
#include "isa/opcodes.h"
#include "isa/small_float.h"

namespace dq::device {
namespace {

constexpr uint32_t kSigns = 0x80008000;

// Rounds an inexact sum to an odd last bit, so that rounding it again to a narrow format is rounding once.
double addToOdd(double a, double b) {
  const double sum = a + b, bPart = sum - a, error = (a - (sum - bPart)) + (b - bPart);
  const uint64_t bits = std::bit_cast<uint64_t>(sum);
  const uint64_t towardZero = bits - ((bits ^ std::bit_cast<uint64_t>(error)) >> 63);
  return std::fabs(error) > 0 ? std::bit_cast<double>(towardZero | 1) : sum;
}

struct HalfType {
  Type type;
  bool brain;
};

HalfType takeHalfType(Decoder& d, int oldestForBrain) {
  const Type type = d.takeType();
  const bool brain = type.name.starts_with("bf16");
  if (!brain && !type.name.starts_with("f16")) d.reject();
  if (brain) d.requireTarget(oldestForBrain);
  return {type, brain};
}

template <class Operation>
Handler onHalves(bool brain, Operation) {
  const auto pick = FOR_TYPE((uint32_t a, uint32_t b, uint32_t c) {
    const auto half = [&](int shift) {
      return T::encode(Operation{}(T::decode(a >> shift), T::decode(b >> shift), T::decode(c >> shift))) << shift;
    };
    return half(0) | half(16);
  });
  return brain ? pick(BrainHalf{}) : pick(Half{});
}

Handler flushHandler(bool brain) {
  const auto pick = FOR_TYPE((uint32_t a) {
    constexpr uint32_t kExponent = T::kLargest + 1;
    return a & (kSigns | (a & kExponent ? 0xffff : 0) | (a >> 16 & kExponent ? 0xffff0000 : 0));
  });
  return brain ? pick(BrainHalf{}) : pick(Half{});
}

void emitHalf(Decoder& d, const HalfType& half, size_t inputs, Handler handler) {
  const bool flush = d.take("ftz");
  Values values;
  for (size_t index = 1; index <= inputs; ++index) {
    const Value value = d.in(index, half.type);
    values.push_back(flush ? d.compute(flushHandler(half.brain), 32, {value}) : value);
  }
  values.resize(3, d.constant(32, 0));
  const Value result = d.out(0, half.type);
  d.emit(handler, {result}, values);
  if (flush) d.emit(flushHandler(half.brain), {result}, {result});
  if (d.take("sat"))
    d.emit(onHalves(half.brain, [](double a, double, double) { return clampToUnit(a); }), {result},
           {result, result, result});
  if (d.take("relu")) {
    d.requireTarget(80);
    d.emit(onHalves(half.brain, [](double a, double, double) { return a <= 0 ? 0 : a; }), {result},
           {result, result, result});
  }
}

template <class Operation>
void arithmetic(Decoder& d, size_t inputs, int oldestForBrain, Operation operation) {
  d.take("rn");
  const HalfType half = takeHalfType(d, oldestForBrain);
  emitHalf(d, half, inputs, onHalves(half.brain, operation));
}

template <class Operation>
void approximate(Decoder& d, Operation operation) {
  d.need("approx");
  arithmetic(d, 1, 90, operation);
}

template <bool Max>
void decodeExtremum(Decoder& d) {
  d.requireTarget(80);
  if (d.take("NaN")) return arithmetic(d, 2, 80, [](float a, float b, float) { return extremum<Max>(a, b, true); });
  arithmetic(d, 2, 80, [](float a, float b, float) { return extremum<Max>(a, b, false); });
}

}  // namespace

Handler widenHalfHandler(bool brain) {
  const auto pick = FOR_TYPE((uint32_t a) { return std::bit_cast<uint32_t>(T::decode(a)); });
  return brain ? pick(BrainHalf{}) : pick(Half{});
}

OpcodeTable halfOpcodes() {
  return {
      {"add", [](Decoder& d) { arithmetic(d, 2, 90, [](double a, double b, double) { return a + b; }); }},
      {"sub", [](Decoder& d) { arithmetic(d, 2, 90, [](double a, double b, double) { return a - b; }); }},
      {"mul", [](Decoder& d) { arithmetic(d, 2, 90, [](double a, double b, double) { return a * b; }); }},
      {"fma",
       [](Decoder& d) { arithmetic(d, 3, 80, [](double a, double b, double c) { return addToOdd(a * b, c); }); }},
      {"ex2", [](Decoder& d) { approximate(d, [](double a, double, double) { return std::exp2(a); }); }},
      {"tanh", [](Decoder& d) { approximate(d, [](double a, double, double) { return std::tanh(a); }); }},
      {"min", decodeExtremum<false>},
      {"max", decodeExtremum<true>},
      {"neg", [](Decoder& d) { emitHalf(d, takeHalfType(d, 80), 1, lanewise([](uint32_t a) { return a ^ kSigns; })); }},
      {"abs",
       [](Decoder& d) { emitHalf(d, takeHalfType(d, 80), 1, lanewise([](uint32_t a) { return a & ~kSigns; })); }},
  };
}

}  // namespace dq::device
