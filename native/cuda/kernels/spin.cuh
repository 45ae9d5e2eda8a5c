// Loops of nothing but one tensor-core instruction, which measure a card's peak.
#pragma once

#include <type_traits>

#include "cuda/kernels/mma.cuh"

namespace dq::cuda {

template <Mma Kind>
DQ_DEVICE void spin(const SpinParams& params) {
  constexpr bool kIntegers = Kind == Mma::S4 || Kind == Mma::S8;
  // Small normal numbers in every format.
  const uint32_t seed = 0x11111111u + laneIndex();
  const uint32_t operands[4] = {seed, seed + 1, seed + 2, seed + 3};
  std::conditional_t<kIntegers, IntSums, Quad> sums[kSpinMmas] = {};
  // Unlike each other, or the compiler would keep one.
  unroll<kSpinMmas>([&](uint32_t index) { sums[index][0] = index; });
#pragma unroll 1
  for (uint32_t round = 0; round < params.rounds; ++round) {
    unroll<kSpinMmas>([&](uint32_t index) {
      if constexpr (kIntegers) {
        mmaInt<Kind, 32>(sums[index], operands, operands);
      } else if constexpr (Kind == Mma::F16) {
        mmaF16(sums[index], operands, operands);
      } else {
        mmaFp4<Kind>(sums[index], operands, operands, seed, seed);
      }
    });
  }
  uint32_t digest = 0;
  unroll<4 * kSpinMmas>([&](uint32_t index) { digest += static_cast<uint32_t>(sums[index / 4][index % 4]); });
  params.out[blockIdx.x * kOpThreads + threadIdx.x] = digest;
}

}  // namespace dq::cuda
