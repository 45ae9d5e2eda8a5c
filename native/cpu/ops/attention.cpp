// Schedules flash attention. A row is one query of one head, and the heads that share their keys run together.
#include <limits>
#include <numbers>
#include <span>
#include <vector>

#include "core/buffer.h"
#include "core/error.h"
#include "cpu/ops/attention_heads.h"
#include "cpu/ops/ops.h"

namespace dq::cpu {
namespace {

// A tile comes from far memory once for so many rows.
constexpr size_t kTaskRows = 4 * kStepRows;
// Up to so many rows, the keys are split among tasks too. Only shapes decide how, so threads do not change the bits.
constexpr size_t kFewRows = 16;
constexpr size_t kLeastSegmentTiles = 2;
constexpr size_t kMostSegments = 32;
// Without a cache, heads are coded and used in waves of about this size for each thread.
constexpr size_t kWaveBytes = size_t{1} << 20;
// Less takes no longer than waking another thread does.
constexpr size_t kLeastTaskElements = 4096;

struct Rows {
  size_t kvHead;  // among those of all sequences
  size_t first;
  size_t count;
};

// The running softmax of some rows.
struct Sums {
  float* largest;
  float* mixed;

  static size_t floatsFor(size_t rows, size_t stride) { return roundUp(rows, kStepRows) + rows * stride; }
  Sums(float* memory, size_t rows) : largest(memory), mixed(memory + roundUp(rows, kStepRows)) {}
};

class Schedule {
 public:
  Schedule(const Context& context, const Attention& op, const Span* span = nullptr)
      : context_(context),
        op_(op),
        pages_(span != nullptr && op.cache != nullptr ? op.words + span->pages : nullptr),
        isPrompt_(span != nullptr && span->isPrompt != 0),
        heads_(context.kernels, op),
        past_(op.pastKeys()),
        total_(past_ + op.keyCount),
        group_(op.heads / op.kvHeads),
        rows_(op.queryCount * group_),
        stride_(heads_.shape().paddedHeadWidth() + kDenominatorLanes) {
    // In f32 a plain scale waits until the highest score is taken off, which loses the least.
    if (heads_.format().scoresInBits) {
      gain_ = op.scale * std::numbers::log2e_v<float>;
      sharpness_ = std::numbers::ln2_v<float>;
    } else {
      (op.scale > 0 && !op.hasMask() ? sharpness_ : gain_) = op.scale;
    }
  }

  void run() {
    const size_t all = size_t{op_.sequences} * op_.kvHeads;
    const size_t headBytes = heads_.shape().headFloats() * sizeof(float);
    const size_t wave =
        op_.cache != nullptr ? all : std::min(all, divideUp(context_.pool.threads() * kWaveBytes, headBytes));
    const Buffer scratch = op_.cache != nullptr ? Buffer() : Buffer::scratch(wave * headBytes);
    memory_ = op_.cache != nullptr ? op_.cache : scratch.data<float>();
    for (firstHead_ = 0; firstHead_ < all; firstHead_ += wave) {
      const size_t count = std::min(wave, all - firstHead_);
      append(count);
      if (rows_ > 0) rows_ <= kFewRows && !isPrompt_ ? attendBySegments(count) : attendByRows(count);
    }
  }

 private:
  HeadCache cacheOf(size_t kvHead) const {
    return {memory_ + (kvHead - firstHead_) * heads_.shape().headFloats(), heads_.shape(), pages_};
  }
  uint32_t sequenceOf(const Rows& rows) const { return narrow32(rows.kvHead / op_.kvHeads); }
  uint32_t queryOf(const Rows& rows, size_t row) const { return narrow32((rows.first + row) / group_); }
  uint32_t headOf(const Rows& rows, size_t row) const {
    return narrow32(rows.kvHead % op_.kvHeads * group_ + (rows.first + row) % group_);
  }

  // Calls body(kvHead, part) for each of the wave's `count` heads.
  template <class Body>
  void forParts(size_t count, size_t parts, size_t elements, const Body& body) const {
    context_.forRanges(count * parts, kLeastTaskElements / std::max<size_t>(elements, 1),
                       [&](size_t begin, size_t end) {
                         for (size_t task = begin; task < end; ++task) body(firstHead_ + task / parts, task % parts);
                       });
  }

