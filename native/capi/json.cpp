#include "capi/json.h"

#include <algorithm>
#include <charconv>
#include <locale>
#include <sstream>

#include "capi/text.h"
#include "core/error.h"

namespace dq::capi {
namespace {

constexpr size_t kMaxDepth = 32;
constexpr size_t kMaxValues = 4'000'000;

class Parser {
 public:
  Parser(std::string_view text, const std::string& what, const char* malformed)
      : rest_(text), size_(text.size()), what_(what), malformed_(malformed) {}

  Json document() {
    Json result = value(0);
    skipSpace();
    expect(rest_.empty());
    return result;
  }

 private:
  void expect(bool holds) const {
    if (!holds) fail(malformed_, what_, " is not valid JSON at byte ", size_ - rest_.size());
  }
  std::string_view takeRunOf(std::string_view characters) {
    const std::string_view run = rest_.substr(0, rest_.find_first_not_of(characters));
    rest_.remove_prefix(run.size());
    return run;
  }
  void skipSpace() { takeRunOf(" \t\r\n"); }
  bool take(std::string_view word) {
    if (!rest_.starts_with(word)) return false;
    rest_.remove_prefix(word.size());
    return true;
  }
  bool takeToken(std::string_view word) {
    skipSpace();
    return take(word);
  }

  Json value(size_t depth) {
    if (++values_ > kMaxValues) fail(code::kLimitExceeded, what_, " holds more than ", kMaxValues, " values");
    if (takeToken("\"")) return {string()};
    if (take("[")) return {array(depth + 1)};
    if (take("{")) return {object(depth + 1)};
    if (take("true")) return {true};
    if (take("false")) return {false};
    if (take("null")) return {};
    return {number()};
  }

  template <class ReadItem>
  void readItems(size_t depth, std::string_view closer, const ReadItem& readItem) {
    if (depth > kMaxDepth) fail(code::kLimitExceeded, what_, " is nested more than ", kMaxDepth, " deep");
    if (takeToken(closer)) return;
    do readItem();
    while (takeToken(","));
    expect(take(closer));
  }

  Json::Array array(size_t depth) {
    Json::Array items;
    readItems(depth, "]", [&] { items.push_back(value(depth)); });
    return items;
  }

  Json::Object object(size_t depth) {
    Json::Object members;
    readItems(depth, "}", [&] {
      expect(takeToken("\""));
      std::string name = string();
      expect(takeToken(":"));
      members.push_back({std::move(name), value(depth)});
    });
    std::reverse(members.begin(), members.end());
    std::stable_sort(members.begin(), members.end(), [](const auto& a, const auto& b) { return a.name < b.name; });
    const auto sameName = [](const auto& a, const auto& b) { return a.name == b.name; };
    members.erase(std::unique(members.begin(), members.end(), sameName), members.end());
    return members;
  }

  std::string string() {
    std::string text;
    while (!take("\"")) {
      expect(!rest_.empty());
      const std::optional<char32_t> character = takeCharacter(rest_);
      expect(character && *character >= 0x20);
      appendCharacter(text, *character == '\\' ? escaped() : *character);
    }
    return text;
  }

  char32_t escaped() {
    if (take("u")) return unicode();
    const size_t index = rest_.empty() ? rest_.npos : std::string_view("\"\\/bfnrt").find(rest_.front());
    expect(index != rest_.npos);
    rest_.remove_prefix(1);
    return U"\"\\/\b\f\n\r\t"[index];
  }

  char32_t codeUnit() {
    uint32_t unit = 0;
    expect(rest_.size() >= 4 && std::from_chars(rest_.data(), rest_.data() + 4, unit, 16).ptr == rest_.data() + 4);
    rest_.remove_prefix(4);
    return unit;
  }

  // Half a surrogate pair becomes U+FFFD, as when Node encodes it.
  char32_t unicode() {
    const char32_t first = codeUnit();
    if (first >> 11 != 0x1b) return first;
    const std::string_view before = rest_;
    if (first < 0xdc00 && take("\\u")) {
      if (const char32_t second = codeUnit(); second >> 10 == 0x37)
        return 0x10000 + ((first & 0x3ff) << 10 | (second & 0x3ff));
    }
    rest_ = before;
    return 0xfffd;
  }

  std::string_view digits() {
    const std::string_view run = takeRunOf("0123456789");
    expect(!run.empty());
    return run;
  }

  double number() {
    const std::string_view start = rest_;
    take("-");
    const std::string_view whole = digits();
    expect(whole.size() == 1 || whole.front() != '0');
    if (take(".")) digits();
    if (take("e") || take("E")) {
      if (!take("+")) take("-");
      digits();
    }
    const std::string_view text = start.substr(0, start.size() - rest_.size());
    if (uint64_t integer = 0; text == whole && text.size() < 16) {
      std::from_chars(text.data(), text.data() + text.size(), integer);
      return static_cast<double>(integer);
    }
    // strtod follows the host's locale, and libc++ has no from_chars for doubles.
    std::istringstream stream{std::string(text)};
    stream.imbue(std::locale::classic());
    // Or it would swallow a failed allocation, and give 0.
    stream.exceptions(std::ios::badbit);
    double result = 0;
    stream >> result;
    return result;
  }

  std::string_view rest_;
  size_t size_;
  const std::string& what_;
  const char* malformed_;
  size_t values_ = 0;
};

}  // namespace

const Json& Json::operator[](std::string_view name) const {
  static const Json& null = *new Json;
  const Object* members = as<Object>();
  if (members == nullptr) return null;
  const auto found =
      std::partition_point(members->begin(), members->end(), [&](const Member& member) { return member.name < name; });
  return found != members->end() && found->name == name ? found->value : null;
}

Json parseJson(std::string_view text, const std::string& what, const char* malformed) {
  if (text.size() > kMaxJsonBytes)
    fail(code::kLimitExceeded, what, " has ", text.size(), " bytes; the limit for JSON is ", kMaxJsonBytes);
  return Parser(text, what, malformed).document();
}

}  // namespace dq::capi
