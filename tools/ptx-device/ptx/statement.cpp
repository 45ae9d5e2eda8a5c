#include "ptx/statement.h"

namespace dq::device {
namespace {

Literal readExpression(Lexer& lexer, size_t level = 0);

Literal readTerm(Lexer& lexer) {
  if (lexer.accept("~")) return {Literal::Kind::Integer, ~readTerm(lexer).bits};
  if (!lexer.accept("(")) return readLiteral(lexer);
  const Literal inner = readExpression(lexer);
  lexer.expect(")");
  return inner;
}

// Inline PTX often spells a lop3 table as an expression, such as (0xf0 & 0xcc) | 0xaa.
Literal readExpression(Lexer& lexer, size_t level) {
  constexpr std::string_view kOperators = "|^&+*";  // Loosest first.
  if (level == kOperators.size()) return readTerm(lexer);
  Literal left = readExpression(lexer, level + 1);
  while (lexer.accept(kOperators.substr(level, 1))) {
    const uint64_t a = left.bits, b = readExpression(lexer, level + 1).bits;
    const uint64_t results[] = {a | b, a ^ b, a & b, a + b, a * b};
    left.bits = results[level];
  }
  return left;
}

Operand readOperand(Lexer& lexer) {
  Operand operand;
  if (lexer.accept("{")) {
    operand.kind = Operand::Kind::Vector;
    do operand.elements.push_back(readOperand(lexer));
    while (lexer.accept(","));
    lexer.expect("}");
  } else if (lexer.accept("[")) {
    operand = readOperand(lexer);
    operand.kind = Operand::Kind::Address;
    lexer.expect("]");
  } else if (startsLiteral(lexer.peek()) || lexer.peek() == "(" || lexer.peek() == "~") {
    operand.kind = Operand::Kind::Number;
    operand.literal = readExpression(lexer);
  } else {
    operand.negated = lexer.accept("!");
    operand.name = lexer.next();
    if (lexer.accept("|")) operand.paired = lexer.next();
    if (lexer.accept("+") || lexer.peek() == "-") operand.literal = readExpression(lexer);
  }
  return operand;
}

void addModifiers(std::string_view dotted, Statement& statement) {
  while (!dotted.empty()) {
    const size_t end = std::min(dotted.find('.', 1), dotted.size());
    statement.modifiers.push_back(dotted.substr(1, end - 1));
    dotted.remove_prefix(end);
  }
}

}  // namespace

Statement readStatement(Lexer& lexer, std::string_view first, int line) {
  Statement statement;
  statement.line = line;
  if (first == "@") {
    statement.guardNegated = lexer.accept("!");
    statement.guard = lexer.next();
    first = lexer.next();
  }
  statement.spelling = first;
  statement.opcode = first.substr(0, first.find('.'));
  if (statement.opcode == "call") lexer.reject("calls are not modelled");
  addModifiers(first.substr(statement.opcode.size()), statement);
  while (lexer.peek().starts_with('.')) addModifiers(lexer.next(), statement);
  if (lexer.accept(";")) return statement;
  do statement.operands.push_back(readOperand(lexer));
  while (lexer.accept(","));
  lexer.expect(";");
  return statement;
}

}  // namespace dq::device
