// The register tile that every GEMM shares: a few tokens times a few vectors of rows.
//
// A GEMM expands one chunk of a panel (16 KiB) into the first-level cache and runs all its tokens over it.
// One line of that chunk meets four bytes of a token, whether those are four int8 channels or one float.

inline constexpr size_t kChunkLines = kChunkBytes / 4;
// The inner loop takes four lines at a time, which is the smallest group of integer channels.
inline constexpr size_t kStepLines = kGroupMultiple / 4;

struct FloatDot {
  using Sum = Floats;
  using Lane = float;
  static constexpr size_t kLaneChannels = 1;
  static constexpr int kLines = 1;
  static constexpr int kTokens = kFloatTileTokens;
  DQ_INLINE static Floats load(const void* from) { return loadFloats(from); }
  DQ_INLINE static Floats apply(Floats sum, const Floats (&w)[1], const Floats (&x)[1]) {
    return mulAdd(w[0], x[0], sum);
  }
};

struct IntOperands {
  using Sum = Ints;
  using Lane = int32_t;
  static constexpr size_t kLaneChannels = 4;
  DQ_INLINE static Ints load(const void* from) { return loadInts(from); }
};

struct PlainDot : IntOperands {
  static constexpr int kLines = 1;
  static constexpr int kTokens = kIntTileTokens;
  DQ_INLINE static Ints apply(Ints sum, const Ints (&w)[1], const Ints (&x)[1]) { return dot(sum, w[0], x[0]); }
};

struct WideDot : IntOperands {
  static constexpr int kLines = 1;
  static constexpr int kTokens = 4;
  DQ_INLINE static Ints apply(Ints sum, const Ints (&w)[1], const Ints (&x)[1]) { return wideDot(sum, w[0], x[0]); }
};

// On AVX2: so many lines add up in 16-bit lanes, which spares each a widening multiply. withRuns() picks it only for
// tokens whose peaks prove that no lane can overflow, so the sums are the same.
template <size_t Lines>
struct NarrowDot : PlainDot {};

template <class Op>
inline constexpr size_t kNarrowLines = 0;
template <size_t Lines>
inline constexpr size_t kNarrowLines<NarrowDot<Lines>> = Lines;

// Winograd's identity, exact in bytes while |w| + |x| <= 127:
//   w0 x0 + w1 x1 = (w0 + 128 + x1)(w1 + x0) - (w0 + 128) w1 - (x1 + 128) x0
// The last two terms are one constant per row and one per token.
//
// It trades a multiply for two additions. With four vector pipes, two of which multiply, pairing every line
// would leave the multipliers idle a third of the time, so the last two lines of each block go unpaired:
// 5.5 issue slots a block, against 6 with all lines paired and 8 with none.
struct PairedDot : IntOperands {
  static constexpr int kLines = 2;
  // 16 sums, 12 weight vectors, 2 broadcasts and 2 temporaries.
  static constexpr int kTokens = 4;
  DQ_INLINE static Ints apply(Ints sum, const Ints (&w)[2], const Ints (&x)[2]) {
    return dot(sum, add8(w[0], x[1]), add8(w[1], x[0]));
  }
};

inline constexpr int kPairOffset = 128;

// Adds the rows' own term in PairedDot, over whole blocks of lines.
DQ_INLINE Ints addRowPairs(Ints sum, const uint8_t* lines, size_t lineCount) {
  for (size_t line = 0; line < lineCount; line += kBlockQuads, lines += kBlockQuads * kLineBytes) {
    unroll<kPairedQuads / 2>([&](auto pair) {
      sum = dot(sum, loadInts(lines + 2 * pair * kLineBytes), loadInts(lines + (2 * pair + 1) * kLineBytes));
    });
  }
  return sum;
}

template <class Op>
inline constexpr bool kIsPaired = std::is_same_v<Op, PairedDot>;

template <class Op>
inline constexpr size_t kLinesPerStep = kIsPaired<Op> ? kBlockQuads : std::max(kStepLines, kNarrowLines<Op>);

// Expands a chunk of weights with the offsets that this kind of dot needs.
template <class Op>
inline void unpackFor(const Product& product, size_t panel, size_t first, size_t channels, uint8_t* lines) {
  unpackChunk(*product.weights, panel, first, channels, kIsPaired<Op> ? kPairOffset : product.weightOffset,
              kIsPaired<Op> ? 0 : product.weightOffset, lines);
}

