#include "capi/text.h"

#include <bit>
#include <cstdint>
#include <cstdio>

namespace dq::capi {
namespace {

// The least character that takes one, two, three and four bytes.
constexpr char32_t kLeastOfLength[] = {0, 0x80, 0x800, 0x10000};

bool steersTerminals(char32_t c) {
  const bool setsDirection = c == 0x61c || c == 0x200e || c == 0x200f || (c >= 0x2066 && c <= 0x2069);
  return c < 0x20 || (c >= 0x7f && c < 0xa0) || (c >= 0x2028 && c <= 0x202e) || setsDirection;
}

}  // namespace

std::optional<char32_t> takeCharacter(std::string_view& text) noexcept {
  const auto lead = static_cast<uint8_t>(text.front());
  text.remove_prefix(1);
  if (lead < 0x80) return lead;
  const auto followers = static_cast<size_t>(std::countl_one(lead) - 1);
  if (followers == 0 || followers > 3 || followers > text.size()) return std::nullopt;
  char32_t character = lead & (0x3fu >> followers);
  for (const char byte : text.substr(0, followers)) {
    if ((byte & 0xc0) != 0x80) return std::nullopt;
    character = character << 6 | (byte & 0x3fu);
  }
  if (character < kLeastOfLength[followers] || character > 0x10ffff || character >> 11 == 0x1b) return std::nullopt;
  text.remove_prefix(followers);
  return character;
}

void appendCharacter(std::string& text, char32_t character) {
  int followers = 3;
  while (character < kLeastOfLength[followers]) --followers;
  text += static_cast<char>(followers == 0 ? character : 0xff80u >> followers | character >> 6 * followers);
  while (followers-- > 0) text += static_cast<char>(0x80 | (character >> 6 * followers & 0x3f));
}

std::string shown(std::string_view text) {
  constexpr size_t kLongest = 200;
  return std::string(1, '"').append(text.substr(0, kLongest)).append(text.size() > kLongest ? "...\"" : "\"");
}

void copyPrintable(std::string_view text, std::span<char> into) noexcept {
  constexpr size_t kEscapeBytes = sizeof "\\u0000";
  size_t used = 0;
  while (!text.empty() && used + kEscapeBytes <= into.size()) {
    const std::string_view before = text;
    const std::optional<char32_t> character = takeCharacter(text);
    if (character && !steersTerminals(*character)) {
      used += before.copy(&into[used], before.size() - text.size());
    } else {
      std::snprintf(&into[used], kEscapeBytes, "\\u%04x", static_cast<uint16_t>(character.value_or(0xfffd)));
      used += kEscapeBytes - 1;
    }
  }
  into[used] = 0;
}

}  // namespace dq::capi
