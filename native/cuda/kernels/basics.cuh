// Loads, stores, conversions and warp reductions. The kernels are compiled without contraction, as on the CPU, so
// every fused multiply-add is written out.
#pragma once

#include <cstdint>

#include "cuda/params.h"

#define DQ_DEVICE __device__ __forceinline__

namespace dq::cuda {

inline constexpr uint32_t kAllLanes = 0xffffffffu;
inline constexpr uint32_t kWarpChannels = 4 * kWarp;
inline constexpr bool kHasAsyncCopy = __CUDA_ARCH__ >= 800;

extern __shared__ __align__(16) uint8_t sharedMemory[];

DQ_DEVICE uint32_t laneIndex() { return threadIdx.x % kWarp; }
DQ_DEVICE uint32_t warpIndex() { return threadIdx.x / kWarp; }

// Reads it anew, so that what follows from it can be worked out again after a main loop, and needs no registers in it.
DQ_DEVICE uint32_t freshBlockIndex() {
  uint32_t block;
  asm volatile("mov.u32 %0, %%ctaid.x;" : "=r"(block));
  return block;
}

DQ_DEVICE uint32_t sharedAddress(uint32_t offset) {
  return static_cast<uint32_t>(__cvta_generic_to_shared(sharedMemory)) + offset;
}

// Of 16 bytes, from sm_80 on. It is predicated, since a branch would cost more than the copies.
DQ_DEVICE void startCopy(uint32_t offset, const void* from, bool wanted) {
  asm volatile(
      "{.reg .pred wanted; setp.ne.u32 wanted, %2, 0; @wanted cp.async.cg.shared.global [%0], [%1], 16;}" ::"r"(
          sharedAddress(offset)),
      "l"(from), "r"(static_cast<uint32_t>(wanted))
      : "memory");
}

// Slot `index` of a thread's four in shared memory.
DQ_DEVICE uint8_t* stashOf(uint32_t thread, uint32_t index) {
  return sharedMemory + (index * blockDim.x + thread) * 16;
}

// Registers that move in as few instructions as their size allows.
template <class Element, uint32_t Count>
struct alignas(Count * sizeof(Element) < 16 ? Count * sizeof(Element) : 16) Vector {
  Element at[Count];

