#include "ptx/module.h"

#include <algorithm>
#include <cctype>
#include <charconv>

#include "ptx/types.h"

namespace dq::device {
namespace {

void readInitialiser(Lexer& lexer, const Type& type, std::vector<uint8_t>& bytes) {
  if (lexer.accept("{")) {
    do readInitialiser(lexer, type, bytes);
    while (lexer.accept(","));
    lexer.expect("}");
    return;
  }
  Literal literal = readLiteral(lexer);
  if (type == "f32" && literal.kind == Literal::Kind::Float64) {
    literal.bits = std::bit_cast<uint32_t>(float(std::bit_cast<double>(literal.bits)));
  }
  for (int bit = 0; bit < type.bits; bit += 8) bytes.push_back(uint8_t(literal.bits >> bit));
}

Dim3 readDimensions(Lexer& lexer) {
  Dim3 size = {1, 1, 1};
  for (uint32_t& extent : size) {
    extent = uint32_t(lexer.integer());
    if (!lexer.accept(",")) break;
  }
  return size;
}

Entry readEntry(Lexer& lexer) {
  Entry entry;
  entry.name = lexer.next();
  if (lexer.accept("(")) {
    while (lexer.accept(".param")) {
      Variable& parameter = entry.parameters.emplace_back(readVariable(lexer, Space::Param));
      parameter.address = alignUp(entry.parameterBytes, parameter.alignment);
      entry.parameterBytes = uint32_t(parameter.address + parameter.size);
      lexer.accept(",");
    }
    lexer.expect(")");
  }
  while (lexer.peek() != "{") {
    if (lexer.accept(".maxntid")) {
      const Dim3 size = readDimensions(lexer);
      entry.maxThreads = size[0] * size[1] * size[2];
    } else if (lexer.accept(".reqntid")) {
      entry.requiredBlock = readDimensions(lexer);
    } else if (lexer.accept(".minnctapersm") || lexer.accept(".maxnreg")) {
      lexer.integer();
    } else {
      lexer.reject("entry directive " + std::string(lexer.peek()));
    }
  }
  entry.bodyLine = lexer.line();
  entry.body = lexer.skipBraces();
  return entry;
}

// A function that nothing calls does no harm; a call is an unknown instruction.
void skipFunction(Lexer& lexer) {
  while (lexer.peek() != "{") {
    if (lexer.next() == ";") return;
  }
  lexer.skipBraces();
}

bool mentions(std::string_view body, std::string_view name) {
  const auto continuesName = [&](size_t at) {
    return at < body.size() && (std::isalnum(uint8_t(body[at])) || body[at] == '_' || body[at] == '.');
  };
  for (size_t at = body.find(name); at != body.npos; at = body.find(name, at + 1)) {
    if (!continuesName(at - 1) && !continuesName(at + name.size())) return true;
  }
  return false;
}

}  // namespace

Variable readVariable(Lexer& lexer, Space space) {
  Variable variable;
  variable.space = space;
  std::optional<Type> type;
  bool describesPointee = false;
  while (lexer.peek().starts_with('.')) {
    const std::string_view word = lexer.next().substr(1);
    if (word == "align") {
      const auto alignment = uint32_t(lexer.integer());
      if (!describesPointee) variable.alignment = alignment;
    } else if (word == "ptr" || (describesPointee && word == "global")) {
      describesPointee = true;
    } else if (!(type = findType(word))) {
      lexer.reject("variable attribute ." + std::string(word));
    }
  }
  if (!type) lexer.reject("a variable has no type");
  variable.name = lexer.next();
  variable.size = type->bits / 8;
  variable.alignment = std::max<uint32_t>(variable.alignment, type->bits / 8);
  while (lexer.accept("[")) {
    variable.size *= lexer.peek() == "]" ? 0 : lexer.integer();
    lexer.expect("]");
  }
  if (lexer.accept("=")) readInitialiser(lexer, *type, variable.initial);
  variable.size = std::max<uint64_t>(variable.size, variable.initial.size());
  if (space == Space::Global || space == Space::Const) variable.initial.resize(variable.size);
  return variable;
}

PtxModule::PtxModule(std::string source) : text(std::move(source)) {
  Lexer lexer(text, 1);
  while (!lexer.peek().empty()) {
    const std::string_view word = lexer.peek();
    if (word == ".version" || word == ".file") {
      lexer.skipLine();
      continue;
    }
    lexer.next();
    if (word == ".target") {
      const std::string_view name = lexer.next();
      if (!name.starts_with("sm_")) lexer.reject("target " + std::string(name));
      if (std::from_chars(name.data() + 3, name.data() + name.size(), target).ptr != name.data() + name.size())
        targetSuffix = name.back();
    } else if (word == ".address_size") {
      lexer.expect("64");
    } else if (word == ".entry") {
      const Entry entry = readEntry(lexer);
      entries[entry.name] = entry;
    } else if (word == ".func" || word == ".section" || word == ".pragma") {
      skipFunction(lexer);
    } else if (word == ".global" || word == ".shared") {
      variables.push_back(readVariable(lexer, word == ".global" ? Space::Global : Space::Shared));
      lexer.expect(";");
    } else if (word == ".const") {
      Variable& variable = variables.emplace_back(readVariable(lexer, Space::Const));
      variable.address = alignUp(constants.size(), variable.alignment);
      constants.resize(variable.address);
      constants.insert(constants.end(), variable.initial.begin(), variable.initial.end());
      lexer.expect(";");
    } else if (word != ".visible" && word != ".extern" && word != ".weak") {
      lexer.reject("directive " + std::string(word));
    }
  }
  if (!target) lexer.reject("no .target directive");
}

// Launch limits need the static size before a kernel is decoded, so this searches the text.
SharedLayout PtxModule::layOutShared(const Entry& entry) const {
  SharedLayout layout;
  for (const Variable& variable : variables) {
    if (variable.space == Space::Shared && mentions(entry.body, variable.name)) layout.variables.push_back(variable);
  }
  constexpr std::string_view kKeyword = ".shared ";
  for (size_t at = entry.body.find(kKeyword); at != entry.body.npos; at = entry.body.find(kKeyword, at + 1)) {
    if (at > 0 && !std::isspace(uint8_t(entry.body[at - 1]))) continue;
    Lexer lexer(entry.body.substr(at + kKeyword.size()), entry.bodyLine);
    layout.variables.push_back(readVariable(lexer, Space::Shared));
  }
  uint64_t end = 0, dynamicAlignment = 1;
  for (Variable& variable : layout.variables) {
    if (variable.size) {
      variable.address = kSharedBase + alignUp(end, variable.alignment);
      end = variable.address - kSharedBase + variable.size;
    } else {
      dynamicAlignment = std::max<uint64_t>(dynamicAlignment, variable.alignment);
    }
  }
  layout.staticBytes = uint32_t(alignUp(end, dynamicAlignment));
  for (Variable& variable : layout.variables) {
    if (!variable.size) variable.address = kSharedBase + layout.staticBytes;
  }
  return layout;
}

}  // namespace dq::device
