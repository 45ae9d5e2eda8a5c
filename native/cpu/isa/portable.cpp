#include "cpu/kernels/prelude.h"

// Without a byte shuffle, decoding is the whole cost of one token, and the GEMM does that as well as a GEMV could.
#define DQ_WITHOUT_GEMV

namespace dq::cpu::portable {
namespace {
// clang-format off
#include "cpu/isa/portable-inl.h"
#include "cpu/kernels/vector-inl.h"
#include "cpu/kernels/table-inl.h"
#include "cpu/kernels/all-inl.h"
// clang-format on
}  // namespace
}  // namespace dq::cpu::portable

const dq::cpu::Kernels dq::cpu::kPortableKernels = portable::kTable;
