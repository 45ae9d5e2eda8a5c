// Flash attention on the tensor cores. A block takes 64 rows and one piece of their results, and streams the tiles
// through shared memory. Where a sequence has few rows, as in decoding, its tiles are dealt out to several blocks.
#pragma once

#include "cuda/kernels/arrivals.cuh"
#include "cuda/kernels/attention_places.cuh"
#include "cuda/kernels/attention_tile.cuh"
#include "cuda/kernels/hadamard.cuh"

namespace dq::cuda {

// Two buffers. One is filled while the other is multiplied.
template <uint32_t Bytes>
class PieceStream {
 public:
  static constexpr uint32_t kScalesAt = 2 * Bytes;

  // The tile's scales follow the last piece of its keys.
  DQ_DEVICE void start(const uint8_t* piece, bool withScales) const {
    const uint32_t own = threadIdx.x * 16;
    copyToShared<Bytes / (kFlashThreads * 16)>(vacant_ + own, piece + own, kFlashThreads * 16);
    if (withScales && own < kScaleBytes) copyToShared<1>(kScalesAt + own, piece + Bytes + own, 0);
  }

  // Returns where the piece lies. By then every warp is done with the one before it.
  DQ_DEVICE uint32_t wait() {
    if constexpr (kHasAsyncCopy) asm volatile("cp.async.wait_all;" ::: "memory");
    __syncthreads();
    vacant_ = Bytes - vacant_;
    return Bytes - vacant_;
  }

 private:
  template <uint32_t Count>
  static DQ_DEVICE void copyToShared(uint32_t to, const uint8_t* from, uint32_t stride) {
    if constexpr (kHasAsyncCopy) {
      unroll<Count>([&](uint32_t index) { startCopy(to + index * stride, from + index * stride, true); });
    } else {
      constexpr uint32_t kAtOnce = Count < 4 ? Count : 4;
#pragma unroll 1
      for (uint32_t offset = 0; offset == 0 || offset < Count * stride; offset += max(kAtOnce * stride, 1u)) {
        Words<4> held[kAtOnce];
        unroll<kAtOnce>([&](uint32_t index) { held[index] = load<Words<4>>(from + offset + index * stride); });
        unroll<kAtOnce>([&](uint32_t index) { store(sharedMemory + to + offset + index * stride, held[index]); });
      }
    }
  }

  uint32_t vacant_ = 0;
};

// What a block computes: some rows of one head of keys, against every `segments`th of their tiles.
struct FlashJob {
  HeadOfSequence own;
  uint32_t group;
  uint32_t firstRow;
  uint32_t lastRow;
  uint32_t firstTile;
  uint32_t endTile;
  KeyRange common;  // the keys that all its rows see
  uint32_t segment;
  uint32_t segments;
  uint32_t unit;  // what the segments share

  // Returns whether the block has anything to do.
  DQ_DEVICE bool find(const FlashParams& params) {
    const Attention& op = params.attention;
    group = op.heads / op.kvHeads;
    // The last queries have the most keys, so they start first.
    uint32_t run = params.runs - 1 - blockIdx.x % params.runs;
    const bool isSegment = run >= params.wholeRuns;
    segment = isSegment ? (run - params.wholeRuns) % params.segments : 0;
    const uint32_t span = isSegment ? (run - params.wholeRuns) / params.segments : findSpan(op, run, group, kFlashRows);
    own = HeadOfSequence::of(params, span);
    unit = (blockIdx.x / params.runs * max(op.spanCount, 1u) + span) * params.layout.pieces + blockIdx.y;
    const uint32_t rows = own.queryCount * group;
    firstRow = isSegment ? 0 : run * kFlashRows;
    // Only a sequence's own shape decides whether it is split, so its bits do not depend on the rest of the batch.
    if (firstRow >= rows || isSegment != (rows <= params.fewRows && !own.isPrompt)) return false;
    lastRow = min(firstRow + kFlashRows, rows) - 1;
    firstTile = keysOf(op, firstRow).begin / kKeyTile + segment;
    endTile = (keysOf(op, lastRow).end + kKeyTile - 1) / kKeyTile;
    common = {keysOf(op, lastRow).begin, keysOf(op, firstRow).end};
    segments = isSegment ? min(max(endTile + segment - firstTile, 1u), params.segments) : 1;
    return segment < segments;
  }

