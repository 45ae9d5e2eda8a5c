// Flash attention's step: a warp's 16 rows against one tile of keys in shared memory.
//
// Queries and then probabilities are the A operand, and the first product's sums already lie as the second needs them.
// Lane 4g + t has rows g and g + 8, which are its two halves, and keys 2t and 2t + 1 of each octet. As on the CPU, a
// value's scale goes into its probability, which is then scaled to fill its bits within the tile.
#pragma once

#include "cuda/attention_layout.h"
#include "cuda/kernels/activations.cuh"
#include "cuda/kernels/mma.cuh"

namespace dq::cuda {

inline constexpr uint32_t kKeyOctets = kKeyTile / kOctet;
inline constexpr uint32_t kChunkStride = kKeyTile * kChunkBytes;
// Above -Infinity, so that a difference from it is never NaN for want of a key.
inline constexpr float kLowestScore = -3e38f;

// In powers of two. Score v of an octet belongs to half v / 2.
using Scores = Quad[kKeyOctets];

template <bool Transposed>
DQ_DEVICE Words<4> loadMatrices(uint32_t offset) {
  Words<4> words;
  const uint32_t address = sharedAddress(offset);
  if constexpr (Transposed) {
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.trans.shared.b16 {%0,%1,%2,%3}, [%4];"
                 : DQ_FOUR("=r", words)
                 : "r"(address)
                 : "memory");
  } else {
    asm volatile("ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%0,%1,%2,%3}, [%4];"
                 : DQ_FOUR("=r", words)
                 : "r"(address)
                 : "memory");
  }
  return words;
}

// The running softmax of a warp's rows, over one piece of the values' channels.
template <KvFormat Format, uint32_t Width>
class RunningSoftmax {
 public:
  static constexpr HeadLayout kLayout{Format, Width, 1};
  static constexpr bool kIsInteger = Format == KvFormat::Bytes;
  using Products = std::conditional_t<kIsInteger, IntSums, Quad>[kKeyOctets];

  // One piece of a half's query.
  DQ_DEVICE void loadQuery(uint32_t half, const uint8_t* piece) {
    unroll<kLayout.pieceChunks()>([&](uint32_t chunk) {
      queries_[2 * chunk + half] = load<uint32_t>(piece + chunk * kChunkBytes + laneIndex() % 4 * 4);
    });
  }

  DQ_DEVICE void multiplyKeys(uint32_t piece, Products& products) const {
    const uint32_t own = piece + laneIndex() / 8 * kChunkStride + laneIndex() % 8 * kChunkBytes;
    unroll<kChunks / 4 * kKeyOctets>([&](uint32_t index) {
      const uint32_t chunk = index / kKeyOctets * 4;
      const uint32_t octet = index % kKeyOctets;
      const uint32_t at = own + chunk * kChunkStride + octet * kOctet * kChunkBytes;
      multiply<false>(products[octet], queries_ + 2 * chunk, 2 * kChunks, at);
    });
  }

  // `scales` are the tile's.
  static DQ_DEVICE void score(const Products& products, const float* scales, const Floats<2>& gains, Scores& scores) {
    unroll<kKeyOctets>([&](uint32_t octet) {
      const Floats<2> own = scalesOf(scales, octet);
      unroll<4>(
          [&](uint32_t v) { scores[octet][v] = static_cast<float>(products[octet][v]) * own[v % 2] * gains[v / 2]; });
    });
  }

