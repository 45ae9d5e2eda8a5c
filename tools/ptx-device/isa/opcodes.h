// The table from opcode to decode function. To add an instruction, add a line to its family's table.
#pragma once

#include "isa/lanewise.h"
#include "ptx/decoder.h"

namespace dq::device {

using DecodeFunction = void (*)(Decoder&);
using OpcodeTable = std::unordered_map<std::string_view, DecodeFunction>;

// Null for an unknown opcode.
DecodeFunction findOpcode(std::string_view opcode);

// These three share opcodes such as "add", and the instruction's type picks among them.
OpcodeTable integerOpcodes();
OpcodeTable floatOpcodes();
OpcodeTable halfOpcodes();

OpcodeTable bitOpcodes();
OpcodeTable compareOpcodes();
OpcodeTable convertOpcodes();
OpcodeTable memoryOpcodes();
OpcodeTable asyncCopyOpcodes();
OpcodeTable controlOpcodes();
OpcodeTable matrixOpcodes();

// The pickers below call `pick` with a zero of the host type that stands for a PTX type.
template <class Pick>
Handler forWord(Decoder& d, const Type& type, Pick pick) {
  if (!type.isInteger() || type.bits < 32) d.reject();
  if (type.bits == 32) return type.isSigned() ? pick(int32_t{}) : pick(uint32_t{});
  return type.isSigned() ? pick(int64_t{}) : pick(uint64_t{});
}

template <class Pick>
Handler forInteger(Decoder& d, const Type& type, Pick pick) {
  if (type.isInteger() && type.bits == 16) return type.isSigned() ? pick(int16_t{}) : pick(uint16_t{});
  return forWord(d, type, pick);
}

template <class Pick>
Handler forIntegerOrByte(Decoder& d, const Type& type, Pick pick) {
  if (type.isInteger() && type.bits == 8) return type.isSigned() ? pick(int8_t{}) : pick(uint8_t{});
  return forInteger(d, type, pick);
}

// For operations whose low bits depend on neither sign nor width.
template <class Pick>
Handler forStorage(const Type& type, Pick pick) {
  return type.bits == 64 ? pick(uint64_t{}) : pick(uint32_t{});
}

template <class Pick>
Handler forFloat(Decoder& d, const Type& type, Pick pick) {
  if (type.kind != Type::Kind::Float) d.reject();
  return type.bits == 32 ? pick(float{}) : pick(double{});
}

// Spells a picker's argument: FOR_TYPE((T a, T b) { return a < b; }).
#define FOR_TYPE(...) []<class T>(T) { return lanewise([] __VA_ARGS__); }

inline Handler copyHandler(const Type& type) {
  return forStorage(type, FOR_TYPE((T a) { return a; }));
}

enum class Rounding { Nearest, TowardZero, Down, Up };

// Makes an instruction's host arithmetic round in the given direction.
void applyRounding(Instruction& instruction, Rounding rounding);
Handler flushSubnormalHandler();
Handler saturateHandler(Decoder& d, const Type& type);
// Widens the low half of a register from f16 or bf16 to f32.
Handler widenHalfHandler(bool brain);

// Consumes a state space; without one the address is generic.
Space takeSpace(Decoder& d);
// Consumes the hints that change no result, and the cache policy operand that comes with one of them.
void takeCacheHints(Decoder& d);
Instruction& emitAccess(Decoder& d, Handler handler, const Values& outputs, Decoder::Address address, Values inputs);

}  // namespace dq::device
