// Turns one entry's statements into a Program. The files in isa/ give each opcode its meaning through this class.
#pragma once

#include <span>
#include <unordered_map>

#include "ptx/module.h"
#include "ptx/passes.h"
#include "ptx/statement.h"
#include "ptx/types.h"

namespace dq::device {

// A register, constant or temporary, by number. A later pass turns these into offsets.
using Value = uint32_t;
using Values = std::vector<Value>;

class Decoder {
 public:
  // Throws Fault.
  static Program decode(const PtxModule& module, const Entry& entry, const SharedLayout& shared);

  std::string_view opcode() const { return statement_.opcode; }
  // Modifiers are consumed; one that is left over makes the instruction unknown.
  bool take(std::string_view modifier);
  bool has(std::string_view modifier) const;
  // The position in `choices` of the first modifier found there, or -1.
  int takeOneOf(std::initializer_list<std::string_view> choices);
  int needOneOf(std::initializer_list<std::string_view> choices);
  void need(std::string_view modifier) { needOneOf({modifier}); }
  Type takeType();
  // The next type without consuming it.
  Type peekType() const;

  void requireTarget(int oldest) const;
  void requireBlackwellFamily() const;
  [[noreturn]] void reject(const std::string& why = "this form is not modelled") const;

  // Operands are consumed too.
  size_t operandCount() const { return statement_.operands.size(); }
  const Operand& operand(size_t index);
  Value in(size_t index, const Type& type) { return in(operand(index), type); }
  Value out(size_t index, const Type& type) { return out(operand(index), type); }
  Values inVector(size_t index, const Type& type, size_t count);
  Values outVector(size_t index, const Type& type, size_t count);
  // The predicate after "|" in the first operand, or a scratch one.
  Value pairedOut();
  bool isPredicate(size_t index);
  // An operand that must be an immediate.
  uint64_t number(size_t index);

  struct Address {
    Value base;
    int64_t displacement;
    bool wide;
  };
  Address address(size_t index, Space space);

  Value constant(int bits, uint64_t value);
  Value temporary(int bits);
  Instruction& emit(Handler handler, const Values& outputs, const Values& inputs, uint32_t mode = 0);
  Value compute(Handler handler, int bits, const Values& inputs, uint32_t mode = 0);
  // The usual shape: a result, then `inputs` operands, all of one type.
  Instruction& emitUniform(Handler handler, const Type& type, size_t inputs);
  // Makes the last instruction emitted jump to the label or table that the operand names.
  void jumpTo(size_t index);

 private:
  struct Scope {
    int parent = -1;
    std::unordered_map<std::string_view, Value> registers;
    std::unordered_map<std::string_view, std::pair<int, int64_t>> ranges;  // Bits and count of "%r<9>".
    std::unordered_map<std::string_view, uint32_t> labels;
    std::unordered_map<std::string_view, std::vector<std::string_view>> tables;
  };
  struct Jump {
    size_t instruction;
    int scope;
    std::string_view name;
  };
  struct Widening {
    Value from, to;
    bool isSigned;
  };

  explicit Decoder(const PtxModule& module) : module_(module) {}
  void readBody(Lexer& lexer);
  void declareRegisters(Lexer& lexer, std::string_view keyword);
  void decodeStatement();
  void resolveJumps();
  uint32_t findLabel(int scope, std::string_view name) const;
  std::optional<Value> findRegister(std::string_view name);
  Value needRegister(std::string_view name);
  Value addValue(ValueInfo info);
  Value in(const Operand& operand, const Type& type);
  Value out(const Operand& operand, const Type& type);
  std::span<const Operand> elements(size_t index, size_t count);

  const PtxModule& module_;
  Program program_;
  std::vector<ValueInfo> values_;
  std::vector<Scope> scopes_{1};
  int scope_ = 0;
  std::unordered_map<std::string_view, std::pair<Space, uint64_t>> symbols_;
  std::map<std::pair<int, uint64_t>, Value> constants_;
  std::vector<Jump> jumps_;

  Statement statement_;
  Value guard_ = 0;
  uint32_t operandsUsed_ = 0;
  std::vector<Widening> widenings_;
};

}  // namespace dq::device
