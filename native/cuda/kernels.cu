// Every kernel's entry point. One unit, because a fatbin gives the driver one image for each target.
#include "cuda/fingerprint.h"
#include "cuda/kernels/adapter.cuh"
#include "cuda/kernels/attention_coding.cuh"
#include "cuda/kernels/coded_attention.cuh"
#include "cuda/kernels/coding.cuh"
#include "cuda/kernels/decode_slice.cuh"
#include "cuda/kernels/down.cuh"
#include "cuda/kernels/elementwise.cuh"
#include "cuda/kernels/flash_attention.cuh"
#include "cuda/kernels/gemm.cuh"
#include "cuda/kernels/gemv.cuh"
#include "cuda/kernels/group_norm.cuh"
#include "cuda/kernels/logits.cuh"
#include "cuda/kernels/lookup.cuh"
#include "cuda/kernels/spin.cuh"
#include "cuda/kernels/token_draw.cuh"

using namespace dq::cuda;

// `blocks` must fit on a multiprocessor at once, which bounds the registers.
#define DQ_KERNEL(name, Params, threads, blocks) \
  extern "C" __global__ void __launch_bounds__(threads, blocks) name(const __grid_constant__ Params params)

#define DQ_SCHEME(mma, codes, span, scales) (Scheme{Mma::mma, Codes::codes, span, Scales::scales})

#define DQ_GEMV(name, ...)                                                                   \
  DQ_KERNEL(gemv_##name, Products, tileOf(DQ_SCHEME(__VA_ARGS__), TileKind::Gemv).threads(), \
            gemvBlocksOf(DQ_SCHEME(__VA_ARGS__))) {                                          \
    gemv<DQ_SCHEME(__VA_ARGS__)>(params);                                                    \
  }

