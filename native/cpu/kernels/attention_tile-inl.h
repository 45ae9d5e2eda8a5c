// Flash attention's step: a few queries against one tile of keys.
//
// Probabilities are relative to their row's highest in the tile, so that they fill their eight bits wherever the
// tile stands among the others. A float weighs the tile's product as it joins the running sum.

inline constexpr float kLog2E = 1.44269504f;

template <class Format>
inline constexpr bool kScoresInBits = Format::kDepth > 1;

struct StripProduct {
  const uint8_t* left;
  size_t leftStride;
  const uint8_t* right;
  size_t lines;
};

// start(column) gives a vector of first sums, and finish(row, column, sums) takes the last.
template <class Format, int Rows, int Vectors, class Start, class Finish>
DQ_KERNEL void multiplyRows(const StripProduct& shared, size_t begin, size_t end, const Start& start,
                            const Finish& sharedFinish) {
  constexpr size_t kRightVector = kLanes * kLaneBytes<Format>;
  const StripProduct product = shared;
  const Finish finish = sharedFinish;
  for (size_t first = begin; first < end; first += Rows) {
    typename Format::Sum sums[Rows][Vectors];
    unroll<Rows>([&](auto row) { unroll<Vectors>([&](auto vector) { sums[row][vector] = start(vector * kLanes); }); });
    const uint8_t* left = product.left + first * product.leftStride;
    const uint8_t* right = product.right;
    for (const uint8_t* last = left + 4 * product.lines; left < last; left += 4, right += Vectors * kRightVector) {
      decltype(Format::loadRight(right)) columns[Vectors];
      unroll<Vectors>([&](auto vector) { columns[vector] = Format::loadRight(right + vector * kRightVector); });
      unroll<Rows>([&](auto row) {
        const auto factor = broadcast<typename Format::Lane>(left + row * product.leftStride);
        unroll<Vectors>(
            [&](auto vector) { sums[row][vector] = Format::apply(sums[row][vector], factor, columns[vector]); });
      });
    }
    unroll<Rows>([&](auto row) {
      unroll<Vectors>([&](auto vector) { finish(first + row, vector * kLanes, sums[row][vector]); });
    });
  }
}

template <class Format, int Vectors, class Start, class Finish>
DQ_INLINE void multiplyStrip(const StripProduct& product, size_t rows, const Start& start, const Finish& finish) {
  const size_t whole = rows / Format::kRows * Format::kRows;
  if (whole > 0) multiplyRows<Format, Format::kRows, Vectors>(product, 0, whole, start, finish);
  if (whole == rows) return;
  withConstant<1, Format::kRows - 1>(static_cast<int>(rows - whole), [&](auto rest) {
    multiplyRows<Format, decltype(rest)::value, Vectors>(product, whole, rows, start, finish);
  });
}

// Writes scores[row][kTileKeys].
template <class Format>
inline void scoreKeys(const TileStep& step, size_t columns, float* scores) {
  const size_t lines = divideUp(kIsInt<Format> ? step.padded : step.width, Format::kDepth);
  for (size_t first = 0; first < columns; first += kStripColumns) {
    const StripProduct product{step.queries, headFloats(step.width) * kLeftBytes<Format>,
                               step.tile + first * step.padded * kRightBytes<Format>, lines};
    float* own = scores + first;
    const float* gains = step.gains;
    if constexpr (kIsInt<Format>) {
      const auto* terms = reinterpret_cast<const TileTerms*>(step.tile + termsAt<Format>(step.padded));
      multiplyStrip<Format, kTileVectors>(
          product, step.rows, [=](size_t key) { return loadInts(terms->keyStarts + first + key); },
          [=](size_t row, size_t key, Ints sums) {
            const Floats products = mul(toFloats(sums), loadFloats(terms->keyScales + first + key));
            store(own + row * kTileKeys + key,
                  mulAdd(products, splat(gains[row]), loadFloats(terms->valueLogs + first + key)));
          });
    } else {
      multiplyStrip<Format, kTileVectors>(
          product, step.rows, [=](size_t) { return splat(0); },
          [=](size_t row, size_t key, Floats sums) {
            store(own + row * kTileKeys + key, mul(sums, splat(gains[row])));
          });
    }
  }
}

