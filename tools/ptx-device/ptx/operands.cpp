// The part of Decoder that resolves operands to values.
#include <algorithm>
#include <charconv>

#include "isa/lanewise.h"
#include "ptx/decoder.h"

namespace dq::device {
namespace {

// In the order of Special.
constexpr std::string_view kSpecialNames[] = {
    "%tid.x",       "%tid.y",       "%tid.z",       "%ntid.x",      "%ntid.y",      "%ntid.z",           "%ctaid.x",
    "%ctaid.y",     "%ctaid.z",     "%nctaid.x",    "%nctaid.y",    "%nctaid.z",    "%laneid",           "%warpid",
    "%lanemask_eq", "%lanemask_lt", "%lanemask_le", "%lanemask_gt", "%lanemask_ge", "%dynamic_smem_size"};

uint64_t literalBits(const Literal& literal, const Type& type) {
  if (type.bits == 1) return literal.bits ? kAllLanes : 0;
  if (literal.kind == Literal::Kind::Float64 && type.bits == 32)
    return std::bit_cast<uint32_t>(float(std::bit_cast<double>(literal.bits)));
  if (literal.kind == Literal::Kind::Float32 && type == "f64")
    return std::bit_cast<uint64_t>(double(std::bit_cast<float>(uint32_t(literal.bits))));
  return literal.bits;
}

}  // namespace

Value Decoder::addValue(ValueInfo info) {
  values_.push_back(info);
  return Value(values_.size() - 1);
}

Value Decoder::temporary(int bits) { return addValue({bits, ValueInfo::Role::Temporary}); }

Value Decoder::constant(int bits, uint64_t value) {
  if (bits != 1 && bits != 64) bits = 32;
  if (bits != 64) value = uint32_t(value);
  const auto [entry, added] = constants_.try_emplace({bits, value});
  if (added) entry->second = addValue({bits, ValueInfo::Role::Constant, value});
  return entry->second;
}

// Registers of a range get a value at first use, since nvcc declares many that it never uses.
std::optional<Value> Decoder::findRegister(std::string_view name) {
  const std::string_view prefix = name.substr(0, name.find_last_not_of("0123456789") + 1);
  int64_t number = -1;
  std::from_chars(name.data() + prefix.size(), name.data() + name.size(), number);
  for (int index = scope_; index >= 0; index = scopes_[index].parent) {
    Scope& scope = scopes_[index];
    if (const auto known = scope.registers.find(name); known != scope.registers.end()) return known->second;
    const auto range = scope.ranges.find(prefix);
    if (range != scope.ranges.end() && number >= 0 && number < range->second.second) {
      return scope.registers[name] = addValue({range->second.first, ValueInfo::Role::Register});
    }
  }
  const auto special = std::ranges::find(kSpecialNames, name);
  if (special == std::end(kSpecialNames)) return std::nullopt;
  return scopes_[0].registers[name] = addValue({32, ValueInfo::Role::Special, uint64_t(special - kSpecialNames)});
}

Value Decoder::needRegister(std::string_view name) {
  const std::optional<Value> value = findRegister(name);
  if (!value) reject("'" + std::string(name) + "' is not a declared or modelled register");
  return *value;
}

const Operand& Decoder::operand(size_t index) {
  if (index >= operandCount()) reject("too few operands");
  operandsUsed_ |= 1u << index;
  return statement_.operands[index];
}

uint64_t Decoder::number(size_t index) {
  if (operand(index).kind != Operand::Kind::Number) reject("expected a number");
  return operand(index).literal.bits;
}

bool Decoder::isPredicate(size_t index) {
  const Operand& candidate = operand(index);
  return candidate.kind == Operand::Kind::Name && values_[needRegister(candidate.name)].bits == 1;
}

Value Decoder::in(const Operand& source, const Type& type) {
  if (source.kind == Operand::Kind::Number) return constant(type.bits, literalBits(source.literal, type));
  if (source.kind != Operand::Kind::Name) reject("expected a register or a number");
  if (source.name == "WARP_SZ") return constant(type.bits, kLanes);
  if (const auto symbol = symbols_.find(source.name); symbol != symbols_.end() && !findRegister(source.name)) {
    return constant(type.bits, symbol->second.second + source.literal.bits);
  }
  const Value value = needRegister(source.name);
  const int bits = values_[value].bits;
  if (bits < type.bits || (bits == 1) != (type.bits == 1) || source.literal.bits || (source.negated && bits != 1)) {
    reject("'" + std::string(source.name) + "' does not suit type ." + std::string(type.name));
  }
  if (source.negated) return compute(lanewise([](bool a) { return !a; }), 1, {value});
  // ld, st and cvt accept registers wider than their type.
  if (bits == 64 && type.bits < 64) return compute(lanewise([](uint64_t a) { return uint32_t(a); }), 32, {value});
  return value;
}

Value Decoder::out(const Operand& target, const Type& type) {
  if (target.kind != Operand::Kind::Name) reject("expected a destination register");
  if (target.name == "_") return temporary(type.bits);
  const Value value = needRegister(target.name);
  const ValueInfo info = values_[value];
  if (info.role != ValueInfo::Role::Register || info.bits < type.bits || (info.bits == 1) != (type.bits == 1)) {
    reject("'" + std::string(target.name) + "' cannot hold a result of type ." + std::string(type.name));
  }
  if (info.bits < 64 || type.bits == 64) return value;
  return widenings_.emplace_back(Widening{temporary(32), value, type.isSigned()}).from;
}

Value Decoder::pairedOut() {
  Operand paired;
  paired.name = operand(0).paired.empty() ? "_" : operand(0).paired;
  statement_.operands[0].paired = {};
  return out(paired, kPred);
}

std::span<const Operand> Decoder::elements(size_t index, size_t count) {
  const Operand& whole = operand(index);
  const auto parts = whole.kind == Operand::Kind::Vector ? std::span(whole.elements) : std::span(&whole, 1);
  if (parts.size() != count) reject("expected a vector of " + std::to_string(count));
  return parts;
}

Values Decoder::inVector(size_t index, const Type& type, size_t count) {
  Values values;
  for (const Operand& element : elements(index, count)) values.push_back(in(element, type));
  return values;
}

Values Decoder::outVector(size_t index, const Type& type, size_t count) {
  Values values;
  for (const Operand& element : elements(index, count)) values.push_back(out(element, type));
  return values;
}

Decoder::Address Decoder::address(size_t index, Space space) {
  const Operand& source = operand(index);
  if (source.kind != Operand::Kind::Address) reject("expected an address");
  const auto displacement = int64_t(source.literal.bits);
  if (source.name.empty()) return {constant(64, 0), displacement, true};
  if (const std::optional<Value> base = findRegister(source.name)) {
    if (values_[*base].bits < 32) reject("an address needs 32 or 64 bits");
    return {*base, displacement, values_[*base].bits == 64};
  }
  const auto symbol = symbols_.find(source.name);
  if (symbol == symbols_.end()) reject("'" + std::string(source.name) + "' is not declared");
  const auto [home, location] = symbol->second;
  if (space != home && space != Space::Generic) reject("'" + std::string(source.name) + "' is in another state space");
  return {constant(64, 0), int64_t(location + (space == home ? 0 : windowBase(home))) + displacement, true};
}

}  // namespace dq::device