// Calls body(dot) with the product's kind of dot, compiling only the kinds that this instruction set uses.
template <bool MayPair = true, class Body>
inline void withIntDot(Dot kind, const Body& body) {
  if constexpr (kDotInstruction == DotInstruction::UnsignedBySignedSaturating) {
    if (kind == Dot::Wide) return body(WideDot{});
  }
#ifdef DQ_PAIRING
  if constexpr (MayPair) {
    if (kind == Dot::Paired) return body(PairedDot{});
  }
#endif
  body(PlainDot{});
}

// Fetches the codes of the chunk after next a little at each step, so memory and arithmetic overlap. A short step
// fetches the same cache line again, which costs less than a branch that is taken now and then.
struct Lookahead {
  const uint8_t* next = nullptr;
  size_t bytesPerStep = 0;

  DQ_INLINE void step(size_t steps = 1) {
    const uint8_t* stop = next + steps * bytesPerStep;
    do prefetch(next);
    while ((next += kCacheLine) < stop);
    next = stop;
  }
};

// `packed` is the present chunk, which `tokens` tokens are about to run over, with a step every `stepLines` lines.
template <class Op>
inline Lookahead lookPast(const WeightView& weights, const uint8_t* packed, size_t wholeChannels, size_t tokens,
                          size_t stepLines = kLinesPerStep<Op>) {
  // Decoders fetch their own indices, and fetching from no address would walk the page tables each time.
  if (weights.vectors != nullptr) return {weights.vectors->codes, 0};
  // A row's last chunk may be short. It keeps the distance and the pace of a whole one, so that it leaves no gap.
  const size_t bytes = wholeChannels / kBlockChannels * weights.blockBytes();
  const size_t steps = divideUp(tokens, Op::kTokens) * (kPanelVectors / kTileVectors) * (kChunkLines / stepLines);
  return {packed + 2 * bytes, divideUp(bytes, steps)};
}

template <class Op, int Tokens>
struct Tile {
  using Sum = typename Op::Sum;
  Sum sums[Tokens][kTileVectors];

  // Calls body(sum, token, row) for each sum; `row` counts from the tile's first.
  template <class Body>
  DQ_INLINE void forEach(const Body& body) {
    unroll<Tokens>([&](auto token) {
      unroll<kTileVectors>([&](auto vector) { body(sums[token][vector], size_t{token}, size_t{vector * kLanes}); });
    });
  }

  // Takes kLinesPerStep<Op> lines.
  DQ_INLINE void step(const uint8_t* lines, const uint8_t* tokens) {
    if constexpr (kIsPaired<Op>) {
      static_assert(kPairedQuads == 6 && kBlockQuads == 8);
      multiplyMixed(lines, tokens, 0, 6);
      multiplyMixed(lines, tokens, 2, 7);
      multiply<PairedDot>(lines, tokens, 4);
    } else if constexpr (kNarrowLines<Op> > 0) {
      addRun(lines, tokens);
    } else {
      // Written out, because GCC 12 leaves a lambda here out of line, and then the sums go through memory.
      static_assert(kStepLines == 4);
      multiply<Op>(lines, tokens, 0);
      multiply<Op>(lines, tokens, 1);
      multiply<Op>(lines, tokens, 2);
      multiply<Op>(lines, tokens, 3);
    }
  }

  DQ_INLINE void accumulate(const uint8_t* lines, const uint8_t* tokens, size_t lineCount, Lookahead& lookahead) {
    constexpr size_t kStep = kLinesPerStep<Op>;
    for (const uint8_t* end = tokens + 4 * lineCount; tokens < end; tokens += 4 * kStep, lines += kStep * kLineBytes) {
      lookahead.step(std::max<size_t>(1, kNarrowLines<Op> / kStepLines));
      step(lines, tokens);
    }
  }

