// Chooses the instruction set at run time, so one binary serves every CPU of its architecture.
#pragma once

#include <string_view>
#include <vector>

#include "cpu/kernels.h"

#if defined(__x86_64__) || defined(_M_X64)
#define DQ_X86 1
// Before version 16, Clang declares the dot product intrinsics only when the whole unit targets them.
#elif defined(__aarch64__) && (defined(__ARM_FEATURE_DOTPROD) || !defined(__clang__) || __clang_major__ >= 16)
#define DQ_NEON 1
#endif

namespace dq::cpu {

extern const Kernels kPortableKernels;
extern const Kernels kAvx2Kernels;
extern const Kernels kAvxVnniKernels;
extern const Kernels kAvx512Kernels;
extern const Kernels kNeonKernels;

// The instruction sets that this CPU and operating system can run, slowest first.
const std::vector<Kernels>& supportedKernels();

// The supported set with this name, or the fastest if the name is empty. Anything else is an error.
const Kernels& kernelsNamed(std::string_view isa);

// The set that DQ_ISA names, or the fastest.
const Kernels& defaultKernels();

}  // namespace dq::cpu
