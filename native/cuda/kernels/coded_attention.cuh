// Attention on the codes of the papers on quantized attention. One launch codes the operands, and one multiplies.
#pragma once

#include "cuda/kernels/mma.cuh"

namespace dq::cuda {

// By one warp.
DQ_DEVICE CodedRow codeRow(const CodedAttention& attention, uint32_t sequence, uint32_t site, const float* values,
                           uint32_t stride, uint32_t depth, uint32_t* words) {
  float least = INFINITY;
  float greatest = -INFINITY;
  float poison = 0;
  for (uint32_t at = laneIndex(); at < depth; at += kWarp) {
    const float value = values[at * stride];
    least = fminf(least, value);
    greatest = fmaxf(greatest, value);
    poison += 0 * value;
  }
  least = acrossLanes(least, kWarp, [](float a, float b) { return fminf(a, b); });
  greatest = acrossLanes(greatest, kWarp, [](float a, float b) { return fmaxf(a, b); });
  const AffineGrid grid = attention.grids == nullptr ? AffineGrid::spanning(least, greatest, attention.top)
                                                     : attention.grids[sequence * CodedAttention::kSites + site];
  int32_t sum = 0;
  for (uint32_t first = 4 * laneIndex(); first < depth; first += 4 * kWarp) {
    uint32_t word = 0;
    unroll<4>([&](uint32_t index) {
      const int32_t byte =
          first + index < depth ? attention.byteOf(values[(first + index) * stride], grid.offset, grid.inverse()) : 0;
      word |= static_cast<uint32_t>(byte & 255) << 8 * index;
      sum += byte;
    });
    words[first / 4] = word;
  }
  return attention.rowOf(grid, sumAcross(sum, kWarp), sumAcross(poison, kWarp));
}

DQ_DEVICE void codeOperands(const CodedAttentionParams& params) {
  const CodedAttention& attention = params.attention;
  const uint32_t index = blockIdx.x * (kOpThreads / kWarp) + warpIndex();
  const uint32_t head = index / params.rowsOfHead();
  const uint32_t row = index % params.rowsOfHead();
  if (head >= attention.sequences * attention.heads) return;
  const uint32_t site = min(row / attention.tokens, 2u);
  const uint32_t place = row - site * attention.tokens;
  const uint32_t width = attention.heads * attention.headWidth;
  const uint32_t sequence = head / attention.heads;
  const bool isColumn = site == CodedAttention::kValues;
  const float* values = (site == 0  ? attention.inputs[0]
                         : isColumn ? attention.inputs[2]
                                    : attention.inputs[1]) +
                        sequence * attention.tokens * width + head % attention.heads * attention.headWidth +
                        place * (isColumn ? 1 : width);
  const CodedRow coded =
      codeRow(attention, sequence, site, values, isColumn ? width : 1,
              isColumn ? attention.tokens : attention.headWidth, params.words + params.firstWord(head, row));
  if (laneIndex() == 0) params.rows[index] = coded;
}

// A warp takes 16 queries and kCodedColumns of their channels. A row's grid needs all its probabilities, so the scores
// are worked out three times: for the largest, for the total and the range, and for the codes.
DQ_DEVICE void attendCoded(const CodedAttentionParams& params) {
  constexpr uint32_t kOctets = kCodedColumns / kOctet;
  const CodedAttention& attention = params.attention;
  const uint32_t tokens = attention.tokens;
  const uint32_t run = blockIdx.x * (kOpThreads / kWarp) + warpIndex();
  const uint32_t head = run / params.runsOfHead();
  if (head >= attention.sequences * attention.heads) return;
  const uint32_t sequence = head / attention.heads;
  const uint32_t g = laneIndex() / 4;
  const uint32_t t = laneIndex() % 4;
  const uint32_t firstQuery = run % params.runsOfHead() * 16 + g;
  const uint32_t firstColumn = blockIdx.y * kCodedColumns;
  const CodedRow* rows = params.rows + head * params.rowsOfHead();
  // Rows past the end repeat the last.
  const auto tokenAt = [&](uint32_t index) { return min(index, tokens - 1); };
  const auto wordOf = [&](uint32_t row, uint32_t word, uint32_t count) {
    return word < count ? params.words[params.firstWord(head, row) + word] : 0;
  };
  const CodedRow queries[] = {rows[tokenAt(firstQuery)], rows[tokenAt(firstQuery + 8)]};
  // Calls body(half, index, score) for the lane's two queries, and those of the four keys from first + 4t that exist.
  const auto forEachScore = [&](uint32_t first, const auto& body) {
    IntSums dots[2] = {};
#pragma unroll 1
    for (uint32_t word = t; word - t < params.headWords(); word += 4) {
      const uint32_t left[] = {wordOf(tokenAt(firstQuery), word, params.headWords()),
                               wordOf(tokenAt(firstQuery + 8), word, params.headWords())};
      unroll<2>([&](uint32_t pair) {
        const uint32_t right = wordOf(tokens + tokenAt(first + g / 2 * 4 + 2 * pair + g % 2), word, params.headWords());
        mmaS8Step(dots[pair], left, &right);
      });
    }
    unroll<4>([&](uint32_t index) {
      const uint32_t key = first + 4 * t + index;
      if (key >= tokens) return;
      unroll<2>([&](uint32_t half) {
        const int32_t dot = dots[index / 2][2 * half + index % 2];
        body(half, index, productOf(queries[half], rows[tokens + key], dot, attention.headWidth));
      });
    });
  };

  Floats<2> largest{-INFINITY, -INFINITY};
#pragma unroll 1
  for (uint32_t first = 0; first < tokens; first += 16)
    forEachScore(first, [&](uint32_t half, uint32_t, float score) { largest[half] = fmaxf(largest[half], score); });
  unroll<2>([&](uint32_t half) { largest[half] = largestAcross(largest[half], 4); });
  const auto powerOf = [&](uint32_t half, float score) { return expf((score - largest[half]) * attention.scale); };

  Floats<2> totals{};
  Floats<2> least{INFINITY, INFINITY};
  Floats<2> greatest{};
#pragma unroll 1
  for (uint32_t first = 0; first < tokens; first += 16) {
    forEachScore(first, [&](uint32_t half, uint32_t, float score) {
      const float power = powerOf(half, score);
      totals[half] += power;
      least[half] = fminf(least[half], power);
      greatest[half] = fmaxf(greatest[half], power);
    });
  }
  AffineGrid grids[2];
  unroll<2>([&](uint32_t half) {
    totals[half] = sumAcross(totals[half], 4);
    grids[half] = AffineGrid::spanning(-largestAcross(-least[half], 4) * (1 / totals[half]),
                                       largestAcross(greatest[half], 4) * (1 / totals[half]), attention.top);
    if (attention.grids != nullptr)
      grids[half] = attention.grids[sequence * CodedAttention::kSites + CodedAttention::kProbabilities];
  });

  const auto channelRow = [&](uint32_t column) { return 2 * tokens + min(column, attention.headWidth - 1); };
  const Floats<2> shares{1 / totals[0], 1 / totals[1]};
  const Floats<2> inverses{grids[0].inverse(), grids[1].inverse()};
  IntSums dots[kOctets] = {};
  int32_t sums[2] = {};
#pragma unroll 1
  for (uint32_t first = 0; first < tokens; first += 16) {
    uint32_t codes[2] = {};
    forEachScore(first, [&](uint32_t half, uint32_t index, float score) {
      const int32_t byte = attention.byteOf(powerOf(half, score) * shares[half], grids[half].offset, inverses[half]);
      codes[half] |= static_cast<uint32_t>(byte & 255) << 8 * index;
      sums[half] += byte;
    });
    unroll<kOctets>([&](uint32_t octet) {
      const uint32_t right = wordOf(channelRow(firstColumn + octet * kOctet + g), first / 4 + t, params.tokenWords());
      mmaS8Step(dots[octet], codes, &right);
    });
  }
  unroll<2>([&](uint32_t half) {
    const int32_t sum = acrossLanes(sums[half], 4, [](int32_t a, int32_t b) { return a + b; });
    const CodedRow coded = attention.rowOf(grids[half], sum, 0 * totals[half]);
    const uint32_t query = firstQuery + 8 * half;
    float* out =
        attention.out + ((sequence * tokens + query) * attention.heads + head % attention.heads) * attention.headWidth;
    unroll<2 * kOctets>([&](uint32_t index) {
      const uint32_t column = firstColumn + index / 2 * kOctet + 2 * t + index % 2;
      if (query < tokens && column < attention.headWidth)
        out[column] = productOf(coded, rows[channelRow(column)], dots[index / 2][2 * half + index % 2], tokens);
    });
  });
}

}  // namespace dq::cuda
