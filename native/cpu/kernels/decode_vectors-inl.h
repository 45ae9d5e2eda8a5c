// Weights that are coded in vectors, from indices to the lines that the GEMMs take.
//
// A decoder hands each vector of a panel's rows to a sink, which stores it for a GEMM or multiplies it on the spot:
//   sink(quad, vector, four raised bytes for each row)    with quantized tokens
//   sink(channel, vector, a float for each row)           with float tokens

template <class Sink>
DQ_INLINE void decodeLevelsTo(const VectorsView& view, size_t panel, size_t first, size_t channels, Sink&& sink) {
  if (view.kind == VectorKind::Rows) return decodeRowLevels(view, panel, first, channels, sink);
  if (view.kind == VectorKind::Columns) return decodeColumnLevels(view, panel, first, channels, sink);
  decodeLatticeLevels(view, panel, first, channels, sink);
}

// 64 channels.
template <class Sink>
DQ_INLINE void decodeFloatsTo(const VectorView& view, size_t panel, size_t first, Sink&& sink) {
  if (view.kind == VectorKind::Rows) return decodeRowFloats(view, panel, first, sink);
  if (view.kind == VectorKind::Columns) return decodeColumnFloats(view, panel, first, sink);
  decodeLatticeFloats(view, panel, first, sink);
}

DQ_KERNEL void decodeLevels(const VectorsView& view, size_t panel, size_t first, size_t channels, int offset,
                            int secondOffset, uint8_t* lines) {
  Ints offsets[kBlockQuads];
  for (int quad = 0; quad < kBlockQuads; ++quad)
    offsets[quad] = splat8((quad < kPairedQuads && quad % 2 == 1 ? secondOffset : offset) - kLargestSummedLevel);
  decodeLevelsTo(view, panel, first, channels, [&offsets, lines](size_t quad, size_t vector, Ints raised) {
    store(lines + quad * kLineBytes + vector * kVectorBytes, add8(raised, offsets[quad % kBlockQuads]));
  });
}

DQ_KERNEL void decodeFloats(const WeightView& weights, size_t panel, size_t first, float* lines) {
  Floats scales[kPanelVectors];
  unroll<kPanelVectors>(
      [&](auto vector) { scales[vector] = loadScales(weights, panel, panel * kPanelRows, vector * kLanes); });
  decodeFloatsTo(*weights.vectors, panel, first, [&scales, lines](size_t channel, size_t vector, Floats values) {
    store(lines + channel * kPanelRows + vector * kLanes, mul(values, scales[vector]));
  });
}

// A chunk of any weights, as CodebookKernels::decodeLevels writes it.
inline void unpackChunk(const WeightView& weights, size_t panel, size_t first, size_t channels, int offset,
                        int secondOffset, uint8_t* lines) {
  if (weights.vectors != nullptr)
    return decodeLevels(*weights.vectors, panel, first, channels, offset, secondOffset, lines);
  withConstant<2, 8>(weights.bits, [&](auto bits) {
    unpackLevelsOf<decltype(bits)::value>(weights, packedAt(weights, panel, first), channels, offset, secondOffset,
                                          lines);
  });
}