#define DQ_DECODERS(name, ...) \
  DQ_GEMV(name, __VA_ARGS__)   \
  DQ_KERNEL(decode_##name, DecodeParams, kDecodeThreads, 2) { decodeSlice<DQ_SCHEME(__VA_ARGS__)>(params); }

#define DQ_SMALL_TILES(name, ...)                                                                          \
  DQ_GEMV(name, __VA_ARGS__)                                                                               \
  DQ_KERNEL(gemm_medium_##name, Products, tileOf(DQ_SCHEME(__VA_ARGS__), TileKind::Medium).threads(), 2) { \
    gemm<DQ_SCHEME(__VA_ARGS__), TileKind::Medium>(params);                                                \
  }

#if __CUDA_ARCH__ >= 800
#define DQ_ALL_TILES(name, ...)                                                                          \
  DQ_SMALL_TILES(name, __VA_ARGS__)                                                                      \
  DQ_KERNEL(gemm_large_##name, Products, tileOf(DQ_SCHEME(__VA_ARGS__), TileKind::Large).threads(), 1) { \
    gemm<DQ_SCHEME(__VA_ARGS__), TileKind::Large>(params);                                               \
  }
#else
// Turing stages tiles through registers, and the large one leaves it none.
#define DQ_ALL_TILES DQ_SMALL_TILES
#endif

#if __CUDA_ARCH__ < 900
DQ_S4_SCHEMES(DQ_ALL_TILES)
DQ_S4_VECTOR_SCHEMES(DQ_DECODERS)
DQ_KERNEL(spin_s4, SpinParams, kOpThreads, 1) { spin<Mma::S4>(params); }
#endif
#if __CUDA_ARCH__ / 100 == 12
DQ_FP4_SCHEMES(DQ_ALL_TILES)
DQ_KERNEL(spin_fp4, SpinParams, kOpThreads, 1) { spin<Mma::Nvfp4>(params); }
#elif __CUDA_ARCH__ >= 900
// For sm_90 the large tile of these would spill registers.
DQ_FP4_TABLE_SCHEMES(DQ_SMALL_TILES)
#else
DQ_FP4_TABLE_SCHEMES(DQ_ALL_TILES)
#endif
DQ_COMMON_SCHEMES(DQ_ALL_TILES)
DQ_GENERAL_SCHEMES(DQ_SMALL_TILES)
DQ_VECTOR_SCHEMES(DQ_DECODERS)
DQ_KERNEL(spin_s8, SpinParams, kOpThreads, 1) { spin<Mma::S8>(params); }
DQ_KERNEL(spin_f16, SpinParams, kOpThreads, 1) { spin<Mma::F16>(params); }

DQ_KERNEL(encode, EncodeParams, kMaxEncodeThreads, 1) {
  encodeToken(params, params.firstToken + blockIdx.x, reinterpret_cast<float*>(sharedMemory + kReductionBytes));
}

// Without the assumption, a one-token SVDQuant layer takes a tenth longer.
DQ_KERNEL(encode_with_branch, EncodeParams, kEncodeThreads, 2) {
  __builtin_assume(blockDim.x == kEncodeThreads);
  if (blockIdx.x < params.downJobs) return projectDown(params, blockIdx.x);
  encodeToken(params, params.firstToken + blockIdx.x - params.downJobs,
              reinterpret_cast<float*>(sharedMemory + kReductionBytes));
}

DQ_KERNEL(encode_wide, EncodeParams, kEncodeThreads, 2) {
  __builtin_assume(blockDim.x == kEncodeThreads);
  if (blockIdx.x < params.downJobs) return projectDown(params, blockIdx.x);
  const uint32_t token = params.firstToken + blockIdx.x - params.downJobs;
  encodeToken(params, token, params.spill + uint64_t{token} * params.buffers * params.transform.width);
}

// While one block of a multiprocessor works out its softmax, another has the tensor cores.
DQ_KERNEL(attention_s8_64, FlashParams, kFlashThreads, 3) { flashAttention<KvFormat::Bytes, 64>(params); }
DQ_KERNEL(attention_s8_128, FlashParams, kFlashThreads, 3) { flashAttention<KvFormat::Bytes, 128>(params); }
DQ_KERNEL(attention_f16_64, FlashParams, kFlashThreads, kHasAsyncCopy ? 3 : 2) {
  flashAttention<KvFormat::Halves, 64>(params);
}
DQ_KERNEL(attention_f16_128, FlashParams, kFlashThreads, 2) { flashAttention<KvFormat::Halves, 128>(params); }
DQ_KERNEL(attention_f16_split_64, FlashParams, kFlashThreads, 2) { flashAttention<KvFormat::TwoHalves, 64>(params); }
DQ_KERNEL(prepare_attention, FlashParams, kPrepareThreads, 3) { prepareAttention(params); }

DQ_KERNEL(pack_adapter, AdapterParams, kOpThreads, 1) { packAdapter(params); }
DQ_KERNEL(prepare_coded_attention, CodedAttentionParams, kOpThreads, 1) { codeOperands(params); }
DQ_KERNEL(attention_s8_coded, CodedAttentionParams, kOpThreads, 1) { attendCoded(params); }
DQ_KERNEL(group_moments, GroupNormParams, kOpThreads, 1) { measureGroupSlice(params); }
DQ_KERNEL(group_norm, GroupNormParams, kOpThreads, 1) { normaliseGroupSlice(params); }
DQ_KERNEL(lookup, LookupParams, kOpThreads, 1) { lookUp(params); }
DQ_KERNEL(log_probability, LogitParams, kOpThreads, 1) { logProbability(params); }
DQ_KERNEL(token_draw, DrawParams, kDrawThreads, 1) { drawToken(params); }
DQ_KERNEL(sampler_step, dq::SamplerStep, kOpThreads, 1) { takeStep(params); }
DQ_KERNEL(rearrange_elements, dq::Rearrangement, kOpThreads, 1) { rearrange(params); }
DQ_KERNEL(elementwise, dq::Elementwise, kOpThreads, 1) { mapElements(params); }
DQ_KERNEL(rope, dq::Rope, kOpThreads, 1) { turnPair(params); }
DQ_KERNEL(row_norm, dq::RowNorm, kOpThreads, 1) { normaliseRow(params); }

// It does nothing. The host looks for its mangled name.
template <uint32_t Fingerprint>
__global__ void fingerprinted() {}
template __global__ void fingerprinted<kFingerprint>();
