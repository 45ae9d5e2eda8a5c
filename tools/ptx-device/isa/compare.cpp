// Comparison and selection.
#include "isa/opcodes.h"

namespace dq::device {
namespace {

// A comparison is the set of outcomes for which it holds.
enum Outcome : uint32_t { Less = 1, Equal = 2, Greater = 4, Unordered = 8 };

uint32_t takeComparison(Decoder& d, const Type& type) {
  const int ordered = d.takeOneOf({"lt", "eq", "le", "gt", "ne", "ge"});
  if (ordered >= 0) return ordered + 1;
  if (!type.isInteger()) return 7 + d.needOneOf({"num", "nan", "ltu", "equ", "leu", "gtu", "neu", "geu"});
  if (type.isSigned()) d.reject();
  constexpr uint32_t kUnsigned[] = {Less, Less | Equal, Greater, Greater | Equal};
  return kUnsigned[d.needOneOf({"lo", "ls", "hi", "hs"})];
}

Handler compareHandler(Decoder& d, const Type& type) {
  const auto pick = FOR_TYPE((T a, T b, Mode outcomes) {
    return (uint32_t(outcomes) & (a < b ? Less : a == b ? Equal : a > b ? Greater : Unordered)) != 0;
  });
  if (type.isInteger()) return forInteger(d, type, pick);
  return forFloat(d, type.kind == Type::Kind::SmallFloat ? kF32 : type, pick);
}

// The tests that setp and set share: `type`'s comparison of operands 1 and 2, combined with operand 3.
class Comparison {
 public:
  Comparison(Decoder& d, const Type& type)
      : d_(d),
        type_(type),
        outcomes_(takeComparison(d, type)),
        combine_(d.takeOneOf({"and", "or", "xor"})),
        flush_(type == "f32" && d.take("ftz")) {
    if (type.kind != Type::Kind::SmallFloat) return;
    if (type.name.starts_with('e')) d.reject();
    if (type.name.starts_with("bf16")) d.requireTarget(90);
  }

  bool isPacked() const { return type_.name.ends_with("x2"); }

  void emit(Value result, bool upperHalf, bool inverted) {
    const Values inputs = {input(1, upperHalf), input(2, upperHalf)};
    const uint32_t outcomes = inverted ? ~outcomes_ : outcomes_;
    if (combine_ < 0) {
      d_.emit(compareHandler(d_, type_), {result}, inputs, outcomes);
      return;
    }
    const Handler combine = lanewise([](bool a, bool b, Mode how) {
      return bool(how == Mode{0} ? a & b : how == Mode{1} ? a | b : a ^ b);
    });
    d_.emit(combine, {result}, {d_.compute(compareHandler(d_, type_), 1, inputs, outcomes), d_.in(3, kPred)}, combine_);
  }

  Value compute(bool upperHalf, bool inverted) {
    const Value result = d_.temporary(1);
    emit(result, upperHalf, inverted);
    return result;
  }

 private:
  Value input(size_t index, bool upperHalf) {
    Value value = d_.in(index, type_);
    if (upperHalf) value = d_.compute(lanewise([](uint32_t a) { return a >> 16; }), 32, {value});
    if (type_.kind == Type::Kind::SmallFloat) return d_.compute(widenHalfHandler(type_.name[0] == 'b'), 32, {value});
    return flush_ ? d_.compute(flushSubnormalHandler(), 32, {value}) : value;
  }

  Decoder& d_;
  const Type type_;
  const uint32_t outcomes_;
  const int combine_;
  const bool flush_;
};

template <class Word>
void select(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  const uint32_t* operands = instruction.operands;
  const Word* first = reinterpret_cast<const Word*>(warp.words(operands[1]));
  const Word* second = reinterpret_cast<const Word*>(warp.words(operands[2]));
  const Word choices = warp.predicate(operands[3]);
  alignas(64) Word results[kLanes];
  for (int lane = 0; lane < kLanes; ++lane)
    results[lane] = second[lane] ^ ((first[lane] ^ second[lane]) & -((choices >> lane) & 1));
  warp.set(operands[0], results, lanes);
}

Handler selectHandler(const Type& type) { return type.bits == 64 ? select<uint64_t> : select<uint32_t>; }

void decodeSetPredicate(Decoder& d) {
  Comparison comparison(d, d.takeType());
  if (d.operand(0).paired.empty()) return comparison.emit(d.out(0, kPred), false, false);
  // The second result is held back, since the first may overwrite an input.
  const Value second = comparison.compute(comparison.isPacked(), !comparison.isPacked());
  comparison.emit(d.out(0, kPred), false, false);
  d.emit(lanewise([](bool a) { return a; }), {d.pairedOut()}, {second});
}

void decodeSet(Decoder& d) {
  const Type result = d.takeType();
  Comparison comparison(d, d.takeType());
  const uint32_t truth = result.isInteger()      ? ~0u
                         : result == "f32"       ? 0x3f800000
                         : result.name[0] == 'b' ? 0x3f80
                                                 : 0x3c00;
  if (result.bits > 32) d.reject();
  if (!comparison.isPacked()) {
    d.emit(selectHandler(result), {d.out(0, result)},
           {d.constant(32, truth), d.constant(32, 0), comparison.compute(false, false)});
    return;
  }
  const Handler pack =
      lanewise([](bool low, bool high, Mode one) { return uint32_t(one) * (low + (uint32_t{high} << 16)); });
  d.emit(pack, {d.out(0, result)}, {comparison.compute(false, false), comparison.compute(true, false)}, truth & 0xffff);
}

void decodeSelect(Decoder& d) {
  const Type type = d.takeType();
  if (type.bits < 16) d.reject();
  d.emit(selectHandler(type), {d.out(0, type)}, {d.in(1, type), d.in(2, type), d.in(3, kPred)});
}

void decodeSelectBySign(Decoder& d) {
  const Type type = d.takeType(), tested = d.takeType();
  const Value first =
      d.compute(compareHandler(d, tested), 1, {d.in(3, tested), d.constant(tested.bits, 0)}, Greater | Equal);
  d.emit(selectHandler(type), {d.out(0, type)}, {d.in(1, type), d.in(2, type), first});
}

}  // namespace

OpcodeTable compareOpcodes() {
  return {{"setp", decodeSetPredicate}, {"set", decodeSet}, {"selp", decodeSelect}, {"slct", decodeSelectBySign}};
}

}  // namespace dq::device
