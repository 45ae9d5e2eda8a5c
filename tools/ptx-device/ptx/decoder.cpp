// Walks a kernel's body: declarations, scopes, labels and statements.
#include "ptx/decoder.h"

#include <algorithm>

#include "isa/lanewise.h"
#include "isa/opcodes.h"

namespace dq::device {

Program Decoder::decode(const PtxModule& module, const Entry& entry, const SharedLayout& shared) {
  Decoder decoder(module);
  for (const auto* variables : {&module.variables, &shared.variables, &entry.parameters}) {
    for (const Variable& variable : *variables) decoder.symbols_[variable.name] = {variable.space, variable.address};
  }
  try {
    Lexer lexer(entry.body, entry.bodyLine);
    decoder.readBody(lexer);
    decoder.resolveJumps();
  } catch (Fault& fault) {
    fault.place = "kernel " + std::string(entry.name) + ", PTX line " + std::to_string(fault.line);
    throw;
  }
  rankInstructions(decoder.program_);
  assignRegisters(decoder.program_, decoder.values_);
  return std::move(decoder.program_);
}

void Decoder::readBody(Lexer& lexer) {
  while (!lexer.peek().empty()) {
    if (lexer.peek() == ".loc") {
      lexer.skipLine();
      continue;
    }
    const int line = lexer.line();
    const std::string_view word = lexer.next();
    if (word == "{") {
      scopes_.emplace_back().parent = scope_;
      scope_ = int(scopes_.size()) - 1;
    } else if (word == "}") {
      if ((scope_ = scopes_[scope_].parent) < 0) lexer.reject("a brace is not opened");
    } else if (word == ".reg" || word.starts_with(".reg.")) {
      declareRegisters(lexer, word);
    } else if (word == ".local") {
      const Variable variable = readVariable(lexer, Space::Local);
      const uint64_t address = alignUp(program_.localBytes, variable.alignment);
      symbols_[variable.name] = {Space::Local, address};
      program_.localBytes = uint32_t(address + variable.size);
    } else if (word == ".shared" || word == ".pragma") {
      while (lexer.next() != ";") continue;  // Shared variables are laid out already.
    } else if (lexer.accept(":")) {
      if (lexer.accept(".branchtargets")) {
        do scopes_[scope_].tables[word].push_back(lexer.next());
        while (lexer.accept(","));
      } else {
        scopes_[scope_].labels[word] = uint32_t(program_.code.size());
      }
    } else if (word.starts_with('.')) {
      lexer.reject(word == ".param" ? "calls are not modelled" : "directive " + std::string(word));
    } else if (word != ";") {
      statement_ = readStatement(lexer, word, line);
      decodeStatement();
    }
  }
  statement_ = {};
  guard_ = constant(1, kAllLanes);
  emit(nullptr, {}, {}).flow = Flow::Exit;
}

void Decoder::declareRegisters(Lexer& lexer, std::string_view keyword) {
  const std::string_view typeName = keyword == ".reg" ? lexer.next().substr(1) : keyword.substr(5);
  const std::optional<Type> type = findType(typeName);
  if (!type) lexer.reject("register type ." + std::string(typeName));
  do {
    const std::string_view name = lexer.next();
    if (lexer.accept("<")) {
      scopes_[scope_].ranges[name] = {type->bits, lexer.integer()};
      lexer.expect(">");
    } else {
      scopes_[scope_].registers[name] = addValue({type->bits, ValueInfo::Role::Register});
    }
  } while (lexer.accept(","));
  lexer.expect(";");
}

void Decoder::decodeStatement() {
  guard_ = statement_.guard.empty() ? constant(1, kAllLanes) : needRegister(statement_.guard);
  if (values_[guard_].bits != 1) reject("the guard is not a predicate");
  operandsUsed_ = 0;
  const size_t first = program_.code.size();
  const DecodeFunction decodeOpcode = findOpcode(statement_.opcode);
  if (!decodeOpcode) reject("no such opcode is modelled");
  decodeOpcode(*this);
  if (!statement_.modifiers.empty())
    reject("modifier ." + std::string(statement_.modifiers[0]) + " is not modelled here");
  if (size_t(std::popcount(operandsUsed_)) != operandCount()) reject("too many operands");
  if (operandCount() && !statement_.operands[0].paired.empty()) reject("a second destination is not modelled here");
  // The executor counts a barrier or a waiting instruction itself, so that one must carry the count.
  program_.code[program_.code.back().flow == Flow::Next ? first : program_.code.size() - 1].counted = 1;
  for (const auto& [from, to, isSigned] : widenings_) {
    emit(isSigned ? lanewise([](int32_t a) { return int64_t{a}; }) : lanewise([](uint32_t a) { return uint64_t{a}; }),
         {to}, {from});
  }
  widenings_.clear();
}

void Decoder::jumpTo(size_t index) { jumps_.push_back({program_.code.size() - 1, scope_, operand(index).name}); }

uint32_t Decoder::findLabel(int scope, std::string_view name) const {
  for (; scope >= 0; scope = scopes_[scope].parent) {
    const auto label = scopes_[scope].labels.find(name);
    if (label != scopes_[scope].labels.end()) return label->second;
  }
  reject("label " + std::string(name) + " is not defined");
}

void Decoder::resolveJumps() {
  for (const Jump& jump : jumps_) {
    Instruction& instruction = program_.code[jump.instruction];
    statement_.line = instruction.line;
    statement_.spelling = "branch";
    if (instruction.flow == Flow::Branch) {
      instruction.offset = findLabel(jump.scope, jump.name);
      continue;
    }
    int scope = jump.scope;
    while (scope >= 0 && !scopes_[scope].tables.contains(jump.name)) scope = scopes_[scope].parent;
    if (scope < 0) reject("table " + std::string(jump.name) + " is not defined");
    instruction.offset = int64_t(program_.jumpTables.size());
    std::vector<uint32_t>& targets = program_.jumpTables.emplace_back();
    for (const std::string_view label : scopes_[scope].tables[jump.name]) targets.push_back(findLabel(scope, label));
  }
}

bool Decoder::take(std::string_view modifier) { return takeOneOf({modifier}) == 0; }

bool Decoder::has(std::string_view modifier) const { return std::ranges::count(statement_.modifiers, modifier) > 0; }

int Decoder::takeOneOf(std::initializer_list<std::string_view> choices) {
  const auto found = std::ranges::find_first_of(statement_.modifiers, choices);
  if (found == statement_.modifiers.end()) return -1;
  const auto index = std::ranges::find(choices, *found) - choices.begin();
  statement_.modifiers.erase(found);
  return int(index);
}

int Decoder::needOneOf(std::initializer_list<std::string_view> choices) {
  const int index = takeOneOf(choices);
  if (index < 0) reject("expected a modifier such as ." + std::string(*choices.begin()));
  return index;
}

Type Decoder::peekType() const {
  for (const std::string_view modifier : statement_.modifiers) {
    if (const std::optional<Type> type = findType(modifier)) return *type;
  }
  reject("a type is missing or not modelled");
}

Type Decoder::takeType() {
  const Type type = peekType();
  take(type.name);
  return type;
}

// A module never runs on a device older than its target, so checking the target covers the device.
void Decoder::requireTarget(int oldest) const {
  if (module_.target < oldest)
    reject("needs sm_" + std::to_string(oldest) + ", not sm_" + std::to_string(module_.target));
}

void Decoder::requireBlackwellFamily() const {
  if (module_.target / 10 != 12 || !module_.targetSuffix) reject("needs sm_120f or sm_120a");
}

void Decoder::reject(const std::string& why) const {
  throw Fault{FaultKind::UnknownInstruction, std::string(statement_.spelling) + ": " + why, 0, statement_.line};
}

Instruction& Decoder::emit(Handler handler, const Values& outputs, const Values& inputs, uint32_t mode) {
  Instruction& instruction = program_.code.emplace_back();
  instruction.run = handler;
  instruction.guard = guard_;
  instruction.guardFlip = statement_.guardNegated ? kAllLanes : 0;
  instruction.mode = mode;
  instruction.line = statement_.line;
  instruction.outputCount = uint8_t(outputs.size());
  instruction.operandCount = uint8_t(outputs.size() + inputs.size());
  std::ranges::copy(inputs, std::ranges::copy(outputs, instruction.operands).out);
  return instruction;
}

Value Decoder::compute(Handler handler, int bits, const Values& inputs, uint32_t mode) {
  const Value result = temporary(bits);
  emit(handler, {result}, inputs, mode);
  return result;
}

Instruction& Decoder::emitUniform(Handler handler, const Type& type, size_t inputs) {
  Values values;
  for (size_t index = 1; index <= inputs; ++index) values.push_back(in(index, type));
  return emit(handler, {out(0, type)}, values);
}

}  // namespace dq::device
