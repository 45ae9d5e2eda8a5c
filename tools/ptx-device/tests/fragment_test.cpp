// Checks mma and ldmatrix against CuTe: operands are placed by its layouts and decoded by CUTLASS's number types.
#include <algorithm>
#include <bit>
#include <cute/tensor.hpp>
// The traits need the header above.
#include <cute/atom/copy_traits_sm75.hpp>
#include <cute/atom/mma_traits_sm120.hpp>
#include <cute/atom/mma_traits_sm75.hpp>
#include <cute/atom/mma_traits_sm80.hpp>

#include "harness.h"

namespace dq::device::test {
namespace {

// A CuTe layout, evaluated: where in its matrix each value of each lane lies.
struct Placement {
  int values = 0;
  std::vector<int> index;
  int at(int lane, int value) const { return index[lane + 32 * value]; }
};

template <class Layout>
Placement evaluate(Layout layout) {
  Placement placement{int(cute::size(layout)) / 32, {}};
  for (int flat = 0; flat < 32 * placement.values; ++flat) placement.index.push_back(layout(flat));
  return placement;
}

struct Mma {
  int m, n, k;
  Placement a, b, c, scaleA = {}, scaleB = {};
};

template <class Operation>
Mma describe() {
  using Traits = cute::MMA_Traits<Operation>;
  const typename Traits::Shape_MNK shape;
  Mma mma = {cute::get<0>(shape),
             cute::get<1>(shape),
             cute::get<2>(shape),
             evaluate(typename Traits::ALayout{}),
             evaluate(typename Traits::BLayout{}),
             evaluate(typename Traits::CLayout{})};
  if constexpr (requires { Traits::SFVecSize; }) {
    mma.scaleA = evaluate(typename Traits::SFALayout{});
    mma.scaleB = evaluate(typename Traits::SFBLayout{});
  }
  return mma;
}

struct Element {
  uint32_t code;
  double value;
};

int bitsOf(const std::string& type) { return type == "e2m1" ? 4 : type.ends_with("f16") ? 16 : type[1] - '0'; }

// Floats are few-bit multiples of powers of two, so that every sum is exact in f32 in any order.
Element randomElement(const std::string& type, std::mt19937& random) {
  const uint32_t bits = random();
  const float real = float(int(bits % 255) - 127) / 8;
  if (type == "f16") return {cutlass::half_t(real).raw(), real};
  if (type == "bf16") return {cutlass::bfloat16_t(real).raw(), real};
  if (type == "e2m1") return {bits % 16, float(cutlass::float_e2m1_t::bitcast(bits % 16))};
  if (type == "ue4m3") return {0x38 + bits % 12, float(cutlass::float_ue4m3_t::bitcast(0x38 + bits % 12))};
  if (type == "ue8m0") return {126 + bits % 4, float(cutlass::float_ue8m0_t::bitcast(126 + bits % 4))};
  const int range = 1 << bitsOf(type), code = bits % range;
  return {uint32_t(code), double(type[0] == 's' && code >= range / 2 ? code - range : code)};
}

// Register r of lane l is words[32 * r + l].
class Registers {
 public:
  // Appends an operand's registers and returns their names.
  std::string add(const Placement& placement, const std::vector<Element>& matrix, int bits) {
    const int first = count(), registers = placement.values * bits / 32;
    words.resize(32 * (first + registers));
    for (int lane = 0; lane < 32; ++lane) {
      for (int value = 0; value < placement.values; ++value) {
        words[32 * (first + value * bits / 32) + lane] |= matrix[placement.at(lane, value)].code << value * bits % 32;
      }
    }
    return names(first, registers);
  }
  int count() const { return int(words.size()) / 32; }

  static std::string names(int first, int registers) {
    std::string list;
    for (int index = first; index < first + registers; ++index)
      list += (list.empty() ? "{%r" : ",%r") + std::to_string(index);
    return list + "}";
  }

