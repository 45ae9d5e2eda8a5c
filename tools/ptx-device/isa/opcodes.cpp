#include "isa/opcodes.h"

namespace dq::device {
namespace {

const OpcodeTable& arithmeticFor(Type::Kind kind) {
  static const OpcodeTable integers = integerOpcodes(), floats = floatOpcodes(), halves = halfOpcodes();
  return kind == Type::Kind::Float ? floats : kind == Type::Kind::SmallFloat ? halves : integers;
}

void decodeArithmetic(Decoder& d) {
  const OpcodeTable& family = arithmeticFor(d.peekType().kind);
  const auto entry = family.find(d.opcode());
  if (entry == family.end()) d.reject("not modelled for this type");
  entry->second(d);
}

OpcodeTable allOpcodes() {
  OpcodeTable table;
  for (const auto family :
       {bitOpcodes, compareOpcodes, convertOpcodes, memoryOpcodes, asyncCopyOpcodes, controlOpcodes, matrixOpcodes}) {
    table.merge(family());
  }
  for (const auto kind : {Type::Kind::Signed, Type::Kind::Float, Type::Kind::SmallFloat}) {
    for (const auto& entry : arithmeticFor(kind)) table[entry.first] = decodeArithmetic;
  }
  return table;
}

}  // namespace

DecodeFunction findOpcode(std::string_view opcode) {
  static const OpcodeTable table = allOpcodes();
  const auto entry = table.find(opcode);
  return entry == table.end() ? nullptr : entry->second;
}

}  // namespace dq::device
