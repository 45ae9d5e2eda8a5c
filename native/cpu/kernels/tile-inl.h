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

// Winograd's identity, exact in bytes while |w| + |x| <= 127:
//   w0 x0 + w1 x1 = (w0 + 128 + x1)(w1 + x0) - (w0 + 128) w1 - (x1 + 128) x0
// The last two terms are one constant per row and one per token. Even lines carry the 128.
struct PairedDot : IntOperands {
  static constexpr int kLines = 2;
  // 16 sums, 8 weight vectors, 2 broadcasts and temporaries.
  static constexpr int kTokens = 4;
  DQ_INLINE static Ints apply(Ints sum, const Ints (&w)[2], const Ints (&x)[2]) {
    return dot(sum, add8(w[0], x[1]), add8(w[1], x[0]));
  }
};

// Calls body(dot) with the product's kind of dot, compiling only the kinds that this instruction set uses.
template <bool MayPair, class Body>
inline void withIntDot(Dot kind, const Body& body) {
  if constexpr (kDotInstruction == DotInstruction::UnsignedBySignedSaturating) {
    if (kind == Dot::Wide) return body(WideDot{});
  }
  if constexpr (MayPair && kDotInstruction == DotInstruction::UnsignedBySigned) {
    if (kind == Dot::Paired) return body(PairedDot{});
  }
  body(PlainDot{});
}

// Fetches the next chunk's packed codes a few cache lines per step, so memory and arithmetic overlap.
struct Lookahead {
  const uint8_t* next = nullptr;
  const uint8_t* end = nullptr;
  size_t bytesPerStep = 0;

  DQ_INLINE void step() {
    for (const uint8_t* stop = std::min(next + bytesPerStep, end); next < stop; next += kCacheLine) prefetch(next);
  }
};

// `packed` is the present chunk, which `tokens` tokens are about to run over.
template <class Op>
inline Lookahead lookPast(const WeightView& weights, const uint8_t* packed, size_t channels, size_t tokens) {
  const size_t bytes = channels / kBlockChannels * weights.blockBytes();
  const size_t steps = divideUp(tokens, Op::kTokens) * (kPanelVectors / kTileVectors) * (kChunkLines / kStepLines);
  return {packed + bytes, packed + 2 * bytes, roundUp(divideUp(bytes, steps), kCacheLine)};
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

  DQ_INLINE void accumulate(const uint8_t* lines, const uint8_t* tokens, size_t lineCount, Lookahead& lookahead) {
    for (const uint8_t* end = tokens + 4 * lineCount; tokens < end;
         tokens += 4 * kStepLines, lines += kStepLines * kLineBytes) {
      lookahead.step();
      unroll<kStepLines / Op::kLines>(
          [&](auto part) { multiply(lines + part * Op::kLines * kLineBytes, tokens + part * Op::kLines * 4); });
    }
  }

 private:
  DQ_INLINE void multiply(const uint8_t* lines, const uint8_t* tokens) {
    Sum w[kTileVectors][Op::kLines];
    unroll<kTileVectors>([&](auto vector) {
      unroll<Op::kLines>(
          [&](auto line) { w[vector][line] = Op::load(lines + line * kLineBytes + vector * kVectorBytes); });
    });
    unroll<Tokens>([&](auto token) {
      Sum x[Op::kLines];
      unroll<Op::kLines>(
          [&](auto line) { x[line] = broadcast<typename Op::Lane>(tokens + token * kChunkBytes + line * 4); });
      unroll<kTileVectors>([&](auto vector) { sums[token][vector] = Op::apply(sums[token][vector], w[vector], x); });
    });
  }
};

// Calls body(Constant<tokens in the tile>, first token) over `count` tokens.
template <class Op, class Body>
inline void forEachTile(size_t count, const Body& body) {
  for (size_t token = 0; token < count; token += Op::kTokens) {
    withConstant<1, Op::kTokens>(static_cast<int>(std::min<size_t>(Op::kTokens, count - token)),
                                 [&](auto tokens) { body(tokens, token); });
  }
}

template <class Op, int Tokens>
DQ_KERNEL void addTile(const uint8_t* lines, const uint8_t* tokens, size_t lineCount, typename Op::Lane* sums,
                       Lookahead& shared) {
  Lookahead lookahead = shared;
  for (size_t first = 0; first < kPanelRows; first += kTileVectors * kLanes) {
    Tile<Op, Tokens> tile;
    tile.forEach([&](auto& sum, size_t token, size_t row) { sum = Op::load(sums + token * kPanelRows + first + row); });
    tile.accumulate(lines + 4 * first, tokens, lineCount, lookahead);
    tile.forEach([&](auto& sum, size_t token, size_t row) { store(sums + token * kPanelRows + first + row, sum); });
  }
  shared.next = lookahead.next;
}

// Adds one chunk's products to sums[count][64].
template <class Op>
inline void addChunk(const uint8_t* lines, const uint8_t* tokens, size_t lineCount, size_t count,
                     typename Op::Lane* sums, Lookahead lookahead) {
  forEachTile<Op>(count, [&](auto tileTokens, size_t token) {
    addTile<Op, decltype(tileTokens)::value>(lines, tokens + token * kChunkBytes, lineCount, sums + token * kPanelRows,
                                             lookahead);
  });
}
