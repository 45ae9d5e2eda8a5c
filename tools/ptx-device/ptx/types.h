// PTX's fundamental and packed types.
#pragma once

#include <optional>
#include <string_view>

namespace dq::device {

struct Type {
  enum class Kind { Predicate, Bits, Unsigned, Signed, Float, SmallFloat, IntegerPair };
  std::string_view name;
  Kind kind;
  int bits;

  bool isInteger() const { return kind == Kind::Bits || kind == Kind::Unsigned || kind == Kind::Signed; }
  bool isSigned() const { return kind == Kind::Signed; }
  bool operator==(std::string_view other) const { return name == other; }
};

constexpr std::optional<Type> findType(std::string_view name) {
  using enum Type::Kind;
  constexpr Type kTypes[] = {
      {"b32", Bits, 32},
      {"s32", Signed, 32},
      {"u32", Unsigned, 32},
      {"f32", Float, 32},
      {"b64", Bits, 64},
      {"s64", Signed, 64},
      {"u64", Unsigned, 64},
      {"f64", Float, 64},
      {"b16", Bits, 16},
      {"s16", Signed, 16},
      {"u16", Unsigned, 16},
      {"pred", Predicate, 1},
      {"b8", Bits, 8},
      {"s8", Signed, 8},
      {"u8", Unsigned, 8},
      {"f16", SmallFloat, 16},
      {"f16x2", SmallFloat, 32},
      {"bf16", SmallFloat, 16},
      {"bf16x2", SmallFloat, 32},
      {"e4m3x2", SmallFloat, 16},
      {"e5m2x2", SmallFloat, 16},
      {"e2m1x2", SmallFloat, 8},
      {"s16x2", IntegerPair, 32},
      {"u16x2", IntegerPair, 32},
  };
  for (const Type& type : kTypes) {
    if (type.name == name) return type;
  }
  return std::nullopt;
}

constexpr Type kPred = *findType("pred"), kB16 = *findType("b16"), kB32 = *findType("b32"), kB64 = *findType("b64"),
               kF32 = *findType("f32");

}  // namespace dq::device
