// The tensor-core instructions, all as 16 rows by 8 tokens. Turing's smaller ones take the same fragments.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

using IntSums = Vector<int32_t, 4>;

#define DQ_MMA(form, operands, ...) asm volatile("mma.sync.aligned." form " " operands ";" : __VA_ARGS__)
#define DQ_TWO(kind, from) kind((from)[0]), kind((from)[1])
#define DQ_FOUR(kind, from) DQ_TWO(kind, from), kind((from)[2]), kind((from)[3])
#define DQ_FULL "{%0,%1,%2,%3}, {%4,%5,%6,%7}, {%8,%9}, {%10,%11,%12,%13}"
#define DQ_HALF_DEPTH "{%0,%1,%2,%3}, {%4,%5}, {%6}, {%7,%8,%9,%10}"
#define DQ_QUARTER "{%0,%1}, {%2}, {%3}, {%4,%5}"

#if __CUDA_ARCH__ >= 800

DQ_DEVICE void mmaS8Step(IntSums& c, const uint32_t* a, const uint32_t* b) {
  DQ_MMA("m16n8k16.row.col.s32.s8.s8.s32", DQ_HALF_DEPTH, DQ_FOUR("=r", c) : DQ_TWO("r", a), "r"(b[0]),
         DQ_FOUR("r", c));
}

DQ_DEVICE void mmaS8TwoSteps(IntSums& c, const uint32_t* a, const uint32_t* b) {
  DQ_MMA("m16n8k32.row.col.s32.s8.s8.s32", DQ_FULL, DQ_FOUR("=r", c) : DQ_FOUR("r", a), DQ_TWO("r", b),
         DQ_FOUR("r", c));
}

DQ_DEVICE void mmaU8ByS8(IntSums& c, const uint32_t* a, const uint32_t* b) {
  DQ_MMA("m16n8k32.row.col.s32.u8.s8.s32", DQ_FULL, DQ_FOUR("=r", c) : DQ_FOUR("r", a), DQ_TWO("r", b),
         DQ_FOUR("r", c));
}

template <bool UnsignedTokens>
DQ_DEVICE void mmaS4(IntSums& c, const uint32_t* a, const uint32_t* b) {
  if constexpr (UnsignedTokens) {
    DQ_MMA("m16n8k64.row.col.s32.s4.u4.s32", DQ_FULL, DQ_FOUR("=r", c) : DQ_FOUR("r", a), DQ_TWO("r", b),
           DQ_FOUR("r", c));
  } else {
    DQ_MMA("m16n8k64.row.col.s32.s4.s4.s32", DQ_FULL, DQ_FOUR("=r", c) : DQ_FOUR("r", a), DQ_TWO("r", b),
           DQ_FOUR("r", c));
  }
}

DQ_DEVICE void mmaF16(Quad& c, const uint32_t* a, const uint32_t* b) {
  DQ_MMA("m16n8k16.row.col.f32.f16.f16.f32", DQ_FULL, DQ_FOUR("=f", c) : DQ_FOUR("r", a), DQ_TWO("r", b),
         DQ_FOUR("f", c));
}

#else

DQ_DEVICE void mmaS8Step(IntSums& c, const uint32_t* a, const uint32_t* b) {
  unroll<2>([&](uint32_t half) {
    int32_t* sums = c.at + 2 * half;
    DQ_MMA("m8n8k16.row.col.s32.s8.s8.s32", DQ_QUARTER, DQ_TWO("=r", sums) : "r"(a[half]), "r"(b[0]),
           DQ_TWO("r", sums));
  });
}

DQ_DEVICE void mmaS8TwoSteps(IntSums& c, const uint32_t* a, const uint32_t* b) {
  mmaS8Step(c, a, b);
  mmaS8Step(c, a + 2, b + 1);
}

DQ_DEVICE void mmaU8ByS8(IntSums& c, const uint32_t* a, const uint32_t* b) {
  unroll<4>([&](uint32_t index) {
    int32_t* sums = c.at + index % 2 * 2;
    DQ_MMA("m8n8k16.row.col.s32.u8.s8.s32", DQ_QUARTER, DQ_TWO("=r", sums) : "r"(a[index]), "r"(b[index / 2]),
           DQ_TWO("r", sums));
  });
}

template <bool UnsignedTokens>
DQ_DEVICE void mmaS4(IntSums& c, const uint32_t* a, const uint32_t* b) {
  unroll<4>([&](uint32_t index) {
    int32_t* sums = c.at + index % 2 * 2;
    if constexpr (UnsignedTokens) {
      DQ_MMA("m8n8k32.row.col.s32.s4.u4.s32", DQ_QUARTER, DQ_TWO("=r", sums) : "r"(a[index]), "r"(b[index / 2]),
             DQ_TWO("r", sums));
    } else {
      DQ_MMA("m8n8k32.row.col.s32.s4.s4.s32", DQ_QUARTER, DQ_TWO("=r", sums) : "r"(a[index]), "r"(b[index / 2]),
             DQ_TWO("r", sums));
    }
  });
}

DQ_DEVICE void mmaF16(Quad& c, const uint32_t* a, const uint32_t* b) {
  unroll<2>([&](uint32_t half) {
    DQ_MMA("m16n8k8.row.col.f32.f16.f16.f32", DQ_HALF_DEPTH, DQ_FOUR("=f", c) : DQ_TWO("r", a + 2 * half), "r"(b[half]),
           DQ_FOUR("f", c));
  });
}

#endif

// Over `Channels` channels, which are a whole block for nibbles.
template <Mma Kind, uint32_t Channels>
DQ_DEVICE void mmaInt(IntSums& c, const uint32_t* a, const uint32_t* b) {
  if constexpr (Kind != Mma::S8) {
    mmaS4<Kind == Mma::U4>(c, a, b);
  } else if constexpr (Channels == kStepChannels) {
    mmaS8Step(c, a, b);
  } else {
    unroll<Channels / 32>([&](uint32_t half) { mmaS8TwoSteps(c, a + 4 * half, b + 2 * half); });
  }
}

// The first two lanes of each four give the scales of A's upper and lower row, and the first those of B's token.
template <Mma Kind>
DQ_DEVICE void mmaFp4(Quad& c, const uint32_t* a, const uint32_t* b, uint32_t aScales, uint32_t bScales) {
  if constexpr (Kind == Mma::Nvfp4) {
    DQ_MMA("m16n8k64.row.col.kind::mxf4nvf4.block_scale.scale_vec::4X.f32.e2m1.e2m1.f32.ue4m3",
           DQ_FULL ", {%14}, {0,0}, {%15}, {0,0}", DQ_FOUR("=f", c) : DQ_FOUR("r", a), DQ_TWO("r", b), DQ_FOUR("f", c),
           "r"(aScales), "r"(bScales));
  } else {
    DQ_MMA("m16n8k64.row.col.kind::mxf4nvf4.block_scale.scale_vec::2X.f32.e2m1.e2m1.f32.ue8m0",
           DQ_FULL ", {%14}, {0,0}, {%15}, {0,0}", DQ_FOUR("=f", c) : DQ_FOUR("r", a), DQ_TWO("r", b), DQ_FOUR("f", c),
           "r"(aScales), "r"(bScales));
  }
}

}  // namespace dq::cuda
