#include "cpu/packed_weights.h"

#include <algorithm>
#include <cstring>
#include <numeric>
#include <vector>

#include "core/constant.h"
#include "core/relocate.h"
#include "cpu/compact_scales.h"
#include "formats/block_floats.h"
#include "formats/code_stream.h"

namespace dq::cpu {
namespace {

constexpr size_t kTaskElements = size_t{1} << 17;

// Calls body(field, mask, quad) for each bit plane of each quad of a block. The mask covers four bytes.
template <int Bits, class Body>
void forEachField(const Body& body) {
  [&]<int... Index>(std::integer_sequence<int, Index...>) {
    const auto visit = [&](int planeWidth, int quad) {
      if ((Bits & planeWidth) != 0)
        body(planeField(Bits, planeWidth, quad), ((1u << planeWidth) - 1) * 0x01010101u, quad);
    };
    (visit(1 << Index % 4, Index / 4), ...);
  }(std::make_integer_sequence<int, 4 * kBlockQuads>{});
}

// `packed` points at the row's four bytes in the block's first line.
template <int Bits>
void packBlock(const uint8_t* stream, uint8_t* packed) {
  uint64_t codes[kBlockQuads / 2];
  for (int part = 0; part < kBlockQuads / 2; ++part) codes[part] = readEightCodes<Bits>(stream + part * Bits);
  uint32_t lines[Bits] = {};
  forEachField<Bits>([&](PlaneField field, uint32_t mask, int quad) {
    lines[field.line] |= (static_cast<uint32_t>(codes[quad / 2] >> (quad % 2 * 32 + field.codeShift)) & mask)
                         << field.byteShift;
  });
  for (size_t line = 0; line < Bits; ++line) std::memcpy(packed + line * kLineBytes, &lines[line], 4);
}

// A whole block of 64 rows at the usual width, where each four bytes are a perfect shuffle of eight nibbles.
void packNibbles(const uint8_t* stream, size_t rowBytes, uint8_t* packed) {
  uint32_t words[4 * kPanelRows];
  for (size_t row = 0; row < kPanelRows; ++row) {
    for (size_t line = 0; line < 4; ++line)
      std::memcpy(&words[line * kPanelRows + row], stream + row * rowBytes + 4 * line, 4);
  }
  const auto swapBits = [](uint32_t bits, uint32_t mask, int distance) {
    const uint32_t differing = (bits ^ bits >> distance) & mask;
    return bits ^ differing ^ differing << distance;
  };
  for (uint32_t& word : words) word = swapBits(swapBits(word, 0xff00, 8), 0x00f000f0, 4);
  std::memcpy(packed, words, sizeof words);
}

template <int Bits>
void unpackBlock(const uint8_t* packed, uint8_t* codes) {
  uint32_t quads[kBlockQuads] = {};
  forEachField<Bits>([&](PlaneField field, uint32_t mask, int quad) {
    uint32_t line = 0;
    std::memcpy(&line, packed + static_cast<size_t>(field.line) * kLineBytes, 4);
    quads[quad] |= (line >> field.byteShift & mask) << field.codeShift;
  });
  std::memcpy(codes, quads, sizeof quads);
}

// Rows and channels past the stored ones get code 0; their scales or tokens are zero.
template <int Bits>
void packPanel(const WeightSpec& spec, size_t panel, size_t blocks, uint8_t* packed) {
  constexpr size_t kStreamBytes = kBlockChannels * Bits / 8;
  // A few blocks at a time, so that the lines being filled stay in the first-level cache.
  constexpr size_t kRun = 8;
  const size_t rowBytes = spec.rowBytes();
  const size_t rows = std::min(kPanelRows, spec.rows - panel * kPanelRows);
  // The runs hop between rows, and would wait for memory at each. In order, the hardware fetches ahead.
  const uint8_t* first = spec.codes.as<uint8_t>() + panel * kPanelRows * rowBytes;
  const volatile uint8_t* ahead = first;
  for (size_t byte = 0; byte < rows * rowBytes; byte += 64) static_cast<void>(ahead[byte]);
  const size_t quick = Bits == 4 && rows == kPanelRows ? rowBytes / kStreamBytes : 0;
  for (size_t block = 0; block < quick; ++block)
    packNibbles(first + block * kStreamBytes, rowBytes, packed + block * Bits * kLineBytes);
  for (size_t run = quick; run < blocks; run += kRun) {
    for (size_t row = panel * kPanelRows; row < (panel + 1) * kPanelRows; ++row) {
      const size_t stored = row < spec.rows ? rowBytes : 0;
      const uint8_t* stream = spec.codes.as<uint8_t>() + row * stored;
      for (size_t block = run; block < std::min(run + kRun, blocks); ++block) {
        const size_t offset = block * kStreamBytes;
        const bool whole = offset + kStreamBytes <= stored;
        uint8_t padded[kStreamBytes];
        if (!whole) std::memset(padded, 0, kStreamBytes);
        if (!whole && offset < stored) std::memcpy(padded, stream + offset, stored - offset);
        packBlock<Bits>(whole ? stream + offset : padded, packed + block * Bits * kLineBytes + row % kPanelRows * 4);
      }
    }
  }
}

// From [row][group] to [panel][group][64], adding `offset` to each element.
template <class Element>
void interleavePanel(const WeightSpec& spec, size_t panel, size_t groups, const void* from, int offset, void* to) {
  Element* next = static_cast<Element*>(to) + panel * groups * kPanelRows;
  for (size_t group = 0; group < groups; ++group) {
    for (size_t row = panel * kPanelRows; row < (panel + 1) * kPanelRows; ++row) {
      const Element* source = static_cast<const Element*>(from);
      *next++ = row < spec.rows ? static_cast<Element>(source[row * groups + group] + static_cast<Element>(offset))
                                : Element{0};
    }
  }
}

// A layer's scales or its offsets, on their way into panels.
struct Terms {
  const TensorView& stored;
  std::optional<CompactScales> compact;

