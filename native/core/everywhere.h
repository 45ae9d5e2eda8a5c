#pragma once

// For a function that the CPU and the CUDA kernels both compile, without contraction, so that both get the same bits.
#ifdef __CUDACC__
#define DQ_EVERYWHERE __host__ __device__ __forceinline__
#else
#define DQ_EVERYWHERE inline
#endif
