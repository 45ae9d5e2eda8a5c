// From packed codes to byte levels. layout.h describes the planes.

// The codes of one quad, moved up by `Shift`. `rows` points into the block's first line, at the vector's first row.
template <int Bits, int Quad, int Shift = 0>
DQ_INLINE Ints codesAt(const uint8_t* rows) {
  Ints codes = splat32(0);
  unroll<4>([&](auto plane) {
    constexpr int kWidth = 1 << decltype(plane)::value;
    if constexpr ((Bits & kWidth) != 0) {
      constexpr PlaneField kField = planeField(Bits, kWidth, Quad);
      constexpr int kDown = kField.byteShift - kField.codeShift - Shift;
      Ints bits = loadInts(rows + kField.line * kLineBytes);
      if constexpr (kDown > 0) bits = shiftRight<kDown>(bits);
      if constexpr (kDown < 0) bits = shiftLeft<-kDown>(bits);
      codes = bitOr(codes, bitAnd(bits, splat8(((1 << kWidth) - 1) << (kField.codeShift + Shift))));
    }
  });
  return codes;
}

template <int Bits>
class Decoder {
 public:
  // Every level comes out with `offset` added.
  DQ_INLINE Decoder(const WeightView& weights, int offset) {
    unroll<kParts>([&](auto part) {
      table_[part] = kHasTable ? add8(loadTable(weights.levels.data() + 16 * part), splat8(offset))
                               : splat8(offset - (1 << (Bits - 1)));
    });
  }

  template <int Quad>
  DQ_INLINE Ints levels(const uint8_t* rows, Constant<Quad>) const {
    const Ints codes = codesAt<Bits, Quad>(rows);
    if constexpr (kHasTable) {
      return lookup<kParts>(table_, codes);
    } else {
      return add8(codes, table_[0]);
    }
  }

 private:
  static constexpr bool kHasTable = Bits <= kMaxTableBits;
  static constexpr int kParts = kHasTable && Bits > 4 ? 1 << (Bits - 4) : 1;

  Ints table_[kParts];
};

// byteToTop() leaves levels this much too large.
inline constexpr float kTopByteScale = 0x1p-24f;

// Expands `channels` channels of a panel to one line of bytes per quad. The second quad of each pair gets
// `secondOffset`, and all others `offset`.
template <int Bits>
DQ_KERNEL void unpackLevelsOf(const WeightView& weights, const uint8_t* packed, size_t channels, int offset,
                              int secondOffset, uint8_t* lines) {
  const Decoder<Bits> decoders[] = {{weights, offset}, {weights, secondOffset}};
  for (size_t block = 0; block < channels / kBlockChannels; ++block) {
    for (size_t rows = 0; rows < kLineBytes; rows += kVectorBytes) {
      // All loads come before the stores, which the compiler must assume could alias them.
      Ints quads[kBlockQuads];
      unroll<kBlockQuads>(
          [&](auto quad) { quads[quad] = decoders[quad < kPairedQuads ? quad % 2 : 0].levels(packed + rows, quad); });
      unroll<kBlockQuads>([&](auto quad) { store(lines + quad * kLineBytes + rows, quads[quad]); });
    }
    packed += Bits * kLineBytes;
    lines += kBlockQuads * kLineBytes;
  }
}

inline const uint8_t* packedAt(const WeightView& weights, size_t panel, size_t channel) {
  return weights.codes + panel * weights.panelBytes() + channel / kBlockChannels * weights.blockBytes();
}

// The scalar versions are in formats/block_floats.h.
DQ_INLINE Floats loadBlockScales(DType dtype, const uint8_t* codes) {
  if (dtype == DType::E8M0)
    return asFloats(max32(bitAnd(shiftLeft<23>(loadI8(codes)), splat32(INT32_MAX)), splat32(1 << 22)));
  // Read as a normal number, a subnormal code gives 2^-7 plus half its value. The smaller of the two readings is right.
  const Floats normal = asFloats(add32(shiftLeft<20>(loadI8(codes)), splat32(120 << 23)));
  return asFloats(min32(asInts(normal), asInts(sub(add(normal, normal), splat(kLeastNormalE4m3)))));
}

DQ_INLINE Floats loadCompact(const WeightView& weights, const void* multiples, const float* units, size_t term) {
  return mul(toFloats(loadI8(static_cast<const int8_t*>(multiples) + term)), loadFloats(units + weights.unitOf(term)));
}

// `group` is from WeightView::groupAt(), and `row` counts within the panel.
DQ_INLINE Floats loadScales(const WeightView& weights, size_t panel, size_t group, size_t row) {
  const Floats scales =
      weights.scaleUnits != nullptr ? loadCompact(weights, weights.scales, weights.scaleUnits, group + row)
      : isFloat(weights.scaleType)
          ? loadAsFloats(weights.scaleType, weights.scales, group + row)
          : loadBlockScales(weights.scaleType, static_cast<const uint8_t*>(weights.scales) + group + row);
  return weights.rowScales == nullptr ? scales : mul(scales, loadFloats(weights.rowScales + panel * kPanelRows + row));
}

// Here `row` is WeightView::groupAt() plus a row of the panel.
DQ_INLINE Floats loadOffsets(const WeightView& weights, size_t row) {
  if (weights.offsetUnits != nullptr) return loadCompact(weights, weights.offsets, weights.offsetUnits, row);
  return weights.offsets == nullptr ? splat(0) : loadAsFloats(weights.scaleType, weights.offsets, row);
}
DQ_INLINE Ints loadZeros(const WeightView& weights, size_t row) {
  return weights.zeros == nullptr ? splat32(0) : loadI8(weights.zeros + row);
}
