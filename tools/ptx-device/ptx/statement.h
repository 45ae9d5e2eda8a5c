// One parsed instruction, before its names mean anything.
#pragma once

#include <vector>

#include "ptx/lexer.h"

namespace dq::device {

struct Operand {
  enum class Kind { Name, Number, Vector, Address };
  Kind kind = Kind::Name;
  std::string_view name;    // Empty in an absolute address.
  std::string_view paired;  // The q of "p|q".
  bool negated = false;
  Literal literal;  // A number, or the displacement after a name.
  std::vector<Operand> elements;
};

struct Statement {
  int line = 0;
  std::string_view spelling, opcode, guard;
  bool guardNegated = false;
  std::vector<std::string_view> modifiers;
  std::vector<Operand> operands;
};

// `first` is the statement's first token, already taken from the lexer.
Statement readStatement(Lexer& lexer, std::string_view first, int line);

}  // namespace dq::device
