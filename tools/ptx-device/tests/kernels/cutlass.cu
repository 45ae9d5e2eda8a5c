// CUTLASS's GEMMs, unchanged: code that is known to be right on real GPUs. All are row-major A times column-major B.
#include <cutlass/epilogue/thread/linear_combination.h>
#include <cutlass/gemm/kernel/default_gemm.h>
#include <cutlass/gemm/threadblock/threadblock_swizzle.h>

#include "gemm_problem.h"

namespace {

using cutlass::gemm::GemmShape;
using cutlass::layout::ColumnMajor;
using cutlass::layout::RowMajor;

// Zero fill makes the tiles past a ragged edge hold values; without it CUTLASS multiplies whatever was there.
template <class Element, class Sum, class Architecture, int TileK, class Instruction, int Stages, class Operator>
using Gemm = typename cutlass::gemm::kernel::DefaultGemm<
    Element, RowMajor, 128 / cutlass::sizeof_bits<Element>::value, Element, ColumnMajor,
    128 / cutlass::sizeof_bits<Element>::value, Sum, RowMajor, Sum, cutlass::arch::OpClassTensorOp, Architecture,
    GemmShape<128, 128, TileK>, GemmShape<64, 64, TileK>, Instruction,
    cutlass::epilogue::thread::LinearCombination<Sum, 4, Sum, Sum, cutlass::epilogue::thread::ScaleType::Nothing>,
    cutlass::gemm::threadblock::GemmIdentityThreadblockSwizzle<>, Stages, false, Operator,
    cutlass::gemm::SharedMemoryClearOption::kZfill>::GemmKernel;

using cutlass::arch::OpMultiplyAdd;
using cutlass::arch::OpMultiplyAddSaturate;
using cutlass::arch::Sm75;
using cutlass::arch::Sm80;
using S4 = Gemm<cutlass::int4b_t, int32_t, Sm80, 128, GemmShape<16, 8, 64>, 3, OpMultiplyAddSaturate>;
using S8 = Gemm<int8_t, int32_t, Sm80, 64, GemmShape<16, 8, 32>, 3, OpMultiplyAddSaturate>;
using F16 = Gemm<cutlass::half_t, float, Sm80, 32, GemmShape<16, 8, 16>, 3, OpMultiplyAdd>;
using TuringS4 = Gemm<cutlass::int4b_t, int32_t, Sm75, 128, GemmShape<8, 8, 32>, 2, OpMultiplyAddSaturate>;

// CUTLASS's host code would do this. Doing it on the device spares the tests from compiling those headers twice.
template <class Kernel>
__device__ void prepare(const dq::device::test::GemmProblem& problem, dq::device::test::GemmPlan* plan) {
  using Element = typename Kernel::Mma::IteratorA::Element;
  using Sum = typename Kernel::Epilogue::OutputTileIterator::Element;
  static_assert(sizeof(typename Kernel::Params) <= sizeof plan->parameters);
  Sum* result = reinterpret_cast<Sum*>(problem.result);
  new (plan->parameters) typename Kernel::Params(
      {problem.m, problem.n, problem.k}, {(problem.m + 127) / 128, (problem.n + 127) / 128, 1},
      {reinterpret_cast<Element*>(problem.a), problem.k}, {reinterpret_cast<Element*>(problem.b), problem.k},
      {result, problem.n}, {result, problem.n});
  plan->sharedBytes = sizeof(typename Kernel::SharedStorage);
}

}  // namespace

extern __shared__ __align__(16) char storage[];

#define DEFINE_GEMM(name, Kernel)                                                                                      \
  extern "C" __global__ void name(Kernel::Params parameters) {                                                         \
    Kernel()(parameters, *reinterpret_cast<Kernel::SharedStorage*>(storage));                                          \
  }                                                                                                                    \
  extern "C" __global__ void prepare_##name(dq::device::test::GemmProblem problem, dq::device::test::GemmPlan* plan) { \
    prepare<Kernel>(problem, plan);                                                                                    \
  }

DEFINE_GEMM(cutlass_s4, S4)
DEFINE_GEMM(cutlass_s8, S8)
DEFINE_GEMM(cutlass_f16, F16)
DEFINE_GEMM(turing_s4, TuringS4)
