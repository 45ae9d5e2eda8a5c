// Plain CUDA C++, for the PTX that nvcc itself writes: library maths, cold blocks, tables, stack arrays.
#include <cuda_bf16.h>
#include <cuda_fp16.h>

#include "ordinary.h"

using namespace dq::device::test;

__constant__ int constantTable[4] = {3, -5, 7, 11};
__device__ short globalTable[4] = {-100, 200, 300};
extern __shared__ int dynamicWords[];

extern "C" __global__ void maths(const float* in, float* out) {
  const float x = in[threadIdx.x];
  float* results = out + kMathsResults * threadIdx.x;
  results[0] = sinf(x);
  results[1] = expf(-fabsf(x) / 64);
  results[2] = logf(fabsf(x));
  results[3] = erff(x);
  results[4] = tanhf(x);
  results[5] = powf(fabsf(x), 0.3f);
  results[6] = rsqrtf(fabsf(x));
  results[7] = float(exp(double(-fabsf(x)) / 64));
}

extern "C" __global__ void halves(const float* in, float* out) {
  const float x = in[threadIdx.x];
  const __half2 h = __hfma2(__floats2half2_rn(x, -x), __float2half2_rn(0.5f), __float2half2_rn(1));
  const __nv_bfloat162 b =
      __hadd2(__hmul2(__floats2bfloat162_rn(x, -x), __float2bfloat162_rn(2)), __float2bfloat162_rn(1));
  out[3 * threadIdx.x] = __half2float(__hmax(__low2half(h), __high2half(h)));
  out[3 * threadIdx.x + 1] = __bfloat162float(__low2bfloat16(b)) * __bfloat162float(__high2bfloat16(b));
  out[3 * threadIdx.x + 2] = __half2float(hexp(__float2half(x - x)));
}

// Reads every state space through one generic pointer.
extern "C" __global__ void __launch_bounds__(64) spaces(const __grid_constant__ SpacesParameters parameters) {
  __shared__ int fixed[64];
  const int t = threadIdx.x;
  int stack[8];
  for (int index = 0; index < 8; ++index) stack[(index + parameters.words[0]) % 8] = t + index;
  fixed[t] = 1000 + t;
  dynamicWords[t] = 2000 + t;
  const int odd = __syncthreads_count(t & 1);
  const int* volatile sources[] = {fixed + (63 - t), dynamicWords + (t ^ 1), stack + t % 8, parameters.words + t % 8,
                                   constantTable + t % 4};
  reinterpret_cast<int*>(parameters.out)[t] = *sources[t % 5] + globalTable[t % 4] + parameters.words[7 - t % 8] + odd;
}

extern "C" __global__ void branches(const unsigned* in, unsigned* out) {
  const unsigned t = blockIdx.x * blockDim.x + threadIdx.x, value = wander(in[t]);
  out[t] = value + __shfl_xor_sync(~0u, value, 1);
}

// Keeps enough values alive to need over 64 registers.
extern "C" __global__ void hungry(volatile float* data) {
  float values[96];
#pragma unroll
  for (int index = 0; index < 96; ++index) values[index] = data[index];
#pragma unroll
  for (int index = 0; index < 96; ++index) data[96 + index] = values[95 - index];
}

extern "C" __global__ void architecture(int* out) {
#ifdef __CUDA_ARCH__
  *out = __CUDA_ARCH__ / 10;
#endif
}