  void append(size_t count) const {
    const size_t elements = std::min<size_t>(op_.keyCount, kTileKeys) * op_.headWidth;
    if (past_ == 0 && heads_.needsBasis())
      forParts(count, 1, elements, [&](size_t kvHead, size_t) { heads_.chooseBasis(kvHead, cacheOf(kvHead).basis); });
    const size_t firstTile = past_ / kTileKeys;
    forParts(count, divideUp(total_, kTileKeys) - firstTile, elements,
             [&](size_t kvHead, size_t tile) { heads_.append(kvHead, past_, firstTile + tile, cacheOf(kvHead)); });
  }

  void attendByRows(size_t count) const {
    const size_t evenShare = roundUp(divideUp(count * rows_, 8 * context_.pool.threads()), kStepRows);
    const size_t length = std::min(kTaskRows, evenShare);
    forParts(count, divideUp(rows_, length), kLeastTaskElements, [&](size_t kvHead, size_t part) {
      const Rows rows{kvHead, part * length, std::min(length, rows_ - part * length)};
      const Sums sums(threadScratch<Sums>(Sums::floatsFor(rows.count, stride_)), rows.count);
      attend(rows, 0, divideUp(total_, kTileKeys), sums);
      finish(rows, sums);
    });
  }

  void attendBySegments(size_t count) const {
    const size_t firstTile = op_.keysOf(0, total_).begin / kTileKeys;
    const size_t tiles = divideUp(total_, kTileKeys) - firstTile;
    const size_t length = std::max(kLeastSegmentTiles, divideUp(tiles, kMostSegments));
    const size_t segments = std::max<size_t>(divideUp(tiles, length), 1);
    const size_t floats = Sums::floatsFor(rows_, stride_);
    const Buffer memory = Buffer::scratch(count * segments * floats * sizeof(float));
    const auto sumsOf = [&](size_t kvHead, size_t segment) {
      return Sums(memory.data<float>() + ((kvHead - firstHead_) * segments + segment) * floats, rows_);
    };
    forParts(count, segments, size_t{total_} * op_.headWidth, [&](size_t kvHead, size_t segment) {
      const size_t begin = firstTile + segment * length;
      attend({kvHead, 0, rows_}, begin, begin + length, sumsOf(kvHead, segment));
    });
    forParts(count, 1, segments * floats / 8, [&](size_t kvHead, size_t) {
      for (size_t segment = 1; segment < segments; ++segment) merge(sumsOf(kvHead, 0), sumsOf(kvHead, segment));
      finish({kvHead, 0, rows_}, sumsOf(kvHead, 0));
    });
  }

  // The rows' softmax over the tiles from `begin` to `end`.
  void attend(const Rows& rows, size_t begin, size_t end, const Sums& sums) const {
    const HeadCache cache = cacheOf(rows.kvHead);
    const size_t queryBytes = headFloats(op_.headWidth) * heads_.format().queryBytes;
    float* maskRows = threadScratch<Rows>(kStepRows * kTileKeys + rows.count * headFloats(op_.headWidth));
    auto* queries = reinterpret_cast<uint8_t*>(maskRows + kStepRows * kTileKeys);
    float gains[kTaskRows];
    KeyRange seen[kTaskRows];
    for (size_t row = 0; row < rows.count; ++row) {
      const uint32_t query = queryOf(rows, row);
      seen[row] = op_.keysOf(query, total_);
      gains[row] =
          gain_ * heads_.codeQuery(sequenceOf(rows), query, headOf(rows, row), cache.basis, queries + row * queryBytes);
    }
    std::fill(sums.largest, sums.mixed, std::numeric_limits<float>::lowest());
    std::fill_n(sums.mixed, rows.count * stride_, 0.0f);

    begin = std::max(begin, seen[0].begin / kTileKeys);
    end = std::min(end, divideUp(seen[rows.count - 1].end, kTileKeys));
    for (size_t tile = begin; tile < end; ++tile) {
      for (size_t first = 0, firstKey = tile * kTileKeys; first < rows.count; first += kStepRows) {
        const size_t count = std::min(kStepRows, rows.count - first);
        const size_t lastKey = std::min<size_t>(seen[first + count - 1].end, firstKey + kTileKeys);
        if (lastKey <= std::max<size_t>(firstKey, seen[first].begin)) continue;
        const float* masks[kStepRows];
        findMasks({rows.kvHead, rows.first + first, count}, seen + first, firstKey,
                  roundUp(lastKey - firstKey, kWidthMultiple), maskRows, masks);
        heads_.format().attendTile({count, lastKey - firstKey, cache.basis.width, cache.basis.padded, cache.tile(tile),
                                    queries + first * queryBytes, gains + first, masks, sharpness_,
                                    sums.largest + first, sums.mixed + first * stride_});
      }
    }
  }

