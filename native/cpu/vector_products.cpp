#include "cpu/vector_products.h"

#include <atomic>
#include <cstring>

#include "core/buffer.h"

namespace dq::cpu {
namespace {

// About ten microseconds of building tables.
constexpr size_t kTaskTables = 128;

// A token's values in one piece, with zeros to the end of its last vector.
Buffer joinChunks(const Product& product, size_t token, size_t elementBytes) {
  const RowPlanes& planes = product.weights->vectors->rows;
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
  const VectorsView& books = *product.weights->vectors;
  const RowPlanes& planes = books.rows;
  const size_t entries = planes.count * kTableEntries;
  const Buffer values = joinChunks(product, token, books.transposed != nullptr ? sizeof(float) : 1);
  std::atomic<bool> fits{true};
  context.forRanges(planes.vectors, kTaskTables / planes.count, [&](size_t begin, size_t end) {
    if (books.transposed != nullptr) {
      context.kernels.ops.multiplyBlock(
          {end - begin, entries, planes.length, values.data<float>() + begin * planes.length, planes.length, 1,
           DType::F32, books.transposed, entries, tables.data<float>() + begin * entries, entries, false});
    } else if (!context.kernels.codebooks.buildTables(books, values.data<int8_t>() + begin * planes.length, end - begin,
                                                      context.kernels.splitTables,
                                                      tables.data<int16_t>() + begin * entries)) {
      fits = false;
    }
  });
  return fits;
}

}  // namespace

void runLookups(const Context& context, const Product& product) {
  const VectorsView& books = *product.weights->vectors;
  const size_t entries = size_t{books.rows.vectors} * books.rows.count * kTableEntries;
  const size_t bytes = entries * (books.transposed != nullptr ? sizeof(float) : sizeof(int16_t));
  // A gather reads past the last entry.
  const Buffer tables = Buffer::scratch(bytes + sizeof(int32_t));
  std::memset(tables.data() + bytes, 0, sizeof(int32_t));
  for (size_t token = 0; token < product.tokens.count; ++token) {
    const bool fits = fillTables(context, product, token, tables);
    context.forRanges(divideUp(product.epilogue.columns, kPanelRows), kLookupPanels, [&](size_t begin, size_t end) {
      if (fits)
        return context.kernels.codebooks.lookUpPanels(product, tables.data(), context.kernels.splitTables, token, begin,
                                                      end - begin);
      alignas(64) float sums[kPanelRows];
      for (size_t panel = begin; panel < end; ++panel) context.kernels.scalar.intGemm({product, panel, token, 1, sums});
    });
  }
}

void runPlaneLookups(const Context& context, const Product& product) {
  const RowPlanes& shape = product.weights->vectors->rows;
  const size_t lines = shape.count * kTableEntries + shape.length + roundUp(product.epilogue.columns, kPanelRows);
  context.forRanges(product.tokens.count, kPlaneTokens, [&](size_t begin, size_t end) {
    context.kernels.codebooks.lookUpPlanes(product, begin, end - begin, threadScratch<RowPlanes>(lines * kPlaneTokens));
  });
}

bool planesPay(const WeightView& weights) {
  // In vector multiplies, for one run of channels, as measured. Three tables no longer fit the first-level cache.
  const RowPlanes& shape = weights.vectors->rows;
  const size_t lookups =
      shape.count * kTableEntries * (shape.length + 3) + weights.rows * (shape.count < 3 ? 6 : 4 * shape.count);
  return 10 * lookups < 9 * weights.rows * shape.length;
}

void runOnStrips(const Context& context, const Product& product) {
  constexpr size_t kTaskWeights = size_t{1} << 18;
  constexpr size_t kTaskPanels = 32;
  const WeightView& weights = *product.weights;
  const size_t panels = divideUp(weights.rows, kPanelRows);
  std::vector<int32_t> sums(panels * kPanelRows + kMaxColumnLength);
  for (const ColumnPlanes& planes : weights.vectors->columns) {
    if (planes.end == 0) continue;
    std::vector<int8_t> token(weights.width);
    std::memcpy(&token[planes.begin], product.tokens.values + planes.begin, planes.end - planes.begin);
    const size_t grain =
        kTaskStrips * divideUp(kTaskWeights, kTaskStrips * planes.length * (planes.end - planes.begin));
    context.forRanges(divideUp(weights.rows, planes.length), grain, [&](size_t begin, size_t end) {
      for (size_t strip = begin; strip < end; strip += kTaskStrips)
        context.kernels.codebooks.sumStrips(*weights.vectors, planes, token.data(), strip,
                                            std::min(kTaskStrips, end - strip), sums.data());
    });
  }
  context.forRanges(panels, kTaskPanels, [&](size_t begin, size_t end) {
    for (size_t panel = begin; panel < end; ++panel)
      context.kernels.codebooks.finishSums(product, &sums[panel * kPanelRows], panel);
  });
}

}  // namespace dq::cpu
