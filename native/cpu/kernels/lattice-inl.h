// Decodes lattices. decode_vectors-inl.h says what a sink is.

// As OfflineKernels::expand, for results that are far from overflow. The vectors go term by term, since one's chain of
// dependent steps is too long for the CPU to overlap with the next one's.
template <int Count>
DQ_INLINE void expandVectors(Floats (&y)[Count], float rate, float gain, float limit) {
  // Adding this rounds to a whole number, which the sum's low bits then hold.
  const Floats rounder = splat(0x1.8p23f);
  const Floats doublings = splat(rate * 1.44269504f);
  // (2^r - 1) / r from -1/2 to 1/2.
  constexpr float kSeries[] = {0.000154614478f, 0.00133908668f, 0.00961805694f,
                               0.0555035695f,   0.240226507f,   0.693147182f};
  Floats rest[Count];
  Floats series[Count];
  Floats scale[Count];
  unroll<Count>([&](auto at) {
    const Floats size = asFloats(min32(magnitudeBits(y[at]), asInts(splat(limit))));
    const Floats whole = mulAdd(size, doublings, rounder);
    rest[at] = mulAdd(size, doublings, sub(rounder, whole));
    scale[at] = asFloats(add32(shiftLeft<23>(asInts(whole)), asInts(splat(gain))));
    series[at] = splat(kSeries[0]);
  });
  unroll<5 * Count>([&](auto step) {
    series[step % Count] = mulAdd(series[step % Count], rest[step % Count], splat(kSeries[1 + step / Count]));
  });
  unroll<Count>([&](auto at) {
    y[at] = flipSigns(mulAdd(series[at], mul(rest[at], scale[at]), sub(scale[at], splat(gain))), asInts(y[at]));
  });
}

DQ_KERNEL void expand(float* values, size_t count, float rate, float gain, float limit) {
  for (size_t index = 0; index < count; index += kLanes) {
    Floats y[] = {loadFloats(values + index)};
    expandVectors(y, rate, gain, limit);
    store(values + index, y[0]);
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

// A table of bytes.
class Compander {
 public:
  DQ_INLINE explicit Compander(const LatticeGroup& group) {
    unroll<4>([&](auto part) { table_[part] = loadTable(group.levels + 16 * part); });
  }

  // Cells -1, -2, ... mirror cells 0, 1, ..., so flipping the bits takes the magnitude, and then gives the sign back.
  DQ_INLINE Ints raisedLevels(Ints halfCells) const {
    const Ints negative = signMask8(halfCells);
    const Ints size = lookup<4>(table_, bitAnd(shiftRight<1>(bitXor(halfCells, negative)), splat8(63)));
    return add8(sub8(bitXor(size, negative), negative), splat8(kLargestSummedLevel));
  }

 private:
  Ints table_[4];
};

#ifdef DQ_BYTE_PERMUTES
// All 128 cells in two registers, which one instruction reads.
class PermutingCompander {
 public:
  DQ_INLINE explicit PermutingCompander(const LatticeGroup& group) {
    uint8_t halfCells[2 * kVectorBytes];
    for (size_t cell = 0; cell < sizeof halfCells; ++cell) halfCells[cell] = static_cast<uint8_t>(2 * cell);
    const Compander compander(group);
    unroll<2>([&](auto part) { table_[part] = compander.raisedLevels(loadInts(halfCells + part * kVectorBytes)); });
  }

  DQ_INLINE Ints raisedLevels(Ints halfCells) const {
    return permuteBytes(table_[0], table_[1], shiftRight<1>(halfCells));
  }

 private:
  Ints table_[2];
};
#endif

#ifdef DQ_NARROW_SUMS
// Where the sums fit 16 bits, each half of a lane works on an output of its own.
template <int Length, class Sink>
DQ_INLINE void decodeNarrowLatticeBlock(const LatticeGroup& group, const uint8_t* codes, size_t firstQuad, Sink& sink) {
  constexpr int kPairs = Length / 2;
  const Compander compander(group);
  const int shift = static_cast<int>(group.shift);
  Ints starts[kPairs];
  Ints basis[kPairs][kPairs];
  for (size_t output = 0; output < Length; output += 2) {
    starts[output / 2] = splat32(group.starts[output + 1] * 0x10000 | (group.starts[output] & 0xffff));
    for (size_t input = 0; input < Length; input += 2) {
      uint8_t square[4];
      for (size_t row = 0; row < 2; ++row)
        std::memcpy(square + 2 * row, group.basis + (output + row) * Length + input, 2);
      basis[output / 2][input / 2] = broadcast<int32_t>(square);
    }
  }
  for (size_t vector = 0; vector < kPanelVectors; ++vector) {
    for (size_t first = 0; first < kWidthMultiple / 4; first += Length / 4) {
      Ints pairs[kPairs];
      unroll<kPairs>([&](auto pair) {
        pairs[pair] = repeatHalf<decltype(pair)::value % 2>(
            loadInts(codes + (first + pair / 2) * kLineBytes + vector * kVectorBytes));
      });
      const auto* factors = opaque(basis);
      for (size_t quad = 0; quad < Length / 4; ++quad) {
        Ints sums[] = {starts[2 * quad], starts[2 * quad + 1]};
        unroll<2 * kPairs>([&](auto step) {
          sums[step % 2] = add16(sums[step % 2], pairProducts(pairs[step / 2], factors[2 * quad + step % 2][step / 2]));
        });
        sink(firstQuad + first + quad, vector, compander.raisedLevels(narrowPairs(sums, shift)));
      }
    }
  }
}
#endif

// The basis is a dot product for each four of its columns.
template <int Length, class AnyCompander, class Sink>
DQ_INLINE void decodeLatticeBlock(const LatticeGroup& group, const uint8_t* codes, size_t firstQuad, Sink& sink) {
  constexpr int kQuads = Length / 4;
  const AnyCompander compander(group);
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
      sink(firstQuad + quad, vector, compander.raisedLevels(narrowQuads(sums, shift)));
    });
  }
}

