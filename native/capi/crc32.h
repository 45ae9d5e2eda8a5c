#pragma once

#include <cstddef>
#include <cstdint>

namespace dq::capi {

// zlib's CRC-32, continuing from that of the bytes `before`.
uint32_t crc32(const void* data, size_t bytes, uint32_t before = 0);

}  // namespace dq::capi
