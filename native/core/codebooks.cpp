#include "core/codebooks.h"

#include <cfloat>
#include <cmath>
#include <cstring>

namespace dq {

std::vector<float> floatsOf(const CodebookSpec& spec) {
  std::vector<float> values(spec.elements());
  for (size_t index = 0; spec.entries && index < values.size(); ++index)
    values[index] = floatAt(spec.entries.dtype, spec.entries.data, index);
  for (size_t index = 0; spec.projection && index < values.size(); ++index) {
    const size_t word = index / spec.length;
    double sum = 0;
    for (size_t bit = 0; bit < 8; ++bit) {
      const double term = floatAt(spec.projection.dtype, spec.projection.data,
                                  (index % spec.length * spec.count + word / 256) * 8 + bit);
      sum += (word >> bit & 1) != 0 ? term : -term;
    }
    values[index] = static_cast<float>(sum);
  }
  return values;
}

double reachOf(const CodebookSpec& spec) {
  const std::vector<float> values = floatsOf(spec);
  const size_t each = spec.size() * spec.length;
  double reach = 0;
  for (size_t start = 0; start < values.size(); start += each) {
    const auto [least, greatest] = std::minmax_element(values.data() + start, values.data() + start + each);
    reach += std::max(-*least, *greatest);
  }
  return reach;
}

// Rounding adds at most a half for each codebook.
RoundedCodebooks::RoundedCodebooks(const CodebookSpec& spec)
    : unit(std::max(static_cast<float>(reachOf(spec) / (kLargestSummedLevel - static_cast<double>(spec.count) / 2)),
                    FLT_MIN)),
      levels(spec.elements()),
      raised(spec.elements()) {
  const std::vector<float> values = floatsOf(spec);
  for (size_t index = 0; index < levels.size(); ++index)
    levels[index] = static_cast<int8_t>(std::nearbyint(double{values[index]} / unit));
  const size_t each = spec.size() * spec.length;
  int left = kLargestSummedLevel;
  for (size_t book = spec.count; book-- > 0;) {
    const int8_t* own = levels.data() + book * each;
    const int lift = book == 0 ? left : std::max(0, -int{*std::min_element(own, own + each)});
    left -= lift;
    for (size_t index = 0; index < each; ++index) raised[book * each + index] = static_cast<uint8_t>(own[index] + lift);
  }
}

void readIndices(const uint8_t* stream, size_t count, int bits, uint16_t* indices) {
  uint32_t pending = 0;
  int held = 0;
  for (size_t index = 0; index < count; ++index) {
    for (; held < bits; held += 8) pending |= uint32_t{*stream++} << held;
    indices[index] = static_cast<uint16_t>(pending & ((1u << bits) - 1));
    pending >>= bits;
    held -= bits;
  }
}

void writeIndices(const uint16_t* indices, size_t count, int bits, uint8_t* stream) {
  uint32_t pending = 0;
  int held = 0;
  for (size_t index = 0; index < count; ++index) {
    pending |= uint32_t{indices[index]} << held;
    for (held += bits; held >= 8; held -= 8, pending >>= 8) *stream++ = static_cast<uint8_t>(pending);
  }
  if (held > 0) *stream = static_cast<uint8_t>(pending);
}

IndexPlanes IndexPlanes::of(const CodebookSpec& spec, size_t width) {
  const auto narrow = [](size_t value) { return static_cast<uint32_t>(value); };
  const uint32_t highBytes = spec.bits == 8 ? 0 : spec.bits <= 12 ? kRows / 2 : kRows;
  return {narrow(spec.length), narrow(spec.count), narrow(spec.size()), kRows + highBytes,
          narrow(divideUp(roundUp(width, 64), spec.length))};
}

void IndexPlanes::pack(const CodebookSpec& spec, size_t width, const uint8_t* stored, size_t rows,
                       uint8_t* panel) const {
  std::memset(panel, 0, panelBytes());
  std::vector<uint16_t> indices(spec.indicesFor(width));
  for (size_t row = 0; row < rows; ++row) {
    readIndices(stored + row * spec.rowBytesFor(width), indices.size(), spec.bits, indices.data());
    uint8_t* slot = panel;
    for (const uint16_t index : indices) {
      slot[row] = static_cast<uint8_t>(index);
      if (slotBytes == 2 * kRows) {
        slot[kRows + row] = static_cast<uint8_t>(index >> 8);
      } else if (slotBytes > kRows) {
        slot[kRows + row / 2] |= static_cast<uint8_t>(index >> 8 << row % 2 * 4);
      }
      slot += slotBytes;
    }
  }
}

void IndexPlanes::unpack(const CodebookSpec& spec, size_t width, const uint8_t* panel, size_t rows,
                         uint8_t* stored) const {
  std::vector<uint16_t> indices(spec.indicesFor(width));
  for (size_t row = 0; row < rows; ++row) {
    for (size_t slot = 0; slot < indices.size(); ++slot)
      indices[slot] = static_cast<uint16_t>(indexAt(panel + slot * slotBytes, row));
    writeIndices(indices.data(), indices.size(), spec.bits, stored + row * spec.rowBytesFor(width));
  }
}

}  // namespace dq
