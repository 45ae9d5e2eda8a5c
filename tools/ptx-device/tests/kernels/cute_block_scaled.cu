// CuTe's own spelling of the block-scaled MMAs, on one warp. Register r of lane l is in[32 * r + l].
#include <cute/arch/mma_sm120.hpp>

template <class Scale, int VectorSize>
__device__ void multiply(const uint32_t* in, float* out) {
  using Operation =
      cute::SM120::BLOCKSCALED::SM120_16x8x64_TN_VS<cute::float_e2m1_t, cute::float_e2m1_t, float, Scale, VectorSize>;
  const auto word = [&](int index) { return in[32 * index + threadIdx.x]; };
  const auto real = [&](int index) { return __uint_as_float(word(index)); };
  out += threadIdx.x;
  Operation::fma(out[0], out[32], out[64], out[96], word(0), word(1), word(2), word(3), word(4), word(5), real(6),
                 real(7), real(8), real(9), word(10), word(11));
}

extern "C" __global__ void scaled16(const uint32_t* in, float* out) { multiply<cute::float_ue4m3_t, 16>(in, out); }
extern "C" __global__ void scaled32(const uint32_t* in, float* out) { multiply<cute::float_ue8m0_t, 32>(in, out); }