  // As TileStep has them. Those that it must make go into `memory`.
  void findMasks(const Rows& rows, const KeyRange* seen, size_t firstKey, size_t columns, float* memory,
                 const float** masks) const {
    const auto isWhole = [&](KeyRange range) { return range.begin <= firstKey && range.end >= firstKey + columns; };
    if (!op_.hasMask() && isWhole(seen[0]) && isWhole(seen[rows.count - 1])) {
      std::fill_n(masks, rows.count, nullptr);
      return;
    }
    const bool rowsDiffer = op_.bias != nullptr && (op_.biasStrides[1] != 0 || op_.biasStrides[2] != 0);
    const auto within = [&](size_t key) { return std::clamp(key, firstKey, firstKey + columns) - firstKey; };
    for (size_t row = 0; row < rows.count; ++row) {
      const size_t begin = within(seen[row].begin);
      const size_t end = std::max(begin, within(seen[row].end));
      if (row > 0 && !rowsDiffer && begin == within(seen[row - 1].begin) && end == within(seen[row - 1].end)) {
        masks[row] = masks[row - 1];
        continue;
      }
      float* mask = memory + row * kTileKeys;
      std::fill_n(mask, columns, -INFINITY);
      if (end > begin)
        op_.writeMask(sequenceOf(rows), headOf(rows, row), queryOf(rows, row), firstKey + begin, end - begin,
                      mask + begin);
      // Most tiles of a padding mask hide nothing.
      const bool isEmpty = !rowsDiffer && end - begin == columns &&
                           std::count(mask, mask + columns, 0.0f) == static_cast<ptrdiff_t>(columns);
      masks[row] = isEmpty ? nullptr : mask;
    }
  }

  void merge(const Sums& into, const Sums& other) const {
    for (size_t row = 0; row < rows_; ++row) {
      const float largest = std::max(into.largest[row], other.largest[row]);
      const float decay = std::exp((into.largest[row] - largest) * sharpness_);
      const float weight = std::exp((other.largest[row] - largest) * sharpness_);
      into.largest[row] = largest;
      for (size_t index = row * stride_; index < (row + 1) * stride_; ++index)
        into.mixed[index] = into.mixed[index] * decay + other.mixed[index] * weight;
    }
  }

  void finish(const Rows& rows, const Sums& sums) const {
    const HeadBasis basis = cacheOf(rows.kvHead).basis;
    for (size_t row = 0; row < rows.count; ++row) {
      const size_t token = size_t{sequenceOf(rows)} * op_.queryCount + queryOf(rows, row);
      heads_.format().finishRow(basis, sums.mixed + row * stride_,
                                static_cast<float*>(op_.out) + (token * op_.heads + headOf(rows, row)) * op_.headWidth);
    }
  }

  const Context& context_;
  const Attention& op_;
  const uint32_t* pages_;
  bool isPrompt_;
  Heads heads_;
  uint32_t past_;
  uint32_t total_;
  size_t group_;
  size_t rows_;  // of each head of keys
  size_t stride_;
  float gain_ = 1;
  float sharpness_ = 1;
  float* memory_ = nullptr;
  size_t firstHead_ = 0;
};

// The words change between the runs of a recorded pass, so they are checked here.
void checkSpan(const Attention& op, const Span& span) {
  const size_t pages = op.cache == nullptr ? 0 : divideUp(size_t{span.past} + span.count, kTileKeys);
  if (size_t{span.first} + span.count > op.queryCount || span.pages + pages > op.wordCount ||
      std::ranges::any_of(std::span(op.words + span.pages, pages), [&](uint32_t page) { return page >= op.pageCount; }))
    fail(code::kInternal, "a span lies outside its batch or its cache");
}

// Short spans run side by side, each on one thread, if there are enough of them.
void runSpans(const Context& context, const Attention& op) {
  std::vector<const Span*> few;
  const auto runOne = [&](const Span* span) { Schedule(context, op.within(*span), span).run(); };
  for (uint32_t index = 0; index < op.spanCount; ++index) {
    const Span& span = op.spanAt(index);
    checkSpan(op, span);
    if (span.count > kStepRows) {
      runOne(&span);
    } else if (span.count > 0) {
      few.push_back(&span);
    }
  }
  if (few.size() < 2 * context.pool.threads()) return void(std::ranges::for_each(few, runOne));
  context.forRanges(few.size(), 1, [&](size_t index, size_t) { runOne(few[index]); });
}

}  // namespace

void run(const Context& context, const Attention& op) {
  if (op.words != nullptr) return runSpans(context, op);
  if (op.sequences > 0) Schedule(context, op).run();
}

}  // namespace dq::cpu