// All ones where the lane is not -Infinity.
DQ_INLINE Ints isSeen(Floats value) {
  const Ints difference = bitXor(asInts(value), asInts(splat(-INFINITY)));
  return signMask(bitOr(difference, sub32(splat32(0), difference)));
}

// A hidden key's score becomes -Infinity, even if it was NaN.
template <class Format>
DQ_INLINE void applyMask(float* scores, const float* mask, size_t columns) {
  const Ints hidden = asInts(splat(-INFINITY));
  for (size_t key = 0; key < columns; key += kLanes) {
    const Floats own = loadFloats(mask + key);
    const Floats added = mul(larger(splat(Attention::kLeastMask), own), splat(kScoresInBits<Format> ? kLog2E : 1));
    const Ints sum = asInts(add(loadFloats(scores + key), added));
    store(scores + key, bitXor(bitAnd(bitXor(sum, hidden), isSeen(own)), hidden));
  }
}

// At least the lowest float, so that differences from it are never NaN for want of a key.
DQ_INLINE float highestScore(const float* scores, size_t columns) {
  Floats top = splat(std::numeric_limits<float>::lowest());
  for (size_t key = 0; key < columns; key += 4 * kLanes) {
    const auto at = [&](size_t vector) { return loadFloats(scores + key + vector * kLanes); };
    top = larger(top, larger(larger(at(0), at(1)), larger(at(2), at(3))));
  }
  const int32_t bits = largestLane(orderedBits(asInts(top)));
  return std::bit_cast<float>(bits < 0 ? bits ^ INT32_MAX : bits);
}

// Writes one row's probabilities, and adds their sum to its denominator.
template <class Format>
DQ_INLINE void weighRow(const TileStep& step, size_t columns, const float* scores, float top, float weight,
                        uint8_t* probabilities, float* denominator) {
  for (size_t lane = 0; lane < kDenominatorLanes; lane += 4 * kLanes) {
    Floats sums[] = {splat(0), splat(0), splat(0), splat(0)};
    for (size_t key = lane; key < columns; key += kDenominatorLanes) {
      Floats own[4];
      unroll<4>([&](auto vector) {
        const size_t at = key + vector * kLanes;
        if constexpr (kIsInt<Format>) {
          const auto* terms = reinterpret_cast<const TileTerms*>(step.tile + termsAt<Format>(step.padded));
          own[vector] = roughPowerOfTwo<kLargestProbability>(sub(loadFloats(scores + at), splat(top)));
          sums[vector] = mulAdd(own[vector], loadFloats(terms->valueInverses + at), sums[vector]);
        } else if constexpr (kScoresInBits<Format>) {
          own[vector] = roughPowerOfTwo<1>(sub(loadFloats(scores + at), splat(top)));
          sums[vector] = add(sums[vector], own[vector]);
        } else {
          const Floats below = mul(sub(splat(top), loadFloats(scores + at)), splat(step.sharpness));
          own[vector] = expOfNegative(below);
          // That takes NaN for a large number. This gives it back, since nothing else here is above 0.
          sums[vector] = add(sums[vector], larger(own[vector], sub(splat(0), below)));
        }
      });
      Format::template storeLeft<128>(probabilities + key * kLeftBytes<Format>, own);
    }
    unroll<4>([&](auto vector) {
      float* total = denominator + lane + vector * kLanes;
      store(total, mulAdd(sums[vector], splat(weight), loadFloats(total)));
    });
  }
}

