// Runs a task's tokens over one chunk, for the GEMMs whose sums go on through the whole width.
//
// A sum starts in a register in the first chunk, and is scaled from one in the last. `Ends` says how:
//   start(token, row) gives a vector of sums, and scale(sums, token, row) the floats that they stand for.

struct Chunk {
  size_t index;
  const uint8_t* lines;
  size_t lineCount;
  Lookahead lookahead;
  bool startsSums;
};

// For the task's tokens from `begin` to `end`. All tiles are one call, since a tile takes only a few hundred cycles.
template <class Op, int Tokens, class Ends>
DQ_KERNEL void addTiles(const Task& task, Chunk& shared, const Ends& ends, size_t begin, size_t end) {
  Chunk chunk = shared;
  const size_t chunksLeft = chunksFrom<Op>(task, chunk.index);
  const uint8_t* tokens = task.product.tokens.chunk(chunk.index, task.first + begin);
  float* sums = task.sums + begin * kPanelRows;
  for (size_t first = begin; first < end;
       first += Tokens, tokens += Tokens * kChunkBytes, sums += Tokens * kPanelRows) {
    if (chunksLeft == 2) prefetchOutputs(task.product.epilogue, task.panel, task.first + first, Tokens);
    for (size_t top = 0; top < kPanelRows; top += kTileVectors * kLanes) {
      Tile<Op, Tokens> tile;
      if (chunk.startsSums) {
        tile.forEach([&](auto& sum, size_t token, size_t row) { sum = ends.start(first + token, top + row); });
      } else {
        tile.forEach(
            [&](auto& sum, size_t token, size_t row) { sum = Op::load(sums + token * kPanelRows + top + row); });
      }
      tile.accumulate(chunk.lines + 4 * top, tokens, chunk.lineCount, chunk.lookahead);
      if (chunksLeft == 1) {
        tile.forEach([&](auto& sum, size_t token, size_t row) {
          store(sums + token * kPanelRows + top + row, opaque(&ends)->scale(sum, first + token, top + row));
        });
      } else {
        tile.forEach([&](auto& sum, size_t token, size_t row) { store(sums + token * kPanelRows + top + row, sum); });
      }
    }
    // Tile by tile, so that the stores drain under the next one.
    if (chunksLeft == 1) finishPanel(task.product.epilogue, sums, task.panel, task.first + first, Tokens);
  }
  shared.lookahead = chunk.lookahead;
}

template <class Op, class Ends>
inline void addChunk(const Task& task, Chunk chunk, const Ends& ends) {
  const size_t whole = task.count / Op::kTokens * Op::kTokens;
  const size_t run = kHasRuns<Op> ? Op::kTokens : whole;
  for (size_t first = 0; first < whole; first += run) {
    withRuns<Op, Op::kTokens, kWidthMultiple / 4>(task, chunk.index, first, [&]<class Form>(Form) {
      addTiles<Form, Op::kTokens>(task, chunk, ends, first, first + run);
    });
  }
  if (whole == task.count) return;
  withConstant<1, Op::kTokens - 1>(static_cast<int>(task.count - whole), [&](auto tokens) {
    addTiles<Op, decltype(tokens)::value>(task, chunk, ends, whole, task.count);
  });
}