 private:
  DQ_INLINE void addRun([[maybe_unused]] const uint8_t* lines, [[maybe_unused]] const uint8_t* tokens) {
#ifdef DQ_NARROW_SUMS
    Ints halves[Tokens][kTileVectors];
    unroll<kNarrowLines<Op>>([&](auto line) {
      Ints w[kTileVectors];
      unroll<kTileVectors>(
          [&](auto vector) { w[vector] = loadInts(lines + line * kLineBytes + vector * kVectorBytes); });
      unroll<Tokens>([&](auto token) {
        const Ints x = broadcast<int32_t>(tokens + token * kChunkBytes + line * 4);
        unroll<kTileVectors>([&](auto vector) {
          const Ints products = pairProducts(w[vector], x);
          halves[token][vector] = line == 0 ? products : add16(halves[token][vector], products);
        });
      });
    });
    // The registers hold the narrow sums, so the wide ones stay in memory.
    auto* wide = opaque(sums);
    unroll<Tokens>([&](auto token) {
      unroll<kTileVectors>(
          [&](auto vector) { wide[token][vector] = addHalves(wide[token][vector], halves[token][vector]); });
    });
#endif
  }

  // A pair of lines and a single one by turns, so that the scheduler always has both kinds in view.
  DQ_INLINE void multiplyMixed([[maybe_unused]] const uint8_t* lines, [[maybe_unused]] const uint8_t* tokens,
                               [[maybe_unused]] size_t pair, [[maybe_unused]] size_t single) {
#ifdef DQ_PAIRING
    Ints paired[kTileVectors][2];
    Ints plain[kTileVectors];
    unroll<kTileVectors>([&](auto vector) {
      const auto lineAt = [&](size_t line) { return loadInts(lines + line * kLineBytes + vector * kVectorBytes); };
      paired[vector][0] = lineAt(pair);
      paired[vector][1] = lineAt(pair + 1);
      plain[vector] = lineAt(single);
    });
    unroll<Tokens>([&](auto token) {
      const uint8_t* own = tokens + token * kChunkBytes + 4 * pair;
      const Ints x[] = {broadcast<int32_t>(own), broadcast<int32_t>(own + 4)};
      // Another token's sums, so that neither multiply waits for the other.
      constexpr int kOther = (decltype(token)::value + Tokens / 2) % Tokens;
      unroll<kTileVectors>([&](auto vector) {
        sums[token][vector] = PairedDot::apply(sums[token][vector], paired[vector], x);
        sums[kOther][vector] =
            dotWithFour(sums[kOther][vector], plain[vector], tokens + kOther * kChunkBytes + 4 * single);
      });
    });
#endif
  }

  template <class Step>
  DQ_INLINE void multiply(const uint8_t* lines, const uint8_t* tokens, size_t firstLine) {
    Sum w[kTileVectors][Step::kLines];
    unroll<kTileVectors>([&](auto vector) {
      unroll<Step::kLines>([&](auto line) {
        w[vector][line] = Op::load(lines + (firstLine + line) * kLineBytes + vector * kVectorBytes);
      });
    });
    unroll<Tokens>([&](auto token) {
      Sum x[Step::kLines];
      unroll<Step::kLines>([&](auto line) {
        x[line] = broadcast<typename Op::Lane>(tokens + token * kChunkBytes + (firstLine + line) * 4);
      });
      unroll<kTileVectors>([&](auto vector) { sums[token][vector] = Step::apply(sums[token][vector], w[vector], x); });
    });
  }
};

// This chunk included.
template <class Op>
DQ_INLINE size_t chunksFrom(const Task& task, size_t chunk) {
  return divideUp(task.product.encoding->width, kChunkLines * Op::kLaneChannels) - chunk;
}

// Whether withRuns() has more than one form to pick from.
template <class Op>
#ifdef DQ_NARROW_SUMS
inline constexpr bool kHasRuns = std::is_same_v<Op, PlainDot>;
#else
inline constexpr bool kHasRuns = false;
#endif

// Calls body(dot) with the fastest form of Op that is exact for a tile's tokens, in runs of up to `Longest` lines.
// Sums that end after one step anyway are faster left plain.
template <class Op, int Tokens, size_t Longest, class Body>
inline void withRuns([[maybe_unused]] const Task& task, [[maybe_unused]] size_t chunk, [[maybe_unused]] size_t token,
                     const Body& body) {
  if constexpr (kHasRuns<Op> && Tokens == Op::kTokens && Longest > kStepLines) {
    const int16_t* peaks = task.product.tokens.peaks + chunk * task.product.tokens.count + task.first + token;
    const size_t reach = static_cast<size_t>(*std::max_element(peaks, peaks + Tokens) * task.product.largestWeight);
    if (reach * (Longest / kStepLines) <= INT16_MAX) return body(NarrowDot<Longest>{});
    if (reach <= INT16_MAX) return body(NarrowDot<kStepLines>{});
  }
  body(Op{});
}
