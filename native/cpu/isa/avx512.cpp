#include "cpu/kernels/prelude.h"

#ifdef DQ_X86
// GCC 12 takes the deliberately undefined operands inside its own intrinsics for mistakes (bug 105593).
#if defined(__GNUC__) && !defined(__clang__)
#pragma GCC diagnostic ignored "-Wuninitialized"
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#endif
#include <immintrin.h>

DQ_BEGIN_TARGET("avx2,fma,f16c,avx512f,avx512bw,avx512dq,avx512vl,avx512vnni")
namespace dq::cpu::avx512 {
namespace {
// clang-format off
#include "cpu/isa/avx512-inl.h"
#include "cpu/kernels/vector-inl.h"
#include "cpu/kernels/split_table-inl.h"
#include "cpu/isa/avx512_table-inl.h"
#include "cpu/kernels/all-inl.h"
// clang-format on
}  // namespace
}  // namespace dq::cpu::avx512
DQ_END_TARGET

const dq::cpu::Kernels dq::cpu::kAvx512Kernels = avx512::kTable;
#endif