// Writes the probabilities and each row's weight, and brings the running sums to the new highest scores.
template <class Format>
DQ_KERNEL void weighScores(const TileStep& shared, size_t columns, float* scores, uint8_t* probabilities,
                           float* weights) {
  const TileStep step = shared;
  alignas(64) float tops[kStepRows] = {};
  alignas(64) float decays[kStepRows];
  for (size_t row = 0; row < step.rows; ++row) {
    if (step.masks[row] != nullptr) applyMask<Format>(scores + row * kTileKeys, step.masks[row], columns);
    tops[row] = highestScore(scores + row * kTileKeys, columns);
  }
  for (size_t row = 0; row < step.rows; row += kLanes) {
    const Floats before = loadFloats(step.largest + row);
    const Floats largest = larger(before, loadFloats(tops + row));
    store(step.largest + row, largest);
    store(decays + row, expOfNegative(mul(sub(largest, before), splat(step.sharpness))));
    store(weights + row, expOfNegative(mul(sub(largest, loadFloats(tops + row)), splat(step.sharpness))));
  }
  const size_t stride = step.padded + kDenominatorLanes;
  for (size_t row = 0; row < step.rows; ++row) {
    float* mixed = step.mixed + row * stride;
    if (decays[row] != 1) adjustHead(mixed, stride, [&](Floats sum, size_t) { return mul(sum, splat(decays[row])); });
    weighRow<Format>(step, columns, scores + row * kTileKeys, tops[row], weights[row],
                     probabilities + row * kTileKeys * kLeftBytes<Format>, mixed + step.padded);
  }
}

template <class Format, int Vectors>
inline void mixStrip(const TileStep& step, const StripProduct& product, const float* weights, float* mixed) {
  const size_t stride = step.padded + kDenominatorLanes;
  const auto addWeighed = [=](size_t row, size_t channel, Floats sums) {
    float* total = mixed + row * stride + channel;
    store(total, mulAdd(sums, splat(weights[row]), loadFloats(total)));
  };
  if constexpr (kIsInt<Format>) {
    alignas(64) int32_t starts[kStripColumns] = {};
    if constexpr (Format::kProbabilityOffset != 0) {
      uint8_t zeros[kTileKeys];
      std::memset(zeros, Format::kProbabilityOffset, sizeof zeros);
      multiplyRows<Format, 1, Vectors>(
          {zeros, 0, product.right, product.lines}, 0, 1, [=](size_t) { return splat32(0); },
          [&](size_t, size_t channel, Ints sums) { store(starts + channel, sub32(splat32(0), sums)); });
    }
    multiplyStrip<Format, Vectors>(
        product, step.rows,
        [&](size_t channel) { return Format::kProbabilityOffset == 0 ? splat32(0) : loadInts(starts + channel); },
        [=](size_t row, size_t channel, Ints sums) { addWeighed(row, channel, toFloats(sums)); });
  } else {
    multiplyStrip<Format, Vectors>(product, step.rows, [=](size_t) { return splat(0); }, addWeighed);
  }
}

template <class Format>
void attendTile(const TileStep& step) {
  alignas(64) float scores[kStepRows * kTileKeys];
  alignas(64) uint8_t probabilities[kStepRows * kTileKeys * kLeftBytes<Format>];
  alignas(64) float weights[kStepRows];
  const size_t columns = roundUp(step.keys, kWidthMultiple);
  scoreKeys<Format>(step, columns, scores);
  weighScores<Format>(step, columns, scores, probabilities, weights);
  for (size_t first = 0; first < step.padded; first += kStripColumns) {
    const StripProduct product{probabilities, kTileKeys * kLeftBytes<Format>,
                               step.tile + valuesAt<Format>(step.padded) + first * kTileKeys * kRightBytes<Format>,
                               divideUp(step.keys, Format::kDepth)};
    constexpr int kNarrowest = std::min<int>(kTileVectors, kColumnMultiple / kLanes);
    withConstant<kNarrowest, kTileVectors>(
        static_cast<int>(std::min(kStripColumns, step.padded - first) / kLanes),
        [&](auto vectors) { mixStrip<Format, decltype(vectors)::value>(step, product, weights, step.mixed + first); });
  }
}

template <class Format>
inline constexpr AttentionKernels kAttention = {.name = Format::kName,
                                                .queryBytes = kLeftBytes<Format>,
                                                .cacheBytes = kRightBytes<Format>,
                                                .scoresInBits = kScoresInBits<Format>,
                                                .codeQuery = codeQuery<Format>,
                                                .codeToken = codeToken<Format>,
                                                .attendTile = attendTile<Format>,
                                                .finishRow = finishAttention<Format>};