template <class Body>
DQ_INLINE void withLatticeLength(const VectorView& view, const Body& body) {
  withConstant<3, 5>(std::countr_zero(view.lattices.length),
                     [&](auto power) { body(Constant<1 << decltype(power)::value>{}); });
}

template <class Sink>
DQ_INLINE void decodeLatticeLevels(const VectorsView& view, size_t panel, size_t first, size_t channels, Sink& sink) {
  for (size_t channel = 0; channel < channels; channel += kWidthMultiple) {
    alignas(64) uint8_t codes[kWidthMultiple * kPanelRows];
    const LatticeGroup& group = unpackLattice(view, panel, first + channel, codes);
    withLatticeLength(view, [&](auto length) {
      constexpr int kLength = decltype(length)::value;
#ifdef DQ_NARROW_SUMS
      if (kLength * 2 * ((1 << group.bits) - 1) * -INT8_MIN <= INT16_MAX)
        return decodeNarrowLatticeBlock<kLength>(group, codes, channel / 4, sink);
#endif
#ifdef DQ_BYTE_PERMUTES
      if (view.bytePermutes) return decodeLatticeBlock<kLength, PermutingCompander>(group, codes, channel / 4, sink);
#endif
      decodeLatticeBlock<kLength, Compander>(group, codes, channel / 4, sink);
    });
  }
}

template <class Sink>
DQ_INLINE void decodeLatticeFloats(const VectorView& view, size_t panel, size_t first, Sink& sink) {
  const size_t length = view.lattices.length;
  alignas(64) uint8_t codes[kWidthMultiple * kPanelRows];
  const LatticeGroup& group = unpackLattice(view, panel, first, codes);
  const float* basis = view.floats + static_cast<size_t>(&group - view.groups) * length * length;
  constexpr int kOutputs = kRegisters / 8;
  const float rate = group.rate;
  const float gain = group.gain;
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
    for (size_t output = 0; output < length; output += kOutputs) {
      for (size_t part = 0; part < kPanelVectors; part += kTileVectors) {
        Floats points[kOutputs][kTileVectors] = {};
        for (size_t input = 0; input < length; ++input) {
          unroll<kOutputs * kTileVectors>([&](auto index) {
            Floats& point = points[index / kTileVectors][index % kTileVectors];
            point = mulAdd(loadFloats(centred + input * kPanelRows + (part + index % kTileVectors) * kLanes),
                           splat(basis[(output + index / kTileVectors) * length + input]), point);
          });
        }
        unroll<kOutputs>([&](auto own) {
          expandVectors(points[own], rate, gain, 1);
          unroll<kTileVectors>([&](auto vector) { sink(start + output + own, part + vector, points[own][vector]); });
        });
      }
    }
  }
}
