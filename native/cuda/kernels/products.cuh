// What one warp does with one block: a panel times `Octets` octets of tokens, added to its sums.
#pragma once

#include <type_traits>

#include "cuda/kernels/mma.cuh"
#include "cuda/kernels/vectors.cuh"

namespace dq::cuda {

// Sum v of a tile belongs to the lane's row 2 * tile + v / 2, and to token 2t + v % 2 of its octet.
template <class Value, uint32_t Octets>
struct Sums {
  Vector<Value, 4> at[Octets][kPanelTiles];
};

template <Scheme S, uint32_t Octets>
using SumsOf = Sums<std::conditional_t<S.span == 0, int32_t, float>, Octets>;

// Calls body(octet) for each run of them that is not all padding. The branches are also there for the compiler, which
// would otherwise start every MMA before it scales any result, and run out of registers.
template <uint32_t Count, uint32_t Run = (Count < 4 ? Count : Count / 2), class Body>
DQ_DEVICE void forEachOctet(int32_t present, const Body& body) {
  constexpr uint32_t kRun = Run < Count ? Run : Count;
  unroll<Count / kRun>([&](uint32_t run) {
    if (run == 0 || present > static_cast<int32_t>(run * kRun))
      unroll<kRun>([&](uint32_t index) { body(run * kRun + index); });
  });
}

// A warp's tokens in one block.
struct Octets {
  const uint8_t* data;
  TokenBlock layout;
  // The lane whose values this one reads. Lanes that have no token share another's, to save memory traffic.
  uint32_t lane;
  int32_t present;  // how many of them hold tokens, or more