  DQ_DEVICE uint32_t queryOf(uint32_t row) const { return row / group; }
  DQ_DEVICE uint32_t headOf(uint32_t row) const { return own.kvHead * group + row % group; }
  // Among the rows of the whole call.
  DQ_DEVICE uint32_t indexOf(const Attention& op, uint32_t row) const {
    return (own.firstQuery + queryOf(row)) * op.heads + headOf(row);
  }
  DQ_DEVICE KeyRange keysOf(const Attention& op, uint32_t row) const {
    return op.keysOf(queryOf(row), own.past + own.keyCount, own.queryCount);
  }
  DQ_DEVICE uint32_t warpRow() const { return firstRow + warpIndex() * kWarpRows; }
  // Those past the end repeat the last.
  DQ_DEVICE uint32_t laneRow(uint32_t half) const { return min(warpRow() + laneIndex() / 4 + 8 * half, lastRow); }
};

// A hidden key's score becomes -Infinity, even if it was NaN.
DQ_DEVICE void applyMasks(const Attention& op, const FlashJob& job, uint32_t firstKey, Scores& scores) {
  if (!op.hasMask() && job.common.begin <= firstKey && job.common.end >= firstKey + kKeyTile) return;
  const KeyRange seen[] = {job.keysOf(op, job.laneRow(0)), job.keysOf(op, job.laneRow(1))};
  const auto keyOf = [&](uint32_t octet, uint32_t v) {
    return firstKey + octet * kOctet + laneIndex() % 4 * 2 + v % 2;
  };
  const auto isSeen = [&](uint32_t key, uint32_t half) { return key >= seen[half].begin && key < seen[half].end; };
  if (op.hasMask()) {
    const uint32_t heads[] = {job.headOf(job.laneRow(0)), job.headOf(job.laneRow(1))};
    const uint32_t queries[] = {job.queryOf(job.laneRow(0)), job.queryOf(job.laneRow(1))};
    // Each octet goes in at the end of the line. Unrolled, the masks' loads would take the registers of the sums.
#pragma unroll 1
    for (uint32_t octet = 0; octet < kKeyOctets; ++octet) {
      Quad masked;
      unroll<4>([&](uint32_t v) {
        const uint32_t key = keyOf(octet, v);
        const float mask =
            isSeen(key, v / 2) ? op.maskAt(job.own.sequence, heads[v / 2], queries[v / 2], key) : -INFINITY;
        const float raised = mask < Attention::kLeastMask ? Attention::kLeastMask : mask;
        masked[v] = mask == -INFINITY ? mask : fmaf(raised, kLog2E, scores[0][v]);
      });
      unroll<kKeyOctets - 1>([&](uint32_t index) { scores[index] = scores[index + 1]; });
      scores[kKeyOctets - 1] = masked;
    }
  } else {
    unroll<4 * kKeyOctets>([&](uint32_t index) {
      if (!isSeen(keyOf(index / 4, index % 4), index % 4 / 2)) scores[index / 4][index % 4] = -INFINITY;
    });
  }
}

// One warp merges a row's records, which lie `stride` floats apart, and writes the result.
template <KvFormat Format, uint32_t Width>
DQ_DEVICE void finishRow(const FlashParams& params, const FlashJob& job, uint32_t row, const float* records,
                         uint32_t count, uint32_t stride) {
  const Attention& op = params.attention;
  const auto ends =
      laneIndex() < count ? load<Floats<2>>(records + laneIndex() * stride + Width) : Floats<2>{kLowestScore, 0};
  const float weight = count == 1 ? 1 : approximateExp2(ends[0] - largestAcross(ends[0]));
  const float total = sumAcross(weight * ends[1]);
  const uint32_t channel = 4 * laneIndex() % Width;
  Quad quad{};
#pragma unroll 4
  for (uint32_t segment = 0; segment < count; ++segment) {
    const Quad sums = load<Quad>(records + segment * stride + channel);
    const float own = __shfl_sync(kAllLanes, weight, segment);
    unroll<4>([&](uint32_t index) { quad[index] = fmaf(sums[index], own, quad[index]); });
  }
  unroll<4>([&](uint32_t index) { quad[index] = total == 0 ? 0 : quad[index] / total; });
  if (Format == KvFormat::Bytes && total != 0) {
    hadamardInWarp(quad, Width);
    const float* vectors = job.own.basis(params) + channel;
    const Quad factors = load<Quad>(vectors + kOutputFactors * Width);
    const Quad centre = load<Quad>(vectors + kValueCentre * Width);
    unroll<4>([&](uint32_t index) { quad[index] = fmaf(quad[index], factors[index], centre[index]); });
  }
  const uint64_t first =
      uint64_t{job.own.firstQuery + job.queryOf(row)} * op.outStride + job.headOf(row) * op.headWidth;
  const Row out{static_cast<const uint8_t*>(op.out) + (first << sizeShift(op.outType)), op.outType, op.headWidth};
  if (4 * laneIndex() < Width) out.write(blockIdx.y * Width + channel, quad);
}

template <KvFormat Format, uint32_t Width>
DQ_DEVICE void flashAttention(const FlashParams& params) {
  using Softmax = RunningSoftmax<Format, Width>;
  constexpr HeadLayout kPiece = Softmax::kLayout;
  constexpr bool kIsOnePiece = Format == KvFormat::Bytes || (Format == KvFormat::Halves && Width < kWidestPiece);
  const HeadLayout layout{Format, Width, kIsOnePiece ? 1 : params.layout.pieces};
  const Attention& op = params.attention;
  // In shared memory, since the main loop has no registers for it.
  __shared__ FlashJob job;
  if (!__syncthreads_or(threadIdx.x == 0 && job.find(params))) return;

  const bool hasRows = __shfl_sync(kAllLanes, job.warpRow() <= job.lastRow, 0);
  Floats<2> gains;
  uint32_t indices[2];
  unroll<2>([&](uint32_t half) {
    indices[half] = job.indexOf(op, job.laneRow(half));
    gains[half] = params.queryScales[indices[half]] * (op.scale * kLog2E);
  });
  Softmax softmax;
  const auto loadQueries = [&](uint32_t piece) {
    unroll<2>([&](uint32_t half) {
      softmax.loadQuery(half,
                        params.queries + uint64_t{indices[half]} * layout.queryBytes() + piece * kPiece.queryBytes());
    });
  };

  PieceStream<kPiece.pieceBytes()> stream;
  const auto* scales = reinterpret_cast<const float*>(sharedMemory + stream.kScalesAt);
  const uint8_t* source = nullptr;
  const auto startTile = [&](uint32_t tile) {
    if (tile >= job.endTile) return;
    source = job.own.tile(params, tile);
    stream.start(source, layout.pieces == 1);
  };
  // A rotation spreads a head over its padding.
  const uint32_t channels = Format == KvFormat::Bytes ? params.layout.pieceWidth : op.headWidth - blockIdx.y * Width;
  startTile(job.firstTile);
  if (layout.pieces == 1) loadQueries(0);
#pragma unroll 1
  for (uint32_t tile = job.firstTile; tile < job.endTile; tile += job.segments) {
    typename Softmax::Products products = {};
#pragma unroll 1
    for (uint32_t piece = 0; piece < layout.pieces; ++piece) {
      if (layout.pieces > 1) loadQueries(piece);
      const uint32_t keys = stream.wait();
      const uint32_t next = piece + 1 < layout.pieces ? (piece + 1) * kPiece.pieceBytes()
                                                      : layout.valuesAt() + blockIdx.y * kPiece.pieceBytes();
      stream.start(source + next, piece + 2 == layout.pieces);
      if (hasRows) softmax.multiplyKeys(keys, products);
    }
    if (hasRows) {
      Scores scores;
      Softmax::score(products, scales, gains, scores);
      applyMasks(op, job, tile * kKeyTile, scores);
      softmax.weigh(scores, scales);
    }
    const uint32_t values = stream.wait();
    startTile(tile + job.segments);
    if (hasRows) softmax.multiplyValues(values, channels);
  }
  __syncthreads();

  constexpr uint32_t kRecord = recordFloats(kPiece);
  const uint32_t lastRow = job.lastRow;
  const uint32_t segments = job.segments;
  const uint32_t segmentFloats = params.fewRows * kRecord;
  float* ofUnit = params.records + uint64_t{job.unit} * params.segments * segmentFloats;
  float* ofWarp = reinterpret_cast<float*>(sharedMemory) + warpIndex() * kWarpRows / 2 * kRecord;
#pragma unroll 1
  for (uint32_t half = 0, first = job.warpRow(); half < 2 && first <= lastRow; ++half, first += 8) {
    float* records = segments == 1 ? ofWarp : ofUnit + job.segment * segmentFloats + first * kRecord;
    softmax.writeRecord(half, first + laneIndex() / 4 <= lastRow ? records + laneIndex() / 4 * kRecord : nullptr);
    __syncwarp();
#pragma unroll 1
    for (uint32_t index = 0; segments == 1 && index < 8 && first + index <= lastRow; ++index)
      finishRow<Format, Width>(params, job, first + index, ofWarp + index * kRecord, 1, 0);
    __syncwarp();
  }
  if (segments == 1 || !blockArrivesLast(params.arrivals + job.unit, segments)) return;
#pragma unroll 1
  for (uint32_t row = warpIndex(); row <= lastRow; row += kFlashThreads / kWarp)
    finishRow<Format, Width>(params, job, row, ofUnit + row * kRecord, segments, segmentFloats);
}

}  // namespace dq::cuda