  size_t bytesFor(size_t count) const { return !stored ? 0 : compact ? count : count * sizeOf(stored.dtype); }
  size_t unitBytesFor(size_t count) const { return compact ? count * sizeof(float) : 0; }

  void interleave(const WeightSpec& spec, size_t panel, void* terms, void* units) const {
    if (!stored) return;
    const size_t size = bytesFor(1);
    (size == 4   ? interleavePanel<uint32_t>
     : size == 2 ? interleavePanel<uint16_t>
                 : interleavePanel<uint8_t>)(spec, panel, spec.groups(),
                                             compact ? compact->multiples.data() : stored.data, 0, terms);
    if (compact) interleavePanel<float>(spec, panel, spec.width / kUnitChannels, compact->units.data(), 0, units);
  }
};

float termAt(const WeightView& view, const void* terms, const float* units, size_t index) {
  if (units != nullptr) return compactScale(static_cast<const int8_t*>(terms)[index], units[view.unitOf(index)]);
  return terms == nullptr ? 0 : scaleAt(view.scaleType, terms, index);
}

void fillRowScales(const WeightSpec& spec, float unit, float* rowScales) {
  const size_t step = spec.rowScales && spec.rowScales.elements() > 1 ? 1 : 0;
  for (size_t row = 0; row < roundUp(spec.rows, kPanelRows); ++row) {
    const float stored = spec.rowScales && row < spec.rows ? spec.rowScales.as<float>()[row * step] : 1;
    rowScales[row] = stored * unit;
  }
}

}  // namespace

PackedWeights::PackedWeights(const Context& context, const WeightSpec& spec, const Allocate& allocate)
    : stored_(spec), storedCodeBytes_(spec.codeBytes()) {
  view_.rows = spec.rows;
  view_.width = roundUp(spec.width, kWidthMultiple);
  view_.bits = spec.bits;
  view_.groupSize = spec.groupSize == 0 ? view_.width : spec.groupSize;
  view_.groups = spec.groups();
  view_.scaleType = spec.scales.dtype;
  view_.levels = spec.levelTable();

  if (spec.inVectors()) {
    vectors_ = std::make_shared<PackedVectors>(context, spec);
    view_.vectors = &(vectorsView_ = vectors_->view());
  }
  // FP4 levels count halves.
  const float unit = vectors_ ? vectors_->codes().unit : spec.format == WeightFormat::Fp4 ? 0.5f : 1;

  const size_t panels = divideUp(spec.rows, kPanelRows);
  const size_t rowTermBytes = panels * kPanelRows * sizeof(float);
  const size_t groupCount = panels * view_.groups * kPanelRows;
  const Terms scales{spec.scales, compactScales(context, spec, spec.scales)};
  const Terms offsets{spec.offsets, compactScales(context, spec, spec.offsets)};
  const size_t unitCount = panels * (view_.width / kUnitChannels) * kPanelRows;
  const std::array<size_t, 8> sizes = {
      panels * view_.panelBytes(),
      scales.bytesFor(groupCount),
      offsets.bytesFor(groupCount),
      spec.zeros ? groupCount : 0,
      spec.rowScales || unit != 1 ? rowTermBytes : 0,
      context.kernels.pairing && view_.groups == 1 && (!vectors_ || (spec.columns.int4 && spec.rounded)) ? rowTermBytes
                                                                                                         : 0,
      scales.unitBytesFor(unitCount),
      offsets.unitBytesFor(unitCount)};
  const size_t total = std::accumulate(sizes.begin(), sizes.end(), size_t{0});
  const size_t indexBytes = vectors_ ? vectors_->codes().packedBytes : 0;
  uint8_t* start = allocate ? allocate(total + indexBytes) : (memory_ = Buffer(total)).data();
  start_ = start;
  if (allocate && vectors_) {
    std::memcpy(start + total, vectors_->releaseIndices().data(), indexBytes);
    vectorsView_.codes = start + total;
  }
  const auto part = [&](size_t index) {
    return sizes[index] == 0 ? nullptr : start + std::accumulate(sizes.data(), sizes.data() + index, size_t{0});
  };
  auto* zeros = reinterpret_cast<int8_t*>(part(3));
  auto* rowScales = reinterpret_cast<float*>(part(4));
  auto* pairSums = reinterpret_cast<int32_t*>(part(5));
  view_.codes = part(0);
  view_.scales = part(1);
  view_.offsets = part(2);
  view_.scaleUnits = reinterpret_cast<float*>(part(6));
  view_.offsetUnits = reinterpret_cast<float*>(part(7));
  if (scales.compact || offsets.compact) view_.unitShift = std::countr_zero(kUnitChannels / spec.groupSize);
  view_.zeros = zeros;
  view_.rowScales = rowScales;
  view_.pairSums = pairSums;

  if (!vectors_) packCodes(context, spec, part(0));
  if (rowScales != nullptr) fillRowScales(spec, unit, rowScales);
  context.forRanges(panels, kTaskElements / (kPanelRows * view_.width), [&](size_t begin, size_t end) {
    for (size_t panel = begin; panel < end; ++panel) {
      scales.interleave(spec, panel, part(1), part(6));
      offsets.interleave(spec, panel, part(2), part(7));
      if (zeros != nullptr)
        interleavePanel<uint8_t>(spec, panel, view_.groups, spec.zeros.data, -(1 << (spec.bits - 1)), zeros);
      if (pairSums != nullptr) context.kernels.scalar.sumPairs(view_, panel, pairSums + panel * kPanelRows);
    }
  });
}

PackedWeights::PackedWeights(const PackedWeights& other, const uint8_t* memory)
    : stored_(other.stored_),
      storedCodeBytes_(other.storedCodeBytes_),
      vectors_(other.vectors_),
      start_(memory),
      vectorsView_(other.vectorsView_),
      view_(other.view_) {
  const uintptr_t distance = reinterpret_cast<uintptr_t>(memory) - reinterpret_cast<uintptr_t>(other.start_);
  relocate(distance, view_.codes, view_.scales, view_.zeros, view_.offsets, view_.scaleUnits, view_.offsetUnits,
           view_.rowScales, view_.pairSums, vectorsView_.codes);
  if (vectors_) view_.vectors = &vectorsView_;
}

void PackedWeights::packCodes(const Context& context, const WeightSpec& spec, uint8_t* packed) const {
  WeightSpec binary = spec;
  Buffer widened;
  if (spec.format == WeightFormat::Ternary) {
    binary.format = WeightFormat::Int;
    widened = Buffer::scratch(spec.rows * binary.rowBytes());
    binary.codes.data = widened.data();
    context.forRanges(spec.rows, kTaskElements / spec.width, [&](size_t begin, size_t end) {
      std::vector<uint8_t> codes(spec.width);
      for (size_t row = begin; row < end; ++row) {
        readTrits(spec.codes.as<uint8_t>() + row * spec.rowBytes(), spec.width, codes.data());
        binary.writeRow(codes.data(), widened.data() + row * binary.rowBytes());
      }
    });
  }
  context.forRanges(divideUp(spec.rows, kPanelRows), kTaskElements / (kPanelRows * view_.width),
                    [&](size_t begin, size_t end) {
                      for (size_t panel = begin; panel < end; ++panel) {
                        withConstant<2, 8>(spec.bits, [&](auto bits) {
                          packPanel<decltype(bits)::value>(binary, panel, view_.width / kBlockChannels,
                                                           packed + panel * view_.panelBytes());
                        });
                      }
                    });
}

int PackedWeights::levelOf(uint8_t code) const {
  return view_.bits <= kMaxTableBits ? view_.levels[code] : code - (1 << (view_.bits - 1));
}

std::pair<int, int> PackedWeights::levelRange() const {
  if (vectors_) return vectors_->codes().levelRange;
  std::pair range{0, 0};
  for (int code = 0; code < 1 << view_.bits; ++code) {
    const int level = levelOf(static_cast<uint8_t>(code));
    range = {std::min(range.first, level), std::max(range.second, level)};
  }
  return range;
}

void PackedWeights::unpackRow(size_t row, uint8_t* codes) const {
  const uint8_t* packed = view_.codes + row / kPanelRows * view_.panelBytes() + row % kPanelRows * 4;
  withConstant<2, 8>(view_.bits, [&](auto bits) {
    for (size_t block = 0; block < view_.width / kBlockChannels; ++block) {
      unpackBlock<decltype(bits)::value>(packed + block * view_.blockBytes(), codes + block * kBlockChannels);
    }
  });
}

void PackedWeights::exportCodes(const Context& context, uint8_t* codes) const {
  if (vectors_) return vectors_->exportCodes(context, vectorsView_, codes);
  context.forRanges(view_.rows, kTaskElements / view_.width, [&](size_t begin, size_t end) {
    std::vector<uint8_t> rowCodes(view_.width);
    for (size_t row = begin; row < end; ++row) {
      unpackRow(row, rowCodes.data());
      stored_.writeRow(rowCodes.data(), codes + row * stored_.rowBytes());
    }
  });
}

void PackedWeights::exportTensors(const Context& context, const Exported& out) const {
  exportCodes(context, out.codes);
  context.forRanges(view_.rows, kTaskElements / view_.width, [&](size_t begin, size_t end) {
    for (size_t row = begin; row < end; ++row) {
      for (size_t group = 0, stored = row * view_.groups; group < view_.groups; ++group, ++stored) {
        const size_t packed = view_.groupAt(row / kPanelRows, group * view_.groupSize) + row % kPanelRows;
        const auto copy = [&, type = view_.scaleType](const void* from, const float* units, void* to) {
          if (units != nullptr) {
            static_cast<float*>(to)[stored] = termAt(view_, from, units, packed);
          } else if (from != nullptr) {
            std::memcpy(elementAt(type, to, stored), elementAt(type, from, packed), sizeOf(type));
          }
        };
        copy(view_.scales, view_.scaleUnits, out.scales);
        copy(view_.offsets, view_.offsetUnits, out.offsets);
        if (view_.zeros != nullptr)
          out.zeros[stored] = static_cast<uint8_t>(view_.zeros[packed] + (1 << (view_.bits - 1)));
      }
    }
  });
}

void PackedWeights::decode(const Context& context, size_t first, size_t count, float* values) const {
  if (vectors_) return vectors_->decode(context, view_, first, count, values);
  float levels[256];
  for (int code = 0; code < 1 << view_.bits; ++code)
    levels[code] = static_cast<float>(levelOf(static_cast<uint8_t>(code)));
  context.forRanges(count, kTaskElements / view_.width, [&](size_t begin, size_t end) {
    std::vector<uint8_t> codes(view_.width);
    for (size_t index = begin; index < end; ++index) {
      const size_t row = first + index;
      float* out = values + index * view_.width;
      unpackRow(row, codes.data());
      for (size_t channel = 0; channel < view_.width; ++channel) out[channel] = levels[codes[channel]];
      for (size_t start = 0; start < view_.width; start += view_.groupSize) {
        const size_t group = view_.groupAt(row / kPanelRows, start) + row % kPanelRows;
        const float scale = termAt(view_, view_.scales, view_.scaleUnits, group) *
                            (view_.rowScales == nullptr ? 1 : view_.rowScales[row]);
        const float zero = view_.zeros == nullptr ? 0 : view_.zeros[group];
        const float offset = termAt(view_, view_.offsets, view_.offsetUnits, group);
        for (size_t channel = start, stop = std::min(start + view_.groupSize, view_.width); channel < stop; ++channel) {
          out[channel] = (out[channel] - zero) * scale + offset;
        }
      }
    }
  });
}

}  // namespace dq::cpu