  template <class Value>
  DQ_DEVICE Value read(uint32_t octet, uint32_t offset) const {
    return load<Value>(data + octet * layout.bytes() + offset);
  }
  // A term of the lane's two tokens.
  template <class Element>
  DQ_DEVICE Vector<Element, 2> terms(uint32_t octet, uint32_t offset) const {
    return read<Vector<Element, 2>>(octet, offset + laneIndex() % 4 * 8);
  }
};

template <Scheme S, uint32_t Channels>
DQ_DEVICE auto loadIntTokens(const Octets& tokens, uint32_t octet, uint32_t span) {
  if constexpr (S.hasNibbleTokens()) {
    return tokens.read<Words<2>>(octet, tokens.lane * 8);
  } else {
    constexpr uint32_t kQuads = Channels / kStepChannels;
    return tokens.read<Words<kQuads>>(octet, tokens.layout.quadAt(tokens.lane, span * kQuads));
  }
}

template <Scheme S, uint32_t Count>
DQ_DEVICE void multiplyRows(const Decoding& decoding, const Panel& panel, const Octets& tokens,
                            SumsOf<S, Count>& sums) {
  const Levels levels = decodeLevels<S.codes>(panel, decoding);
  forEachOctet<Count>(S.codes == Codes::Any ? tokens.present : Count, [&](uint32_t octet) {
    const auto values = loadIntTokens<S, kBlockChannels>(tokens, octet, 0);
    unroll<kPanelTiles>(
        [&](uint32_t tile) { mmaInt<S.mma, kBlockChannels>(sums.at[octet][tile], levels.tiles[tile].at, values.at); });
  });
}

// An integer below 2^22 that is added to this float's bits adds to its value. A span's sum starts from it, so it
// needs no conversion. Tokens' scales have 22 bits, which makes their product with it exact.
inline constexpr float kIntegerBase = 0x1.8p23f;
inline constexpr int32_t kIntegerBaseBits = 0x4b400000;

// Adds offset * sum(token) for one span.
template <Scheme S, uint32_t Count>
DQ_DEVICE void addOffsets(const Decoding& decoding, const Panel& panel, const Octets& tokens, uint32_t span,
                          SumsOf<S, Count>& sums) {
  constexpr uint32_t kOnes[8] = {0x01010101u, 0x01010101u, 0x01010101u, 0x01010101u,
                                 0x01010101u, 0x01010101u, 0x01010101u, 0x01010101u};
  const Floats<8> offsets = loadScales<S.scales>(panel, decoding.scaleType, panel.layout.offsetsAt(span));
  unroll<Count>([&](uint32_t octet) {
    const auto scales = tokens.terms<float>(octet, tokens.layout.scalesAt(span));
    const auto zeros = tokens.terms<int32_t>(octet, tokens.layout.zerosAt(span));
    IntSums totals{};
    unroll<2>([&](uint32_t token) { totals[token] = zeros[token] * -static_cast<int32_t>(S.span); });
    mmaInt<S.mma, S.span>(totals, kOnes, loadIntTokens<S, S.span>(tokens, octet, span).at);
    unroll<16>([&](uint32_t index) {
      float& sum = sums.at[octet][index / 4][index % 4];
      sum = fmaf(static_cast<float>(totals[index % 2]) * scales[index % 2], offsets[index / 2], sum);
    });
  });
}

template <Scheme S, uint32_t Count>
DQ_DEVICE void multiplyGroups(const Decoding& decoding, const Panel& panel, const Octets& tokens,
                              SumsOf<S, Count>& sums) {
  constexpr bool kHasZeros = S.scales == Scales::Any;
  // The others fit in the registers without it, and are shorter by the copies that it brings.
  constexpr bool kNeedsBranch = S.mma == Mma::S8 && S.span == kBlockChannels;
  constexpr uint32_t kOnes[8] = {0x01010101u, 0x01010101u, 0x01010101u, 0x01010101u,
                                 0x01010101u, 0x01010101u, 0x01010101u, 0x01010101u};
  const Levels levels = decodeLevels<S.codes>(panel, decoding);
  unroll<S.spans()>([&](uint32_t span) {
    const auto weightsOf = [&](uint32_t tile) { return levels.tiles[tile].at + span * S.span / 8; };
    const Floats<8> weightScales = loadScales<S.scales>(panel, decoding.scaleType, panel.layout.scalesAt(span));
    // (w - wz) . (x - xz) = w . x - wz * sum(x - xz) - xz * sum(w), and the tensor cores give both sums.
    IntSums weightTotals[kPanelTiles] = {};
    Words<2> weightZeros{};
    if constexpr (kHasZeros) {
      weightZeros = loadZeros(panel, span);
      unroll<kPanelTiles>([&](uint32_t tile) { mmaInt<S.mma, S.span>(weightTotals[tile], weightsOf(tile), kOnes); });
    }
    forEachOctet<Count>(kNeedsBranch ? tokens.present : Count, [&](uint32_t octet) {
      const auto values = loadIntTokens<S, S.span>(tokens, octet, span);
      const auto scales = tokens.terms<float>(octet, tokens.layout.scalesAt(span));
      const Floats<2> bases{scales[0] * -kIntegerBase, scales[1] * -kIntegerBase};
      Vector<int32_t, 2> zeros{};
      IntSums totals{};
      if constexpr (kHasZeros) {
        zeros = tokens.terms<int32_t>(octet, tokens.layout.zerosAt(span));
        unroll<2>([&](uint32_t token) { totals[token] = zeros[token] * -static_cast<int32_t>(S.span); });
        mmaInt<S.mma, S.span>(totals, kOnes, values.at);
      }
      unroll<kPanelTiles>([&](uint32_t tile) {
        IntSums exact;
        unroll<4>([&](uint32_t v) {
          exact[v] = kIntegerBaseBits;
          if constexpr (kHasZeros) {
            exact[v] -=
                signedByteOf(weightZeros, 2 * tile + v / 2) * totals[v % 2] + zeros[v % 2] * weightTotals[tile][v & 2];
          }
        });
        mmaInt<S.mma, S.span>(exact, weightsOf(tile), values.at);
        unroll<4>([&](uint32_t v) {
          float& sum = sums.at[octet][tile][v];
          sum = fmaf(fmaf(__int_as_float(exact[v]), scales[v % 2], bases[v % 2]), weightScales[2 * tile + v / 2], sum);
        });
      });
    });
    if constexpr (largestBlock(S).hasOffsets) {
      if (panel.layout.hasOffsets) addOffsets<S, Count>(decoding, panel, tokens, span, sums);
    }
  });
}

// A block's operands where they go to the tensor cores as they lie. They are small enough to load a block ahead.
template <Scheme S, uint32_t Count>
class Fragments {
 public:
  DQ_DEVICE void load(const Panel& panel, const Octets& tokens) {
    unroll<kPanelTiles>([&](uint32_t tile) { weights_[tile] = panel.line(tile); });
    unroll<Count>([&](uint32_t octet) { tokens_[octet] = loadIntTokens<S, kBlockChannels>(tokens, octet, 0); });
    if constexpr (S.isFp4()) {
      using TokenScales = std::conditional_t<S.mma == Mma::Nvfp4, uint32_t, uint16_t>;
      // Even lanes hold the scales of each tile's upper row, and odd ones those of its lower.
      const uint32_t holder = laneIndex() / 4 * 2 + laneIndex() % 2;
      weightScales_ = cuda::load<WeightScales>(panel.data + panel.layout.scalesAt(0) + holder * sizeof(WeightScales));
      unroll<Count>([&](uint32_t octet) {
        tokenScales_[octet] =
            tokens.read<TokenScales>(octet, tokens.layout.scalesAt(0) + laneIndex() / 4 * sizeof(TokenScales));
      });
    }
  }