  DQ_DEVICE Element& operator[](uint32_t index) { return at[index]; }
  DQ_DEVICE const Element& operator[](uint32_t index) const { return at[index]; }
};

template <uint32_t Count>
using Words = Vector<uint32_t, Count>;
template <uint32_t Count>
using Floats = Vector<float, Count>;
using Quad = Floats<4>;

template <class Value>
DQ_DEVICE Value load(const void* address) {
  return *static_cast<const Value*>(address);
}

template <class Value>
DQ_DEVICE void store(void* address, const Value& value) {
  *static_cast<Value*>(address) = value;
}

// Calls body(index) for each index, unrolled.
template <uint32_t Count, class Body>
DQ_DEVICE void unroll(const Body& body) {
  if constexpr (Count > 0) {
#pragma unroll
    for (uint32_t index = 0; index < Count; ++index) body(index);
  }
}

// Unlike __byte_perm, this does not mask its selector first.
DQ_DEVICE uint32_t permute(uint32_t low, uint32_t high, uint32_t selector) {
  uint32_t result;
  asm("prmt.b32 %0, %1, %2, %3;" : "=r"(result) : "r"(low), "r"(high), "r"(selector));
  return result;
}

// The lowest byte of each.
DQ_DEVICE uint32_t packBytes(int32_t first, int32_t second, int32_t third, int32_t fourth) {
  return permute(permute(first, second, 0x40), permute(third, fourth, 0x40), 0x5410);
}

// (value & mask) | bits in one instruction, which the compiler does not find when both are constants.
DQ_DEVICE uint32_t maskAndSet(uint32_t value, uint32_t mask, uint32_t bits) {
  uint32_t result;
  asm("lop3.b32 %0, %1, %2, %3, 0xea;" : "=r"(result) : "r"(value), "r"(mask), "r"(bits));
  return result;
}

DQ_DEVICE uint32_t magnitudeBits(float value) { return __float_as_uint(value) & ~kSignBit; }
DQ_DEVICE float floorToPowerOfTwo(float magnitude) {
  return __uint_as_float(__float_as_uint(magnitude) & kInfinityBits);
}
DQ_DEVICE float notANumber() { return __uint_as_float(0x7fc00000u); }

// An exact power of two near a largest magnitude, and the inverse of one.
DQ_DEVICE float unitOf(uint32_t largestBits, uint32_t leastExponent = 1) {
  return __uint_as_float(min(max(largestBits >> 23, leastExponent), 253u) << 23);
}
DQ_DEVICE float inverseOf(float unit) { return __uint_as_float((254u << 23) - __float_as_uint(unit)); }
// The same where the inverse times kHalfRange must be finite.
DQ_DEVICE float halfUnitOf(uint32_t largestBits) { return unitOf(largestBits, 14); }

DQ_DEVICE Floats<2> widenF16(uint32_t pair) {
  Floats<2> result;
  asm("{.reg .b16 low, high; mov.b32 {low, high}, %2; cvt.f32.f16 %0, low; cvt.f32.f16 %1, high;}"
      : "=f"(result[0]), "=f"(result[1])
      : "r"(pair));
  return result;
}

DQ_DEVICE Floats<2> widenBf16(uint32_t pair) {
  return {__uint_as_float(pair << 16), __uint_as_float(pair & 0xffff0000u)};
}

DQ_DEVICE uint32_t narrowF16(float low, float high) {
  uint32_t pair;
#if __CUDA_ARCH__ >= 800
  asm("cvt.rn.f16x2.f32 %0, %2, %1;" : "=r"(pair) : "f"(low), "f"(high));
#else
  asm("{.reg .b16 low, high; cvt.rn.f16.f32 low, %1; cvt.rn.f16.f32 high, %2; mov.b32 %0, {low, high};}"
      : "=r"(pair)
      : "f"(low), "f"(high));
#endif
  return pair;
}

DQ_DEVICE uint32_t narrowBf16(float low, float high) {
#if __CUDA_ARCH__ >= 800
  uint32_t pair;
  asm("cvt.rn.bf16x2.f32 %0, %2, %1;" : "=r"(pair) : "f"(low), "f"(high));
  return pair;
#else
  const auto round = [](float value) {
    const uint32_t bits = __float_as_uint(value);
    return magnitudeBits(value) > kInfinityBits ? 0x7fff0000u : bits + 0x7fff + (bits >> 16 & 1);
  };
  return permute(round(low), round(high), 0x7632);
#endif
}

// Two floats as the sum of a high and a low f16 each, which keeps 23 bits.
DQ_DEVICE Words<2> splitIntoHalves(float first, float second) {
  const uint32_t high = narrowF16(first, second);
  const Floats<2> rounded = widenF16(high);
  return {high, narrowF16(first - rounded[0], second - rounded[1])};
}

template <uint32_t Pairs>
DQ_DEVICE Floats<2 * Pairs> widen(DType dtype, const Words<Pairs>& pairs) {
  Floats<2 * Pairs> values;
  const auto fill = [&](const auto& convert) {
    unroll<Pairs>([&](uint32_t pair) {
      const Floats<2> two = convert(pairs[pair]);
      values[2 * pair] = two[0];
      values[2 * pair + 1] = two[1];
    });
  };
  if (dtype == DType::F16) {
    fill([](uint32_t pair) { return widenF16(pair); });
  } else {
    fill([](uint32_t pair) { return widenBf16(pair); });
  }
  return values;
}

DQ_DEVICE uint32_t sizeShift(DType dtype) { return dtype == DType::F32 ? 2 : 1; }

// Part of a row of floats, of which `length` exist.
struct Row {
  const uint8_t* data;
  DType dtype;
  uint32_t length;

  template <uint32_t Count>
  DQ_DEVICE bool isWhole(uint32_t column) const {
    const uint32_t alignment = min(16u, Count << sizeShift(dtype));
    return column + Count <= length && (reinterpret_cast<uintptr_t>(data) & (alignment - 1)) == 0;
  }

