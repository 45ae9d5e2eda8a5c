// Runs CUTLASS's GEMMs on ragged shapes against a plain loop.
#include <bit>
#include <cmath>

#include "harness.h"
#include "kernels/gemm_problem.h"

namespace dq::device::test {
namespace {

struct Matrix {
  std::vector<uint8_t> packed;
  std::vector<double> values;
};

// Integers cover their whole range. Halves have 4 mantissa bits and lie in [0.5, 2), so their sums are exact in f32.
Matrix randomMatrix(int count, int bits, std::mt19937& random) {
  Matrix matrix{std::vector<uint8_t>(count * bits / 8), std::vector<double>(count)};
  for (int index = 0; index < count; ++index) {
    uint32_t code = random() & ((1u << bits) - 1);
    if (bits == 16) {
      code = (code & 0x87c0) | 0x3800;
      matrix.values[index] = (code & 0x8000 ? -1 : 1) * (code & 0x400 ? 1 : 0.5) * (1 + (code & 0x3ff) / 1024.0);
      matrix.packed[2 * index + 1] = uint8_t(code >> 8);
    } else {
      matrix.values[index] = int32_t(code << (32 - bits)) >> (32 - bits);
    }
    matrix.packed[index * bits / 8] |= uint8_t(code << index * bits % 8);
  }
  return matrix;
}

void checkGemm(const std::string& name, int bits, int multiplicationsPerMma, uint64_t conflicts = 0) {
  const LaunchLog log;
  const Gpu gpu;
  const std::string image = builtFile("cutlass.fatbin");
  const CUfunction prepare = gpu.load(image, ("prepare_" + name).c_str()), gemm = gpu.load(image, name.c_str());
  std::mt19937 random(1);
  for (const auto [m, n, k] : {std::array{1, 4, 32}, {150, 136, 416}, {128, 128, 512}}) {
    const Matrix a = randomMatrix(m * k, bits, random), b = randomMatrix(n * k, bits, random);
    const GemmProblem problem = {gpu.upload(a.packed), gpu.upload(b.packed), gpu.allocate(4 * m * n), m, n, k};
    const CUdeviceptr planned = gpu.upload(std::vector<GemmPlan>(1));
    OK(gpu.run(prepare, {.block = {1, 1, 1}}, {&problem, &planned}));
    const GemmPlan plan = gpu.download<GemmPlan>(planned, 1)[0];
    OK(gpu.run(gemm, {{(m + 127u) / 128, (n + 127u) / 128, 1}, {128, 1, 1}, plan.sharedBytes}, {plan.parameters}));
    const Words result = gpu.download(problem.result, m * n);
    for (int index = 0; index < m * n; ++index) {
      const double *row = &a.values[index / n * k], *column = &b.values[index % n * k];
      double sum = 0;
      for (int step = 0; step < k; ++step) sum += row[step] * column[step];
      CHECK(sum == (bits == 16 ? double(std::bit_cast<float>(result[index])) : double(int32_t(result[index]))));
    }
  }
  // The last shape is one whole tile, for which CUTLASS's layouts are free of conflicts and read each byte once.
  CHECK(log.last("mma") == 128u * 128 * 512 / multiplicationsPerMma);
  CHECK_THAT(log.last("mainLoopBankConflicts") == conflicts, log.lastLine());
  CHECK_THAT(log.last("sectorsRead") == 2u * 128 * 512 * bits / 8 / 32, log.lastLine());
}

TEST(cutlassInt4) { checkGemm("cutlass_s4", 4, 16 * 8 * 64); }
TEST(cutlassInt8) { checkGemm("cutlass_s8", 8, 16 * 8 * 32); }
TEST(cutlassHalf) { checkGemm("cutlass_f16", 16, 16 * 8 * 16); }
// In this one's PTX each 16-byte store is four 4-byte ones, which ptxas merges and the device does not: 4 warps make
// 32 such stores in each of 4 rounds, and each takes 3 extra wavefronts.
TEST(cutlassTuringInt4) { checkGemm("turing_s4", 4, 8 * 8 * 32, 4 * 32 * 4 * 3); }

}  // namespace
}  // namespace dq::device::test