  DQ_DEVICE void multiply(SumsOf<S, Count>& sums) const {
    unroll<Count * kPanelTiles>([&](uint32_t index) {
      const uint32_t octet = index / kPanelTiles;
      const uint32_t tile = index % kPanelTiles;
      if constexpr (S.isFp4()) {
        const uint32_t own = S.mma == Mma::Nvfp4 ? weightScales_[tile] : weightScales_[tile / 2] >> tile % 2 * 16;
        mmaFp4<S.mma>(sums.at[octet][tile], weights_[tile].at, tokens_[octet].at, own, tokenScales_[octet]);
      } else {
        mmaInt<S.mma, kBlockChannels>(sums.at[octet][tile], weights_[tile].at, tokens_[octet].at);
      }
    });
  }

 private:
  using WeightScales = Words<S.isFp4() ? S.spans() : 1>;

  Words<4> weights_[kPanelTiles];
  Words<2> tokens_[Count];
  WeightScales weightScales_;
  uint32_t tokenScales_[Count];
};

DQ_DEVICE uint32_t subtractHalves(uint32_t a, uint32_t b) {
  uint32_t result;
  asm("sub.f16x2 %0, %1, %2;" : "=r"(result) : "r"(a), "r"(b));
  return result;
}

// A tile's A operand for one step: its levels less their zero points, exactly. A byte in the fraction of the f16 1024
// adds to its value, and one four bits higher in the fraction of 64 does too.
template <Codes Kind>
DQ_DEVICE Words<4> halvesOf(const uint32_t* codes, const Words<2>& zeros, uint32_t tile, uint32_t step) {
  Words<4> halves;
  unroll<2>([&](uint32_t half) {
    const int32_t zero = signedByteOf(zeros, 2 * tile + half);
    if constexpr (Kind == Codes::Halves4) {
      const uint32_t base = half == 0 ? 0x64006400u : 0x54005400u;
      const uint32_t origin = base + (static_cast<uint32_t>(zero + 8) * 0x10001u << 4 * half);
      unroll<2>([&](uint32_t pair) {
        halves[2 * pair + half] =
            subtractHalves(maskAndSet(codes[step] >> 8 * pair, 0x000f000fu << 4 * half, base), origin);
      });
    } else {
      const uint32_t origin = static_cast<uint32_t>(zero + 0x6480) * 0x10001u;
      const uint32_t bytes = codes[2 * step + half] ^ 0x80808080u;
      unroll<2>([&](uint32_t pair) {
        halves[2 * pair + half] = subtractHalves(permute(bytes, 0x64646464u, pair == 0 ? 0x4140 : 0x4342), origin);
      });
    }
  });
  return halves;
}

// With a high and a low part on either side, term 0 is high by high, and the others each have one low part.
struct Term {
  uint32_t weightPart;
  uint32_t tokenPart;
};

template <class Body>
DQ_DEVICE void forEachTerm(uint32_t weightParts, uint32_t tokenParts, const Body& body) {
#pragma unroll 1
  for (uint32_t term = 0; term < weightParts + tokenParts - 1; ++term) {
    body(term < tokenParts ? Term{0, term} : Term{1, 0});
  }
}

// Tensor cores truncate their sums, so each span starts from zero and is added in rounded f32.
template <Scheme S, uint32_t Count>
DQ_DEVICE void multiplyHalves(const Decoding& decoding, const Panel& panel, const Octets& tokens,
                              SumsOf<S, Count>& sums) {
  constexpr uint32_t kSpanSteps = S.span / kStepChannels;
  constexpr uint32_t kLoadSteps = tokenBlock(S, 1).quadsPerLoad();
  constexpr uint32_t kTilesAtOnce = Count == 1 ? 1 : 2;
  constexpr bool kDense = S.codes == Codes::Floats;
  constexpr uint32_t kOnes[4] = {0x3c003c00u, 0x3c003c00u, 0x3c003c00u, 0x3c003c00u};
  Levels levels;
  if constexpr (!kDense) levels = decodeLevels<S.codes == Codes::Any ? Codes::Any : Codes::Direct4>(panel, decoding);

  forEachTerm(kDense ? panel.layout.lines / kPartLines : 1, tokens.layout.parts, [&](Term term) {
    const auto loadStep = [&](uint32_t octet, uint32_t step) {
      return tokens.read<Words<2 * kLoadSteps>>(
          octet, term.tokenPart * tokens.layout.partBytes() + tokens.layout.quadAt(tokens.lane, step));
    };
    unroll<S.spans()>([&](uint32_t span) {
      const Floats<8> scales = loadScales<S.scales>(panel, decoding.scaleType, panel.layout.scalesAt(span));
      const Words<2> zeros = loadZeros(panel, span);
      unroll<kPanelTiles / kTilesAtOnce>([&](uint32_t run) {
        Words<4> weights[kTilesAtOnce][kSpanSteps];
        unroll<kTilesAtOnce * kSpanSteps>([&](uint32_t index) {
          const uint32_t tile = run * kTilesAtOnce + index / kSpanSteps;
          const uint32_t step = span * kSpanSteps + index % kSpanSteps;
          Words<4>& operand = weights[index / kSpanSteps][index % kSpanSteps];
          if constexpr (kDense) {
            operand = panel.line(term.weightPart * kPartLines + tile * kSteps + step);
          } else {
            operand = halvesOf<S.codes>(levels.tiles[tile].at, zeros, tile, step);
          }
        });
        forEachOctet<Count>(tokens.present, [&](uint32_t octet) {
          Quad partial[kTilesAtOnce] = {};
          unroll<kSpanSteps / kLoadSteps>([&](uint32_t piece) {
            const auto values = loadStep(octet, span * kSpanSteps + piece * kLoadSteps);
            unroll<kLoadSteps * kTilesAtOnce>([&](uint32_t index) {
              const uint32_t step = index / kTilesAtOnce;
              const uint32_t tile = index % kTilesAtOnce;
              mmaF16(partial[tile], weights[tile][piece * kLoadSteps + step].at, values.at + 2 * step);
            });
          });
          unroll<4 * kTilesAtOnce>([&](uint32_t index) {
            const uint32_t tile = run * kTilesAtOnce + index / 4;
            float& sum = sums.at[octet][tile][index % 4];
            sum = fmaf(partial[index / 4][index % 4], scales[2 * tile + index % 4 / 2], sum);
          });
        });
      });
      if (!largestBlock(S).hasOffsets || !panel.layout.hasOffsets) return;
      const Floats<8> offsets = loadScales<S.scales>(panel, decoding.scaleType, panel.layout.offsetsAt(span));
      unroll<Count>([&](uint32_t octet) {
        Quad totals{};
        unroll<kSpanSteps / kLoadSteps>([&](uint32_t piece) {
          const auto values = loadStep(octet, span * kSpanSteps + piece * kLoadSteps);
          unroll<kLoadSteps>([&](uint32_t step) { mmaF16(totals, kOnes, values.at + 2 * step); });
        });
        unroll<16>([&](uint32_t index) {
          float& sum = sums.at[octet][index / 4][index % 4];
          sum = fmaf(totals[index % 2], offsets[index / 2], sum);
        });
      });
    });
  });
}

// In the order of decodeVectorLevels.
template <Scheme S>
DQ_DEVICE auto loadVectorTokens(const Octets& tokens) {
  if constexpr (kHasMovedQuads<S>) {
    Words<kSteps> quads;
    unroll<kSteps>([&](uint32_t step) {
      const QuadPlace home = homeOfQuad(step);
      quads[step] = tokens.read<uint32_t>(0, tokens.layout.quadAt(tokens.lane / 4 * 4 + home.t, home.step));
    });
    return quads;
  } else {
    return loadIntTokens<S, kBlockChannels>(tokens, 0, 0);
  }
}

// One octet against weights in vectors. Float weights get a low part when the tokens have one.
template <Scheme S>
DQ_DEVICE void multiplyVectors(const VectorBlock& block, const Octets& tokens, SumsOf<S, 1>& sums) {
  if constexpr (S.mma == Mma::F16) {
    Quad partial[kPanelTiles] = {};
#pragma unroll 1
    for (uint32_t step = 0; step < kSteps; ++step) {
      const HalfParts weights = decodeHalves<S>(block, step);
      const auto multiply = [&](Term term) {
        const auto values = tokens.read<Words<2>>(
            0, term.tokenPart * tokens.layout.partBytes() + tokens.layout.quadAt(tokens.lane, step));
        unroll<kPanelTiles>(
            [&](uint32_t tile) { mmaF16(partial[tile], weights.tiles[term.weightPart][tile].at, values.at); });
      };
      if (tokens.layout.parts == 2) unroll<2>([&](uint32_t low) { multiply({low, 1 - low}); });
      multiply({0, 0});
    }
    unroll<16>([&](uint32_t index) { sums.at[0][index / 4][index % 4] += partial[index / 4][index % 4]; });
  } else {
    const Levels levels = decodeVectorLevels<S>(block);
    const auto values = loadVectorTokens<S>(tokens);
    unroll<kPanelTiles>(
        [&](uint32_t tile) { mmaInt<S.mma, kBlockChannels>(sums.at[0][tile], levels.tiles[tile].at, values.at); });
  }
}

template <Scheme S, uint32_t Count>
DQ_DEVICE void multiplyBlock(const Decoding& decoding, const Panel& panel, const Octets& tokens,
                             SumsOf<S, Count>& sums) {
  if constexpr (S.mma == Mma::F16) {
    multiplyHalves<S, Count>(decoding, panel, tokens, sums);
  } else if constexpr (S.needsNoDecoding()) {
    Fragments<S, Count> fragments;
    fragments.load(panel, tokens);
    fragments.multiply(sums);
  } else if constexpr (S.span == 0) {
    multiplyRows<S, Count>(decoding, panel, tokens, sums);
  } else {
    multiplyGroups<S, Count>(decoding, panel, tokens, sums);
  }
}

}  // namespace dq::cuda
