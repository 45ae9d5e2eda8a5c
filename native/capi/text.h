// UTF-8 from files and callers.
#pragma once

#include <optional>
#include <span>
#include <string>
#include <string_view>

namespace dq::capi {

// Removes the first character of a text that is not empty. If that is not valid UTF-8, removes one byte.
std::optional<char32_t> takeCharacter(std::string_view& text) noexcept;

void appendCharacter(std::string& text, char32_t character);

// In quotes, and cut short if it is long.
std::string shown(std::string_view text);

// Copies as much as fits before a closing zero, and escapes what a terminal would obey instead of showing.
void copyPrintable(std::string_view text, std::span<char> into) noexcept;

}  // namespace dq::capi
