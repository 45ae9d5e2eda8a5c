#include "cpu/kernels/prelude.h"

#ifdef DQ_NEON
#include <arm_neon.h>

#ifdef __clang__
#define DQ_DOT_PRODUCT "dotprod"
#else
#define DQ_DOT_PRODUCT "arch=armv8.2-a+dotprod"
#endif

DQ_BEGIN_TARGET(DQ_DOT_PRODUCT)
namespace dq::cpu::neon {
namespace {
// clang-format off
#include "cpu/isa/neon-inl.h"
#include "cpu/kernels/vector-inl.h"
#include "cpu/kernels/table-inl.h"
#include "cpu/kernels/all-inl.h"
// clang-format on
}  // namespace
}  // namespace dq::cpu::neon
DQ_END_TARGET

const dq::cpu::Kernels dq::cpu::kNeonKernels = neon::kTable;
#endif