  Words words;
};

std::string moveRegisters(bool storing, int first, int count) {
  std::string text;
  for (int index = 0; index < count; ++index) {
    const std::string name = "%r" + std::to_string(first + index), offset = std::to_string(128 * index);
    text += storing ? "st.global.b32 [%result+" + offset + "], " + name + ";"
                    : "ld.global.b32 " + name + ", [%mine+" + offset + "];";
  }
  return text;
}

struct Scaling {
  std::string modifiers, type;
  int span = 0, byteA = 0, threadA = 0, byteB = 0, threadB = 0;
  const char* cuteKernel = nullptr;
};

// Multiplies `matrix` by random scales and appends their register. Lanes and bytes that are not selected hold decoys.
std::string addScales(Registers& registers, std::vector<Element>& matrix, const Placement& placement,
                      const Scaling& scaling, bool isA, std::mt19937& random) {
  const int rows = isA ? 16 : 8, byte = isA ? scaling.byteA : scaling.byteB,
            thread = isA ? scaling.threadA : scaling.threadB;
  std::vector<Element> scales(rows * 4);
  for (Element& scale : scales) scale = randomElement(scaling.type, random);
  const auto scaleAt = [&](int index) { return scales[index % rows + rows * (index / rows / scaling.span)]; };
  for (int index = 0; index < rows * 64; ++index) matrix[index].value *= scaleAt(index).value;
  for (int lane = 0; lane < 32; ++lane) {
    std::array<uint8_t, 4> bytes;
    for (uint8_t& decoy : bytes) decoy = uint8_t(randomElement(scaling.type, random).code);
    if ((isA ? lane % 4 / 2 : lane % 4) == thread) {
      for (int k = 0; k < 64; ++k) bytes[byte + k / scaling.span] = uint8_t(scaleAt(placement.at(lane, k)).code);
    }
    registers.words.push_back(std::bit_cast<uint32_t>(bytes));
  }
  return ", %r" + std::to_string(registers.count() - 1) + ", {" + std::to_string(byte) + "," + std::to_string(thread) +
         "}";
}

void checkMma(const Gpu& gpu, const Mma& mma, const std::string& typeA, const std::string& typeB, bool saturate = false,
              const Scaling& scaling = {}) {
  static std::mt19937 random(3);
  const bool integer = typeA.size() == 2;
  std::vector<Element> a(mma.m * mma.k), b(mma.n * mma.k), c(mma.m * mma.n);
  for (Element& element : a) element = randomElement(typeA, random);
  for (Element& element : b) element = randomElement(typeB, random);
  for (Element& element : c) {
    // Two thirds of the integer sums start at the edge of overflow.
    const int32_t small = int32_t(random() % 64), value = !integer || small % 3 == 0 ? small
                                                          : small % 3 == 1           ? INT32_MAX - small
                                                                                     : INT32_MIN + small;
    element = {integer ? uint32_t(value) : std::bit_cast<uint32_t>(float(value)), double(value)};
  }
  Registers registers;
  std::string operands = Registers::names(20, mma.c.values) + ", " + registers.add(mma.a, a, bitsOf(typeA));
  operands += ", " + registers.add(mma.b, b, bitsOf(typeB));
  operands += ", " + registers.add(mma.c, c, 32);
  if (scaling.span) {
    operands += addScales(registers, a, mma.scaleA, scaling, true, random);
    operands += addScales(registers, b, mma.scaleB, scaling, false, random);
  }
  const std::string sum = integer ? ".s32" : ".f32";
  const std::string opcode = "mma.sync.aligned.m" + std::to_string(mma.m) + "n8k" + std::to_string(mma.k) + ".row.col" +
                             scaling.modifiers + (saturate ? ".satfinite" : "") + sum + "." + typeA + "." + typeB +
                             sum + (scaling.span ? "." + scaling.type : "");
  const CUfunction function = scaling.cuteKernel
                                  ? gpu.load(builtFile("cute_block_scaled.ptx"), scaling.cuteKernel)
                                  : gpu.load(probe(moveRegisters(false, 0, registers.count()) + opcode + " " +
                                                       operands + ";" + moveRegisters(true, 20, mma.c.values),
                                                   "sm_120f"));
  const CUdeviceptr in = gpu.upload(registers.words), out = gpu.allocate(128 * mma.c.values);
  OK(gpu.run(function, {}, {&in, &out}));
  const Words results = gpu.download(out, 32 * mma.c.values);
  for (int flat = 0; flat < 32 * mma.c.values; ++flat) {
    const int index = mma.c.index[flat];
    double total = c[index].value;
    for (int k = 0; k < mma.k; ++k) total += a[index % mma.m + mma.m * k].value * b[index / mma.m + mma.n * k].value;
    if (saturate) total = std::clamp<double>(total, INT32_MIN, INT32_MAX);
    CHECK_THAT(integer ? results[flat] == uint32_t(int64_t(total)) : std::bit_cast<float>(results[flat]) == total,
               opcode + " " + operands);
  }
}

TEST(integerMmaMatchesCute) {
  using namespace cute;
  const Gpu gpu("120");
  // CUTLASS 4.2's BLayout for this form misses part of the matrix. Its later fix makes it that of m8n8k32.
  Mma narrow = describe<SM80_16x8x32_S32S4S4S32_TN>();
  narrow.b = describe<SM80_8x8x32_S32S4S4S32_TN>().b;
  const std::pair<std::string, Mma> forms[] = {
      {"4", describe<SM80_8x8x32_S32S4S4S32_TN>()},  {"4", narrow},
      {"4", describe<SM80_16x8x64_S32S4S4S32_TN>()}, {"8", describe<SM75_8x8x16_S32S8S8S32_TN>()},
      {"8", describe<SM80_16x8x16_S32S8S8S32_TN>()}, {"8", describe<SM80_16x8x32_S32S8S8S32_TN>()}};
  for (const auto& [bits, mma] : forms) {
    for (int variant = 0; variant < 8; ++variant)
      checkMma(gpu, mma, "us"[variant & 1] + bits, "us"[variant >> 1 & 1] + bits, variant & 4);
  }
}

TEST(floatMmaMatchesCute) {
  using namespace cute;
  const Gpu gpu("120");
  checkMma(gpu, describe<SM75_16x8x8_F32F16F16F32_TN>(), "f16", "f16");
  checkMma(gpu, describe<SM80_16x8x16_F32F16F16F32_TN>(), "f16", "f16");
  checkMma(gpu, describe<SM80_16x8x8_F32BF16BF16F32_TN>(), "bf16", "bf16");
  checkMma(gpu, describe<SM80_16x8x16_F32BF16BF16F32_TN>(), "bf16", "bf16");
}

TEST(blockScaledMmaMatchesCute) {
  using namespace cute;
  using SM120::BLOCKSCALED::SM120_16x8x64_TN_VS;
  const Gpu gpu("120");
  const Mma by16 = describe<SM120_16x8x64_TN_VS<float_e2m1_t, float_e2m1_t, float, float_ue4m3_t, 16>>();
  const Mma by32 = describe<SM120_16x8x64_TN_VS<float_e2m1_t, float_e2m1_t, float, float_ue8m0_t, 32>>();
  const auto check = [&](const Scaling& scaling) {
    checkMma(gpu, scaling.span == 16 ? by16 : by32, "e2m1", "e2m1", false, scaling);
  };
  check({"", "ue4m3", 16, 0, 0, 0, 0, "scaled16"});
  check({"", "ue8m0", 32, 0, 0, 0, 0, "scaled32"});
  for (int threads = 0; threads < 8; ++threads) {
    check({".kind::mxf4nvf4.block_scale.scale_vec::4X", "ue4m3", 16, 0, threads / 4, 0, threads % 4});
    for (int bytes = 0; bytes < 4; ++bytes) {
      for (const char* kind : {".kind::mxf4nvf4.block_scale.scale_vec::2X", ".kind::mxf4.block_scale.scale_vec::2X",
                               ".kind::mxf4.block_scale"}) {
        check({kind, "ue8m0", 32, bytes & 2, threads / 4, bytes % 2 * 2, threads % 4});
      }
    }
  }
}

// CuTe's layouts here count bits. Each lane names a row out of order, and each half word holds its own position.
template <class Operation>
void checkLoad(const Gpu& gpu, const std::string& modifiers) {
  using Traits = cute::Copy_Traits<Operation>;
  const Placement source = evaluate(typename Traits::SrcLayout{}), target = evaluate(typename Traits::DstLayout{});
  const int registers = target.values / 32;
  std::vector<uint16_t> memory(256, 0xffff);
  for (int lane = 0; lane < 8 * registers; ++lane) {
    for (int half = 0; half < 8; ++half) memory[8 * (lane * 5 % 32) + half] = uint16_t(source.at(lane, 16 * half) / 16);
  }
  const CUdeviceptr in = gpu.upload(memory), out = gpu.allocate(128 * registers);
  const std::string body = R"(
      mad.wide.u32 %d0, %t, 16, %in; ld.global.v4.b32 {%r0,%r1,%r2,%r3}, [%d0];
      mad.lo.u32 %r4, %t, 16, %s; st.shared.v4.b32 [%r4], {%r0,%r1,%r2,%r3}; bar.warp.sync -1;
      mul.lo.u32 %r4, %t, 5; and.b32 %r4, %r4, 31; mad.lo.u32 %r4, %r4, 16, %s;
      ldmatrix.sync.aligned.m8n8)" +
                           modifiers + ".shared.b16 " + Registers::names(0, registers) + ", [%r4];";
  OK(gpu.run(gpu.load(probe(body + moveRegisters(true, 0, registers), "sm_75")), {}, {&in, &out}));
  const Words results = gpu.download(out, 32 * registers);
  for (int lane = 0; lane < 32; ++lane) {
    for (int half = 0; half < 2 * registers; ++half) {
      CHECK_THAT(uint16_t(results[32 * (half / 2) + lane] >> half % 2 * 16) == target.at(lane, 16 * half) / 16,
                 modifiers);
    }
  }
}

TEST(ldmatrixMatchesCute) {
  const Gpu gpu("75");
  checkLoad<cute::SM75_U32x1_LDSM_N>(gpu, ".x1");
  checkLoad<cute::SM75_U32x2_LDSM_N>(gpu, ".x2");
  checkLoad<cute::SM75_U32x4_LDSM_N>(gpu, ".x4");
  checkLoad<cute::SM75_U16x2_LDSM_T>(gpu, ".x1.trans");
  checkLoad<cute::SM75_U16x4_LDSM_T>(gpu, ".x2.trans");
  checkLoad<cute::SM75_U16x8_LDSM_T>(gpu, ".x4.trans");
}

}  // namespace
}  // namespace dq::device::test
