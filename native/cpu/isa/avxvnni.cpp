#include "cpu/kernels/prelude.h"

#ifdef DQ_X86
#include <immintrin.h>

DQ_BEGIN_TARGET("avx2,fma,f16c,avxvnni")
namespace dq::cpu::avxvnni {
namespace {
// clang-format off
#include "cpu/isa/avx2-inl.h"
#include "cpu/isa/avxvnni_dots-inl.h"
#include "cpu/kernels/vector-inl.h"
#include "cpu/kernels/table-inl.h"
#include "cpu/kernels/split_table-inl.h"
#include "cpu/isa/avx2_table-inl.h"
#include "cpu/kernels/all-inl.h"
// clang-format on
}  // namespace
}  // namespace dq::cpu::avxvnni
DQ_END_TARGET

const dq::cpu::Kernels dq::cpu::kAvxVnniKernels = avxvnni::kTable;
#endif
