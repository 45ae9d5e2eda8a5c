#include "cpu/kernels/prelude.h"

// These vectors live in memory anyway, so decoding into registers would gain nothing over the GEMM.
#define DQ_WITHOUT_GEMV

namespace dq::cpu::portable {
namespace {
#include "cpu/simd/portable-inl.h"

#include "cpu/kernels/all-inl.h"
}  // namespace
}  // namespace dq::cpu::portable

const dq::cpu::Kernels dq::cpu::kPortableKernels = portable::kTable;
