// Everything that the -inl.h files use from outside.
//
// An -inl.h file is compiled once per instruction set, inside that unit's namespace and target pragma.
// Including these headers first keeps their inline functions out of the pragma, so the linker can never pick
// an AVX-512 copy of one for a CPU that lacks it.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cmath>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <functional>
#include <limits>
#include <numeric>
#include <type_traits>
#include <utility>

#include "core/constant.h"
#include "core/numbers.h"
#include "cpu/isa/isa.h"
#include "cpu/kernels.h"
#include "cpu/schedule.h"
#include "cpu/vector_products.h"
#include "formats/block_floats.h"

// On Windows, where node-gyp may pick either compiler, no flag says so.
#ifdef __clang__
#pragma clang fp contract(off)
#endif

// DQ_KERNEL marks a kernel's entry: all that it calls is inlined, so that its small arrays become registers.
// Under a sanitizer nothing is forced, since instrumenting the unrolled code takes many minutes.
#if defined(__SANITIZE_ADDRESS__) || defined(__SANITIZE_THREAD__)
#define DQ_INLINE inline
#define DQ_KERNEL
#elif defined(__GNUC__)
#define DQ_INLINE [[gnu::always_inline]] inline
#define DQ_KERNEL [[gnu::flatten, gnu::noinline]]
#else
#define DQ_INLINE __forceinline
#define DQ_KERNEL __declspec(noinline)
#endif

// Code between these two may use the named features; the rest of the unit stays at the baseline.
#define DQ_PRAGMA(text) _Pragma(#text)
#if defined(__clang__)
#define DQ_BEGIN_TARGET(features) \
  DQ_PRAGMA(clang attribute push(__attribute__((target(features))), apply_to = function))
#define DQ_END_TARGET DQ_PRAGMA(clang attribute pop)
#elif defined(__GNUC__)
#define DQ_BEGIN_TARGET(features) DQ_PRAGMA(GCC push_options) DQ_PRAGMA(GCC target(features))
#define DQ_END_TARGET DQ_PRAGMA(GCC pop_options)
#else
#define DQ_BEGIN_TARGET(features)
#define DQ_END_TARGET
#endif
