// GEMM on float tokens, against packed weights or a float matrix.

// Writes one chunk of weights as floats, [channel][64].
DQ_KERNEL void expandLevels(const WeightView& weights, size_t panel, size_t firstChannel, const uint8_t* levels,
                            float* lines) {
  for (size_t channel = 0; channel < kChunkLines; channel += kGroupMultiple) {
    const size_t group = weights.groupAt(panel, firstChannel + channel);
    for (size_t row = 0; row < kPanelRows; row += kLanes) {
      const Floats scales = loadScales(weights, group + row);
      const Floats zeros = toFloats(sub32(splat32(0), loadZeros(weights, group + row)));
      for (size_t quad = channel / 4; quad < channel / 4 + kStepLines; ++quad) {
        const Ints bytes = loadInts(levels + quad * kLineBytes + 4 * row);
        unroll<4>([&](auto byte) {
          const Floats level = mulAdd(toFloats(byteToTop<decltype(byte)::value>(bytes)), splat(kTopByteScale), zeros);
          store(lines + (4 * quad + byte) * kPanelRows + row, mul(level, scales));
        });
      }
    }
  }
}

DQ_KERNEL void copyDense(const DenseView dense, size_t panel, size_t firstChannel, float* lines) {
  const size_t rows = std::min(kPanelRows, dense.rows - panel * kPanelRows);
  const size_t channels = std::min(kChunkLines, dense.channels - firstChannel);
  const size_t corner = panel * kPanelRows * dense.rowStride + firstChannel * dense.channelStride;
  if (rows < kPanelRows || channels < kChunkLines) std::fill_n(lines, kChunkLines * kPanelRows, 0.0f);
  if (dense.rowStride == 1 && rows == kPanelRows) {
    for (size_t channel = 0; channel < channels; ++channel) {
      for (size_t row = 0; row < rows; row += kLanes) {
        store(lines + channel * kPanelRows + row,
              loadAsFloats(dense.dtype, dense.data, corner + channel * dense.channelStride + row));
      }
    }
    return;
  }
  for (size_t row = 0; row < rows; ++row) {
    for (size_t channel = 0; channel < channels; ++channel) {
      lines[channel * kPanelRows + row] =
          floatAt(dense.dtype, dense.data, corner + row * dense.rowStride + channel * dense.channelStride);
    }
  }
}

// fill(channel, lines) writes a chunk of weights and returns what to prefetch meanwhile.
template <class Fill>
void floatGemmWith(const Product& product, size_t panel, size_t first, size_t count, const Fill& fill) {
  alignas(64) float sums[kMaxTaskTokens * kPanelRows];
  alignas(64) float lines[kChunkLines * kPanelRows];
  const auto finish = [&](size_t start, size_t tokens) {
    for (size_t token = start; token < start + tokens; ++token) {
      const float scale = product.tokens.termsOf(first + token)->scale;
      for (size_t row = 0; row < kPanelRows; ++row) sums[token * kPanelRows + row] *= scale;
    }
    finishPanel(product.epilogue, sums + start * kPanelRows, panel, first + start, tokens);
  };

  std::fill_n(sums, count * kPanelRows, 0.0f);
  for (size_t channel = 0; channel < product.encoding->width; channel += kChunkLines) {
    const Lookahead lookahead = fill(channel, lines);
    addChunk<FloatDot>({product, panel, first, count}, channel / kChunkLines, reinterpret_cast<const uint8_t*>(lines),
                       kChunkLines, sums, lookahead, finish);
  }
}

void floatGemm(const Product& product, size_t panel, size_t first, size_t count) {
  const WeightView& weights = *product.weights;
  floatGemmWith(product, panel, first, count, [&](size_t channel, float* lines) {
    alignas(64) uint8_t levels[kChunkLines * kPanelRows];
    const uint8_t* packed = packedAt(weights, panel, channel);
    unpackLevels(weights, packed, kChunkLines, 0, 0, levels);
    expandLevels(weights, panel, channel, levels, lines);
    return lookPast<FloatDot>(weights, packed, kChunkLines, count);
  });
}

void denseGemm(const Product& product, size_t panel, size_t first, size_t count) {
  floatGemmWith(product, panel, first, count, [&](size_t channel, float* lines) {
    copyDense(*product.dense, panel, channel, lines);
    return Lookahead{};
  });
}
