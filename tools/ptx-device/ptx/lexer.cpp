#include "ptx/lexer.h"

#include <algorithm>
#include <bit>
#include <charconv>

#include "machine/fault.h"

namespace dq::device {
namespace {

bool isDigit(char c) { return c >= '0' && c <= '9'; }
bool isWordCharacter(char c) {
  return isDigit(c) || (c >= 'a' && c <= 'z') || (c >= 'A' && c <= 'Z') || c == '_' || c == '$' || c == '%' || c == '.';
}

}  // namespace

void Lexer::advance() {
  const auto skipTo = [&](std::string_view end, size_t from) { return std::min(text_.find(end, from), text_.size()); };
  while (position_ < text_.size()) {
    const char c = text_[position_];
    if (c == '/' && text_.substr(position_, 2) == "//") {
      position_ = skipTo("\n", position_);
    } else if (c == '/' && text_.substr(position_, 2) == "/*") {
      const size_t end = std::min(skipTo("*/", position_ + 2) + 2, text_.size());
      line_ += int(std::count(text_.begin() + position_, text_.begin() + end, '\n'));
      position_ = end;
    } else if (c == ' ' || c == '\t' || c == '\n' || c == '\r') {
      line_ += c == '\n';
      ++position_;
    } else {
      break;
    }
  }
  const size_t start = position_;
  while (position_ < text_.size()) {
    if (isWordCharacter(text_[position_])) {
      ++position_;
    } else if (text_[position_] == ':' && text_.substr(position_, 2) == "::") {
      position_ += 2;
    } else {
      break;
    }
  }
  if (position_ == start && start < text_.size()) {
    position_ = text_[start] == '"' ? std::min(skipTo("\"", start + 1) + 1, text_.size()) : start + 1;
  }
  token_ = text_.substr(start, position_ - start);
}

std::string_view Lexer::next() {
  if (token_.empty()) reject("the text ends early");
  const std::string_view token = token_;
  advance();
  return token;
}

bool Lexer::accept(std::string_view token) {
  if (token_ != token) return false;
  advance();
  return true;
}

void Lexer::expect(std::string_view token) {
  if (!accept(token)) reject("expected '" + std::string(token) + "' before '" + std::string(token_) + "'");
}

int64_t Lexer::integer() { return int64_t(readLiteral(*this).bits); }

void Lexer::skipLine() {
  position_ = std::min(text_.find('\n', position_), text_.size());
  advance();
}

std::string_view Lexer::skipBraces() {
  const size_t start = position_;
  for (int depth = 1; depth > 0; ++position_) {
    if (position_ >= text_.size()) reject("a brace is not closed");
    const char c = text_[position_];
    if (c == '/' && text_.substr(position_, 2) == "//")
      position_ = std::min(text_.find('\n', position_), text_.size()) - 1;
    depth += (c == '{') - (c == '}');
    line_ += c == '\n';
  }
  const std::string_view inside = text_.substr(start, position_ - 1 - start);
  advance();
  return inside;
}

void Lexer::reject(const std::string& why) const { throw Fault{FaultKind::UnknownInstruction, why, 0, line_}; }

bool startsLiteral(std::string_view token) { return !token.empty() && (isDigit(token[0]) || token == "-"); }

Literal readLiteral(Lexer& lexer) {
  const bool negative = lexer.accept("-");
  std::string_view text = lexer.next();
  Literal literal;
  const char* end = text.data() + text.size();
  std::from_chars_result parsed;
  if (text.find('.') != text.npos) {
    double value = 0;
    parsed = std::from_chars(text.data(), end, value);
    literal = {Literal::Kind::Float64, std::bit_cast<uint64_t>(value)};
  } else {
    if (text.ends_with('U')) --end;
    const char prefix = text.size() > 2 && text[0] == '0' ? char(text[1] | 0x20) : '0';
    if (prefix == 'f') literal.kind = Literal::Kind::Float32;
    if (prefix == 'd') literal.kind = Literal::Kind::Float64;
    const int base = prefix == 'b' ? 2 : !isDigit(prefix) ? 16 : text[0] == '0' ? 8 : 10;
    parsed = std::from_chars(text.data() + (isDigit(prefix) ? 0 : 2), end, literal.bits, base);
  }
  if (parsed.ec != std::errc() || parsed.ptr != end) lexer.reject("'" + std::string(text) + "' is not a number");
  if (!negative) return literal;
  if (literal.kind == Literal::Kind::Integer) return {literal.kind, -literal.bits};
  return {literal.kind, literal.bits ^ uint64_t{1} << (literal.kind == Literal::Kind::Float32 ? 31 : 63)};
}

}  // namespace dq::device
