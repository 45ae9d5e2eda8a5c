#include "cpu/packed_codebooks.h"

#include <atomic>
#include <cstring>
#include <utility>

namespace dq::cpu {
namespace {

// About ten microseconds of building tables.
constexpr size_t kTaskTables = 128;

// A token's values in one piece, with zeros to the end of its last vector.
Buffer joinChunks(const Product& product, size_t token, size_t elementBytes) {
  const IndexPlanes& planes = product.weights->codebooks->planes;
  const size_t used = product.encoding->width * elementBytes;
  const size_t total = size_t{planes.vectors} * planes.length * elementBytes;
  Buffer values = Buffer::scratch(total);
  for (size_t offset = 0; offset < used; offset += kChunkBytes) {
    std::memcpy(values.data() + offset, product.tokens.chunk(offset / kChunkBytes, token),
                std::min(kChunkBytes, used - offset));
  }
  std::memset(values.data() + used, 0, total - used);
  return values;
}

// False if an entry does not fit.
bool fillTables(const Context& context, const Product& product, size_t token, const Buffer& tables) {
  const CodebookView& books = *product.weights->codebooks;
  const IndexPlanes& planes = books.planes;
  const size_t entries = planes.count * kTableEntries;
  const Buffer values = joinChunks(product, token, books.columns != nullptr ? sizeof(float) : 1);
  std::atomic<bool> fits{true};
  context.forRanges(planes.vectors, kTaskTables / planes.count, [&](size_t begin, size_t end) {
    if (books.columns != nullptr) {
      context.kernels.multiplyBlock({end - begin, entries, planes.length, values.data<float>() + begin * planes.length,
                                     planes.length, 1, DType::F32, books.columns, entries,
                                     tables.data<float>() + begin * entries, entries, false});
    } else if (!context.kernels.buildTables(books, values.data<int8_t>() + begin * planes.length, end - begin,
                                            tables.data<int16_t>() + begin * entries)) {
      fits = false;
    }
  });
  return fits;
}

}  // namespace

PackedCodebooks::PackedCodebooks(const Context& context, const WeightSpec& spec) : stored_(spec), rows_(spec.rows) {
  const CodebookSpec& books = spec.codebooks;
  const IndexPlanes planes = view_.planes = IndexPlanes::of(books, spec.width);
  const size_t panels = divideUp(rows_, kPanelRows);
  indices_ = Buffer(panels * planes.panelBytes());
  view_.indices = indices_.data();
  context.forRanges(rows_, kPanelRows, [&](size_t begin, size_t end) {
    planes.pack(books, spec.width, spec.codes.as<uint8_t>() + begin * spec.rowBytes(), end - begin,
                indices_.data() + begin / kPanelRows * planes.panelBytes());
  });
  if (books.rounded) {
    RoundedCodebooks rounded(books);
    unit_ = rounded.unit;
    raised_ = std::move(rounded.raised);
    raised_.resize(raised_.size() + 7);
    view_.raised = raised_.data();
    prepareTables(context.kernels, rounded.levels.data());
  } else {
    floats_ = floatsOf(books);
    view_.floats = floats_.data();
    prepareTables(context.kernels, nullptr);
  }
}

void PackedCodebooks::prepareTables(const Kernels& kernels, const int8_t* levels) {
  const IndexPlanes& planes = view_.planes;
  if (planes.size != kTableEntries) return;
  const size_t codewords = planes.count * kTableEntries;
  const size_t length = planes.length;
  if (levels == nullptr) {
    forTables_ = Buffer(floats_.size() * sizeof(float));
    for (size_t index = 0; index < floats_.size(); ++index)
      forTables_.data<float>()[index % length * codewords + index / length] = floats_[index];
    view_.columns = forTables_.data<float>();
    return;
  }
  const size_t padded = roundUp(length, 4);
  const int offset = kernels.dotInstruction == DotInstruction::SignedBySigned ? 0 : 128;
  forTables_ = Buffer(codewords * padded);
  for (size_t word = 0; word < codewords; ++word) {
    for (size_t channel = 0; channel < padded; ++channel) {
      const size_t quad = word / kTableEntries * (padded / 4) + channel / 4;
      forTables_.data()[(quad * kTableEntries + word % kTableEntries) * 4 + channel % 4] =
          static_cast<uint8_t>((channel < length ? levels[word * length + channel] : 0) + offset);
    }
  }
  view_.quads = forTables_.data();
}

size_t PackedCodebooks::bytes() const {
  return indices_.capacity() + raised_.size() + floats_.size() * sizeof(float) + forTables_.capacity();
}

void PackedCodebooks::exportCodes(const Context& context, uint8_t* codes) const {
  context.forRanges(rows_, kPanelRows, [&](size_t begin, size_t end) {
    view_.planes.unpack(stored_.codebooks, stored_.width, view_.slotAt(begin / kPanelRows, 0), end - begin,
                        codes + begin * stored_.rowBytes());
  });
}

void PackedCodebooks::decodeRow(size_t row, size_t width, float* values) const {
  const IndexPlanes& planes = view_.planes;
  std::fill_n(values, width, raised_.empty() ? 0.0f : -kLargestSummedLevel);
  const uint8_t* slot = view_.slotAt(row / kPanelRows, 0);
  for (size_t start = 0; start < width; start += planes.length) {
    for (size_t book = 0; book < planes.count; ++book, slot += planes.slotBytes) {
      const size_t first = (book * planes.size + planes.indexAt(slot, row % kPanelRows)) * planes.length;
      for (size_t offset = 0; offset < std::min<size_t>(planes.length, width - start); ++offset) {
        values[start + offset] += raised_.empty() ? floats_[first + offset] : raised_[first + offset];
      }
    }
  }
}

void runLookups(const Context& context, const Product& product) {
  const CodebookView& books = *product.weights->codebooks;
  const size_t entries = size_t{books.planes.vectors} * books.planes.count * kTableEntries;
  const size_t bytes = entries * (books.columns != nullptr ? sizeof(float) : sizeof(int16_t));
  // A gather reads past the last entry.
  const Buffer tables = Buffer::scratch(bytes + sizeof(int32_t));
  std::memset(tables.data() + bytes, 0, sizeof(int32_t));
  for (size_t token = 0; token < product.tokens.count; ++token) {
    const bool fits = fillTables(context, product, token, tables);
    context.forRanges(divideUp(product.epilogue.columns, kPanelRows), kLookupPanels, [&](size_t begin, size_t end) {
      if (fits) return context.kernels.lookUpPanels(product, tables.data(), token, begin, end - begin);
      for (size_t panel = begin; panel < end; ++panel) context.kernels.intGemm(product, panel, token, 1);
    });
  }
}

void runOnDecodedPanels(const Context& context, const Product& product) {
  // A multiple of every tile height, and few enough that a cancellation does not wait long.
  constexpr size_t kBatchTokens = 120;
  constexpr size_t kPartTokens = 10 * kBatchTokens;
  const size_t tokens = product.tokens.count;
  const size_t panels = divideUp(product.epilogue.columns, kPanelRows);
  context.forRanges(panels * divideUp(tokens, kPartTokens), 1, [&](size_t task, size_t) {
    // Lines of bytes are 8-bit codes.
    WeightView decoded = *product.weights;
    auto* lines =
        reinterpret_cast<uint8_t*>(threadScratch<PackedCodebooks>(decoded.width * kPanelRows / sizeof(float)));
    decoded.firstPanel = task % panels;
    context.kernels.sumCodewords(*std::exchange(decoded.codebooks, nullptr), decoded.firstPanel, 0, decoded.width, 128,
                                 lines);
    decoded.codes = lines;
    decoded.bits = 8;
    Product own = product;
    own.weights = &decoded;
    const size_t end = std::min(tokens, (task / panels + 1) * kPartTokens);
    for (size_t first = task / panels * kPartTokens; first < end; first += kBatchTokens) {
      context.kernels.intGemm(own, decoded.firstPanel, first, std::min(kBatchTokens, end - first));
    }
  });
}

}  // namespace dq::cpu
