// Splits PTX text into words and punctuation.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace dq::device {

class Lexer {
 public:
  Lexer(std::string_view text, int firstLine) : text_(text), line_(firstLine) { advance(); }

  // Empty at the end. Dots and "::" belong to a word, so "ld.shared::cta.u32" is one token.
  std::string_view peek() const { return token_; }
  std::string_view next();
  bool accept(std::string_view token);
  void expect(std::string_view token);
  int64_t integer();
  void skipLine();
  // At "{": returns the text up to its matching "}", and moves past it.
  std::string_view skipBraces();

  int line() const { return line_; }
  [[noreturn]] void reject(const std::string& why) const;

 private:
  void advance();

  std::string_view text_, token_;
  size_t position_ = 0;
  int line_;
};

struct Literal {
  enum class Kind { Integer, Float32, Float64 };
  Kind kind = Kind::Integer;
  uint64_t bits = 0;
};

bool startsLiteral(std::string_view token);
Literal readLiteral(Lexer& lexer);

}  // namespace dq::device