  // `column` is a multiple of Count. Columns that do not exist read as zero.
  template <uint32_t Count>
  DQ_DEVICE Floats<Count> read(uint32_t column) const {
    const bool whole = isWhole<Count>(column);
    if (dtype == DType::F32) {
      const float* from = reinterpret_cast<const float*>(data) + column;
      if (whole) return load<Floats<Count>>(from);
      Floats<Count> values;
      unroll<Count>([&](uint32_t index) { values[index] = column + index < length ? from[index] : 0; });
      return values;
    }
    const uint16_t* from = reinterpret_cast<const uint16_t*>(data) + column;
    Words<Count / 2> pairs{};
    if (whole) {
      pairs = load<Words<Count / 2>>(from);
    } else {
      unroll<Count>([&](uint32_t index) {
        if (column + index < length) pairs[index / 2] |= uint32_t{from[index]} << index % 2 * 16;
      });
    }
    return widen(dtype, pairs);
  }

  template <uint32_t Count>
  DQ_DEVICE void write(uint32_t column, const Floats<Count>& values) const {
    const bool whole = isWhole<Count>(column);
    if (dtype == DType::F32) {
      float* to = reinterpret_cast<float*>(const_cast<uint8_t*>(data)) + column;
      if (whole) return store(to, values);
      return unroll<Count>([&](uint32_t index) {
        if (column + index < length) to[index] = values[index];
      });
    }
    Words<Count / 2> pairs;
    if (dtype == DType::F16) {
      unroll<Count / 2>([&](uint32_t pair) { pairs[pair] = narrowF16(values[2 * pair], values[2 * pair + 1]); });
    } else {
      unroll<Count / 2>([&](uint32_t pair) { pairs[pair] = narrowBf16(values[2 * pair], values[2 * pair + 1]); });
    }
    uint16_t* to = reinterpret_cast<uint16_t*>(const_cast<uint8_t*>(data)) + column;
    if (whole) return store(to, pairs);
    unroll<Count>([&](uint32_t index) {
      if (column + index < length) to[index] = static_cast<uint16_t>(pairs[index / 2] >> index % 2 * 16);
    });
  }
};

DQ_DEVICE Row rowAt(const uint8_t* data, DType dtype, uint32_t row, uint32_t columns) {
  return {data + (uint64_t{row} * columns << sizeShift(dtype)), dtype, columns};
}

// Of length 0 if there are no rows.
DQ_DEVICE Row rowFor(const Rows& rows, uint32_t token, uint32_t columns) {
  if (rows.data == nullptr) return {nullptr, DType::F32, 0};
  return rowAt(rows.data, rows.dtype, token / rows.tokensPerRow, columns);
}

// Combines the values of each aligned run of `lanes` lanes, a power of two, and gives all of them the result.
template <class Value, class Combine>
DQ_DEVICE Value acrossLanes(Value value, uint32_t lanes, const Combine& combine) {
#pragma unroll
  for (uint32_t distance = kWarp / 2; distance > 0; distance /= 2) {
    if (distance < lanes) value = combine(value, __shfl_xor_sync(kAllLanes, value, distance));
  }
  return value;
}

template <class Value>
DQ_DEVICE Value largestAcross(Value value, uint32_t lanes = kWarp) {
  return acrossLanes(value, lanes, [](Value a, Value b) { return max(a, b); });
}

DQ_DEVICE float sumAcross(float value, uint32_t lanes = kWarp) {
  return acrossLanes(value, lanes, [](float a, float b) { return a + b; });
}

// The same across a block of `threads`, a power of two. It ends with a barrier, after which `slots` must not be written
// before the next.
template <class Value, class Combine>
DQ_DEVICE Value acrossBlock(Value value, uint32_t threads, Value* slots, const Combine& combine) {
  value = acrossLanes(value, kWarp, combine);
  if (laneIndex() == 0) slots[warpIndex()] = value;
  __syncthreads();
  return acrossLanes(slots[threadIdx.x & (threads / kWarp - 1)], threads / kWarp, combine);
}

DQ_DEVICE float sumInBlock(float value, uint32_t threads, float* slots) {
  return acrossBlock(value, threads, slots, [](float a, float b) { return a + b; });
}

}  // namespace dq::cuda