  // Turns the scores into the second product's operand, and brings the sums to the new largest scores.
  DQ_DEVICE void weigh(Scores& scores, const float* scales) {
    Floats<2> tops{kLowestScore, kLowestScore};
    forEachScore(scores, [&](float score, uint32_t half) { tops[half] = fmaxf(tops[half], score); });
    unroll<2>([&](uint32_t half) { tops[half] = largestAcross(tops[half], 4); });
    Floats<2> totals{};
    Floats<2> peaks{};
    unroll<kKeyOctets>([&](uint32_t octet) {
      const Floats<2> own = scalesOf(scales + kKeyTile, octet);
      unroll<4>([&](uint32_t v) {
        const float power = approximateExp2(scores[octet][v] - tops[v / 2]);
        totals[v / 2] += power;
        scores[octet][v] = power * own[v % 2];
        peaks[v / 2] = fmaxf(peaks[v / 2], scores[octet][v]);
      });
    });
    Floats<2> decays;
    Floats<2> factors;
    unroll<2>([&](uint32_t half) {
      const float largest = fmaxf(largest_[half], tops[half]);
      const float weight = approximateExp2(tops[half] - largest);
      decays[half] = approximateExp2(largest_[half] - largest);
      largest_[half] = largest;
      totals_[half] = fmaf(totals[half], weight, totals_[half] * decays[half]);
      const float peak = largestAcross(peaks[half], 4);
      if constexpr (kIsInteger) {
        const float unit = fmaxf(peak, 0x1p-100f) * (1.0f / 255);
        factors[half] = approximateInverse(unit);
        weights_[half] = weight * unit;
      } else {
        const float unit = halfUnitOf(__float_as_uint(peak));
        factors[half] = inverseOf(unit) * kHalfRange;
        weights_[half] = weight * (unit / (kHalfRange * kHalfRange));
      }
    });
    // After the first few tiles, a new largest score is rare.
    if (__any_sync(kAllLanes, decays[0] != 1 || decays[1] != 1))
      unroll<4 * kOctets>([&](uint32_t index) { sums_[index / 4][index % 4] *= decays[index % 4 / 2]; });
    round(scores, factors);
  }

  // Tensor cores truncate their sums, so each tile starts from zero and is added in rounded f32. Runs past the first
  // `channels` are skipped. Those branches also keep the compiler from starting more MMAs than it has registers for.
  DQ_DEVICE void multiplyValues(uint32_t piece, uint32_t channels) {
    constexpr uint32_t kRunChunks = 4;
    constexpr uint32_t kHalfTile = kChunkStride / 2;
    const auto add = [&](uint32_t octet, const auto& partial) {
      unroll<4>([&](uint32_t v) {
        sums_[octet][v] = fmaf(static_cast<float>(partial[v]), weights_[v / 2], sums_[octet][v]);
      });
    };
    const auto multiplyChunk = [&](uint32_t chunk) {
      const uint32_t at = piece + chunk * kChunkStride + laneIndex() * kChunkBytes;
      if constexpr (kIsInteger) {
        // ldmatrix moves pairs of bytes, so a word has two channels of two keys. Permutes part the even from the odd.
        IntSums partial[2] = {};
        unroll<2>([&](uint32_t step) {
          const Words<4> pairs = loadMatrices<true>(at + step * kHalfTile);
          unroll<2>([&](uint32_t odd) {
            const uint32_t selector = odd == 0 ? 0x6420 : 0x7531;
            const uint32_t values[] = {permute(pairs[0], pairs[1], selector), permute(pairs[2], pairs[3], selector)};
            mmaU8ByS8(partial[odd], probabilities_ + 4 * step, values);
          });
        });
        unroll<2>([&](uint32_t odd) { add(2 * chunk + odd, partial[odd]); });
      } else {
        Quad partial{};
        unroll<2>(
            [&](uint32_t step) { multiply<true>(partial, probabilities_ + 8 * step, 16, at + step * kHalfTile); });
        add(chunk, partial);
      }
    };
    unroll<kChunks / kRunChunks>([&](uint32_t run) {
      if (run == 0 || channels > run * kRunChunks * Width / kChunks)
        unroll<kRunChunks>([&](uint32_t index) { multiplyChunk(run * kRunChunks + index); });
    });
  }

