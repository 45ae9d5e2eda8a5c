// Decodes lattices. decode_vectors-inl.h says what a sink is.

DQ_KERNEL void expand(float* values, size_t count, float rate, float gain, float limit) {
  for (size_t index = 0; index < count; index += kLanes) {
    const Floats y = loadFloats(values + index);
    const Floats size = asFloats(min32(magnitudeBits(y), asInts(splat(limit))));
    store(values + index, flipSigns(mul(expMinusOne(mul(size, splat(rate))), splat(gain)), asInts(y)));
  }
}

// Writes four times the codes of 64 channels, as a line for each quad. Returns their group.
DQ_KERNEL const LatticeGroup& unpackLattice(const VectorView& view, size_t panel, size_t first, uint8_t* lines) {
  const LatticePlanes planes = view.lattices;
  const LatticeGroup& group = view.groups[narrow32(first) / planes.groupSize];
  const uint8_t* packed = view.codes + panel * planes.panelBytes + group.offset +
                          narrow32(first) % planes.groupSize / kBlockChannels * group.bits * kLineBytes;
  withConstant<1, kMaxLatticeBits>(static_cast<int>(group.bits), [&](auto bits) {
    constexpr int kBits = decltype(bits)::value;
    for (size_t block = 0; block < 2; ++block, packed += kBits * kLineBytes, lines += kBlockQuads * kLineBytes) {
      unroll<4 * kBits>([&](auto line) { prefetch(packed + kPrefetchDistance + line * kCacheLine); });
      for (size_t rows = 0; rows < kLineBytes; rows += kVectorBytes) {
        Ints quads[kBlockQuads];
        unroll<kBlockQuads>([&](auto quad) { quads[quad] = codesAt<kBits, decltype(quad)::value, 2>(packed + rows); });
        unroll<kBlockQuads>([&](auto quad) { store(lines + quad * kLineBytes + rows, quads[quad]); });
      }
    }
  });
  return group;
}

// The basis is a dot product for each four of its columns, and the compander a table of bytes.
template <int Length, class Sink>
DQ_INLINE void decodeLatticeBlock(const LatticeGroup& group, const uint8_t* codes, size_t firstQuad, Sink& sink) {
  constexpr int kQuads = Length / 4;
  Ints table[4];
  unroll<4>([&](auto part) { table[part] = loadTable(group.levels + 16 * part); });
  const int shift = static_cast<int>(group.shift);
  for (size_t quad = 0; quad < kWidthMultiple / 4; ++quad) {
    const uint8_t* lines = codes + quad / kQuads * kQuads * kLineBytes;
    const size_t output = quad % kQuads * 4;
    const auto* basis = reinterpret_cast<const uint8_t*>(group.basis) + output * Length;
    forEachPanelVector([&](size_t vector) {
      Ints sums[4];
      unroll<4>([&](auto index) { sums[index] = splat32(group.starts[output + index]); });
      for (size_t input = 0; input < kQuads; ++input) {
        const Ints own = loadInts(lines + input * kLineBytes + vector * kVectorBytes);
        unroll<4>([&](auto index) {
          sums[index] = dot(sums[index], own, broadcast<int32_t>(basis + index * Length + 4 * input));
        });
      }
      // Cells -1, -2, ... mirror cells 0, 1, ..., so flipping the bits takes the magnitude, and then gives the sign
      // back.
      const Ints halfCells = narrowQuads(sums, shift);
      const Ints negative = signMask8(halfCells);
      const Ints size = lookup<4>(table, bitAnd(shiftRight<1>(bitXor(halfCells, negative)), splat8(63)));
      sink(firstQuad + quad, vector, add8(sub8(bitXor(size, negative), negative), splat8(kLargestSummedLevel)));
    });
  }
}

template <class Body>
DQ_INLINE void withLatticeLength(const VectorView& view, const Body& body) {
  withConstant<3, 5>(std::countr_zero(view.lattices.length),
                     [&](auto power) { body(Constant<1 << decltype(power)::value>{}); });
}

template <class Sink>
DQ_INLINE void decodeLatticeLevels(const VectorView& view, size_t panel, size_t first, size_t channels, Sink& sink) {
  for (size_t channel = 0; channel < channels; channel += kWidthMultiple) {
    alignas(64) uint8_t codes[kWidthMultiple * kPanelRows];
    const LatticeGroup& group = unpackLattice(view, panel, first + channel, codes);
    withLatticeLength(
        view, [&](auto length) { decodeLatticeBlock<decltype(length)::value>(group, codes, channel / 4, sink); });
  }
}

template <class Sink>
DQ_INLINE void decodeLatticeFloats(const VectorView& view, size_t panel, size_t first, Sink& sink) {
  const size_t length = view.lattices.length;
  alignas(64) uint8_t codes[kWidthMultiple * kPanelRows];
  const LatticeGroup& group = unpackLattice(view, panel, first, codes);
  const float* basis = view.floats + static_cast<size_t>(&group - view.groups) * length * length;
  const Floats centre = splat(0.5f - 0.5f * static_cast<float>(1 << group.bits));
  for (size_t start = 0; start < kWidthMultiple; start += length) {
    alignas(64) float centred[kMaxLatticeLength * kPanelRows];
    for (size_t quad = 0; quad < length / 4; ++quad) {
      for (size_t row = 0; row < kPanelRows; row += kLanes) {
        const Ints bytes = loadInts(codes + (start / 4 + quad) * kLineBytes + 4 * row);
        unroll<4>([&](auto byte) {
          store(centred + (4 * quad + byte) * kPanelRows + row,
                mulAdd(toFloats(byteToTop<decltype(byte)::value>(bytes)), splat(kTopByteScale / 4), centre));
        });
      }
    }
    alignas(64) float points[kMaxLatticeLength * kPanelRows];
    multiplyBlock(
        {length, kPanelRows, length, basis, length, 1, DType::F32, centred, kPanelRows, points, kPanelRows, false});
    expand(points, length * kPanelRows, group.rate, group.gain, 1);
    for (size_t channel = 0; channel < length; ++channel) {
      forEachPanelVector([&](size_t vector) {
        sink(start + channel, vector, loadFloats(points + channel * kPanelRows + vector * kLanes));
      });
    }
  }
}
