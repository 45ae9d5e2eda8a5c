#include "capi/crc32.h"

#include <array>

namespace dq::capi {
namespace {

constexpr size_t kStep = 16;

// [n][b] is the remainder of the byte b and then n zeros, so that the bytes of a step do not wait for each other.
constexpr auto kRemainders = [] {
  std::array<std::array<uint32_t, 256>, kStep> tables{};
  for (uint32_t byte = 0; byte < 256; ++byte) {
    uint32_t remainder = byte;
    for (int bit = 0; bit < 8; ++bit) remainder = remainder >> 1 ^ (remainder & 1) * 0xedb88320u;
    tables[0][byte] = remainder;
  }
  for (size_t zeros = 1; zeros < kStep; ++zeros) {
    for (size_t byte = 0; byte < 256; ++byte)
      tables[zeros][byte] = tables[zeros - 1][byte] >> 8 ^ tables[0][tables[zeros - 1][byte] & 255];
  }
  return tables;
}();

}  // namespace

uint32_t crc32(const void* data, size_t bytes, uint32_t before) {
  const auto* next = static_cast<const uint8_t*>(data);
  uint32_t state = ~before;
  for (; bytes >= kStep; bytes -= kStep, next += kStep) {
    uint32_t sum = 0;
    for (size_t index = sizeof state; index < kStep; ++index) sum ^= kRemainders[kStep - 1 - index][next[index]];
    for (size_t index = 0; index < sizeof state; ++index)
      sum ^= kRemainders[kStep - 1 - index][(next[index] ^ state >> 8 * index) & 255];
    state = sum;
  }
  for (; bytes > 0; --bytes) state = state >> 8 ^ kRemainders[0][(state ^ *next++) & 255];
  return ~state;
}

}  // namespace dq::capi