  // The whole warp calls it, and the four lanes of each row write its record, if it has one.
  DQ_DEVICE void writeRecord(uint32_t half, float* record) const {
    const uint32_t t = laneIndex() % 4;
    const float total = sumAcross(half == 0 ? totals_[0] : totals_[1], 4);
    if (record == nullptr) return;
    const auto sum = [&](uint32_t octet, uint32_t v) { return half == 0 ? sums_[octet][v] : sums_[octet][2 + v]; };
    unroll<kChunks>([&](uint32_t chunk) {
      if constexpr (kIsInteger) {
        const uint32_t even = 2 * chunk;
        store(record + 16 * chunk + 4 * t, Quad{sum(even, 0), sum(even + 1, 0), sum(even, 1), sum(even + 1, 1)});
      } else {
        store(record + 8 * chunk + 2 * t, Floats<2>{sum(chunk, 0), sum(chunk, 1)});
      }
    });
    if (t == 0) store(record + Width, Floats<2>{half == 0 ? largest_[0] : largest_[1], total});
  }

 private:
  static constexpr uint32_t kChunks = kLayout.partChunks();
  static constexpr uint32_t kOctets = Width / kOctet;

  static DQ_DEVICE Floats<2> scalesOf(const float* scales, uint32_t octet) {
    return load<Floats<2>>(scales + octet * kOctet + laneIndex() % 4 * 2);
  }

  template <class Body>
  static DQ_DEVICE void forEachScore(const Scores& scores, const Body& body) {
    unroll<4 * kKeyOctets>([&](uint32_t index) { body(scores[index / 4][index % 4], index % 4 / 2); });
  }

  // Two MMAs deep, with the four matrices at `at`. The left operand's low part is `toLow` words after its high one.
  template <bool Transposed, class Sums>
  static DQ_DEVICE void multiply(Sums& sums, const uint32_t* left, uint32_t toLow, uint32_t at) {
    const auto twoSteps = [&](const uint32_t* a, const Words<4>& b) {
      unroll<2>([&](uint32_t step) {
        if constexpr (kIsInteger) {
          mmaS8TwoSteps(sums, a + 4 * step, b.at + 2 * step);
        } else {
          mmaF16(sums, a + 4 * step, b.at + 2 * step);
        }
      });
    };
    const Words<4> right = loadMatrices<Transposed>(at);
    if constexpr (kLayout.parts() == 2) {
      twoSteps(left + toLow, right);
      twoSteps(left, loadMatrices<Transposed>(at + kChunks * kChunkStride));
    }
    twoSteps(left, right);
  }

  DQ_DEVICE void round(const Scores& scores, const Floats<2>& factors) {
    if constexpr (kIsInteger) {
      unroll<kKeyOctets>([&](uint32_t word) {
        const uint32_t half = word % 2;
        // Added to this float, a number is rounded into the lowest bits.
        const auto code = [&](uint32_t index) {
          return __float_as_int(fmaf(scores[word - half + index / 2][2 * half + index % 2], factors[half], 0x1p23f));
        };
        probabilities_[word] = packBytes(code(0), code(1), code(2), code(3));
      });
    } else {
      unroll<2 * kKeyOctets>([&](uint32_t word) {
        const float* pair = scores[word / 2].at + word % 2 * 2;
        const Words<2> parts = splitIntoHalves(pair[0] * factors[word % 2], pair[1] * factors[word % 2]);
        unroll<kLayout.parts()>([&](uint32_t part) { probabilities_[16 * part + word] = parts[part]; });
      });
    }
  }

  uint32_t queries_[2 * kLayout.pieceChunks()];
  uint32_t probabilities_[kKeyOctets * kLayout.elementBytes() * kLayout.parts()];
  Floats<2> weights_;  // of the tile's product, as it joins the sums
  Floats<2> largest_{kLowestScore, kLowestScore};
  Floats<2> totals_{};  // this lane's part
  Quad sums_[kOctets] = {};
};

}  // namespace dq::cuda
