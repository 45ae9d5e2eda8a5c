#include "formats/ggml_blocks.h"

#include <algorithm>
#include <array>
#include <cstring>

#include "core/error.h"
#include "formats/code_stream.h"

namespace dq {
namespace {

constexpr size_t kHalf = sizeof(uint16_t);
// The K-quants' block.
constexpr size_t kSuper = GgmlFormat::kMostChannels;

float halfAt(const uint8_t* bytes) { return f16ToFloat(static_cast<uint16_t>(bytes[0] | bytes[1] << 8)); }

// Exact in f32. Adding zero turns -0 into 0, which the CPU's compact scales give back.
void putProduct(void* terms, size_t group, float unit, int multiple) {
  static_cast<float*>(terms)[group] = unit * static_cast<float>(multiple) + 0.0f;
}

// ggml splits codes into fields of `Width` bits. A run of `Run` bytes has the lowest field of each byte for the first
// `Run` codes, the next field for the next `Run`, and so on. This sets the codes' bits from `Shift` up.
template <size_t Count, size_t Width, size_t Run, size_t Shift = 0>
void addFields(const uint8_t* bytes, uint8_t* codes) {
  for (size_t field = 0; field < Count / Run; ++field) {
    const uint8_t* run = bytes + field * Width / 8 * Run;
    for (size_t index = 0; index < Run; ++index) {
      const auto bits = static_cast<uint8_t>((run[index] >> field * Width % 8 & ((1 << Width) - 1)) << Shift);
      codes[field * Run + index] = Shift == 0 ? bits : codes[field * Run + index] | bits;
    }
  }
}

// A scale, perhaps an offset, perhaps a bit stream of fifth bits, and 32 nibbles.
template <size_t ScaleBytes, bool HasOffset, bool HasFifthBits>
void readNibbles(const uint8_t* block, uint8_t* codes, void* scales, void* offsets) {
  std::memcpy(scales, block, ScaleBytes);
  if constexpr (HasOffset) std::memcpy(offsets, block + ScaleBytes, kHalf);
  const uint8_t* rest = block + ScaleBytes + (HasOffset ? kHalf : 0);
  addFields<32, 4, 16>(rest + (HasFifthBits ? 4 : 0), codes);
  if constexpr (HasFifthBits) addFields<32, 1, 1, 4>(rest, codes);
}

void readQ8(const uint8_t* block, uint8_t* codes, void* scales, void*) {
  std::memcpy(scales, block, kHalf);
  std::transform(block + kHalf, block + kHalf + 32, codes, [](uint8_t level) { return level ^ 0x80; });
}

void readQ2K(const uint8_t* block, uint8_t* codes, void* scales, void* offsets) {
  addFields<kSuper, 2, 32>(block + 16, codes);
  for (size_t group = 0; group < 16; ++group) {
    putProduct(scales, group, halfAt(block + 80), block[group] & 15);
    putProduct(offsets, group, -halfAt(block + 82), block[group] >> 4);
  }
}

void readQ3K(const uint8_t* block, uint8_t* codes, void* scales, void*) {
  addFields<kSuper, 2, 32>(block + 32, codes);
  addFields<kSuper, 1, 32, 2>(block, codes);
  uint8_t multiples[16];
  addFields<16, 4, 8>(block + 96, multiples);
  addFields<16, 2, 4, 4>(block + 104, multiples);
  for (size_t group = 0; group < 16; ++group) putProduct(scales, group, halfAt(block + 108), multiples[group] - 32);
}

template <bool HasFifthBits>
void readQ4K(const uint8_t* block, uint8_t* codes, void* scales, void* offsets) {
  addFields<kSuper, 4, 32>(block + (HasFifthBits ? 48 : 16), codes);
  if constexpr (HasFifthBits) addFields<kSuper, 1, 32, 4>(block + 16, codes);
  // The first four groups have six bits of a byte. The others have a nibble, and the top bits of those bytes.
  const auto multipleOf = [packed = block + 4](size_t group, size_t kind) {
    const uint8_t first = packed[4 * kind + group % 4];
    return group < 4 ? first & 63 : (packed[4 + group] >> 4 * kind & 15) | first >> 6 << 4;
  };
  for (size_t group = 0; group < 8; ++group) {
    putProduct(scales, group, halfAt(block), multipleOf(group, 0));
    putProduct(offsets, group, -halfAt(block + kHalf), multipleOf(group, 1));
  }
}

void readQ6K(const uint8_t* block, uint8_t* codes, void* scales, void*) {
  addFields<kSuper, 4, 64>(block, codes);
  addFields<kSuper, 2, 32, 4>(block + 128, codes);
  for (size_t group = 0; group < 16; ++group)
    putProduct(scales, group, halfAt(block + 208), static_cast<int8_t>(block[192 + group]));
}

void readIq4Xs(const uint8_t* block, uint8_t* codes, void* scales, void*) {
  addFields<kSuper, 4, 16>(block + 8, codes);
  uint8_t multiples[8];
  addFields<8, 4, 1>(block + 4, multiples);
  addFields<8, 2, 1, 4>(block + 2, multiples);
  for (size_t group = 0; group < 8; ++group) putProduct(scales, group, halfAt(block), multiples[group] - 32);
}

constexpr std::array<GgmlFormat, 13> kFormats = {{
    {"Q4_0", 32, 18, 4, 32, DType::F16, false, readNibbles<kHalf, false, false>},
    {"Q4_1", 32, 20, 4, 32, DType::F16, true, readNibbles<kHalf, true, false>},
    {"Q5_0", 32, 22, 5, 32, DType::F16, false, readNibbles<kHalf, false, true>},
    {"Q5_1", 32, 24, 5, 32, DType::F16, true, readNibbles<kHalf, true, true>},
    {"Q8_0", 32, 34, 8, 32, DType::F16, false, readQ8},
    {"Q2_K", kSuper, 84, 2, 16, DType::F32, true, readQ2K},
    {"Q3_K", kSuper, 110, 3, 16, DType::F32, false, readQ3K},
    {"Q4_K", kSuper, 144, 4, 32, DType::F32, true, readQ4K<false>},
    {"Q5_K", kSuper, 176, 5, 32, DType::F32, true, readQ4K<true>},
    {"Q6_K", kSuper, 210, 6, 16, DType::F32, false, readQ6K},
    {"IQ4_NL", 32, 18, 4, 32, DType::F16, false, readNibbles<kHalf, false, false>},
    {"IQ4_XS", kSuper, 136, 4, 32, DType::F32, false, readIq4Xs},
    {"MXFP4", 32, 17, 4, 32, DType::E8M0, false, readNibbles<1, false, false>},
}};

}  // namespace

const GgmlFormat& ggmlFormat(std::string_view name) {
  const auto found = std::ranges::find(kFormats, name, &GgmlFormat::name);
  if (found == kFormats.end()) fail(code::kInternal, "there is no reader for blocks of ", name);
  return *found;
}

void readGgmlBlocks(const GgmlFormat& format, const uint8_t* blocks, size_t count, uint8_t* codes, uint8_t* scales,
                    uint8_t* offsets) {
  uint8_t wide[GgmlFormat::kMostChannels];
  for (size_t index = 0; index < count; ++index) {
    const size_t terms = index * format.scaleBytes();
    format.readBlock(blocks + index * format.blockBytes, wide, scales + terms,
                     format.hasOffsets ? offsets + terms : nullptr);
    writeCodes(wide, format.channels, format.bits, codes + index * format.codeBytes());
  }
}

}  // namespace dq
