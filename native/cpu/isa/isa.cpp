#include "cpu/isa/isa.h"

#include <cstdlib>
#include <string>

#include "core/error.h"

#if defined(DQ_X86) && defined(_MSC_VER) && !defined(__clang__)
#include <intrin.h>
#elif defined(DQ_X86)
#include <cpuid.h>
#elif defined(DQ_NEON) && defined(__linux__)
#include <sys/auxv.h>
#endif

namespace dq::cpu {
namespace {

#ifdef DQ_X86
struct CpuId {
  uint32_t eax, ebx, ecx, edx;
};

CpuId cpuId(uint32_t leaf, uint32_t subleaf = 0) {
  CpuId id{};
#if defined(_MSC_VER) && !defined(__clang__)
  __cpuidex(reinterpret_cast<int*>(&id), static_cast<int>(leaf), static_cast<int>(subleaf));
#else
  __cpuid_count(leaf, subleaf, id.eax, id.ebx, id.ecx, id.edx);
#endif
  return id;
}

// The register files that the operating system saves.
uint32_t savedState() {
#if defined(_MSC_VER) && !defined(__clang__)
  return static_cast<uint32_t>(_xgetbv(0));
#else
  uint32_t low = 0;
  uint32_t high = 0;
  asm volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
  return low;
#endif
}

void addVectorKernels(std::vector<Kernels>& supported) {
  constexpr uint32_t kFmaXsaveAvxF16c = 1u << 12 | 1u << 27 | 1u << 28 | 1u << 29;
  constexpr uint32_t kAvx2 = 1u << 5;
  constexpr uint32_t kAvx512FDqBwVl = 1u << 16 | 1u << 17 | 1u << 30 | 1u << 31;
  constexpr uint32_t kVnni = 1u << 11;
  constexpr uint32_t kVbmi = 1u << 1;
  constexpr uint32_t kAvxVnni = 1u << 4;
  constexpr uint32_t kBf16 = 1u << 5;
  constexpr uint32_t kYmmState = 0x06;
  constexpr uint32_t kZmmState = 0xe6;
  constexpr uint32_t kAmdVendor = 0x68747541;  // "Auth"
  const auto has = [](uint32_t flags, uint32_t wanted) { return (flags & wanted) == wanted; };

  const CpuId vendor = cpuId(0);
  if (vendor.eax < 7 || !has(cpuId(1).ecx, kFmaXsaveAvxF16c)) return;
  const CpuId extended = cpuId(7);
  if (!has(extended.ebx, kAvx2) || !has(savedState(), kYmmState)) return;
  supported.push_back(kAvx2Kernels);
  supported.back().splitTables = true;
  const uint32_t later = extended.eax >= 1 ? cpuId(7, 1).eax : 0;
  if (has(later, kAvxVnni)) {
    supported.push_back(kAvxVnniKernels);
    supported.back().splitTables = true;
  }
  if (!has(extended.ebx, kAvx512FDqBwVl) || !has(extended.ecx, kVnni) || !has(savedState(), kZmmState)) return;
  supported.push_back(kAvx512Kernels);
  // Zen has four vector pipes and multiplies on two, so the additions of pairing run on idle ones.
  // Intel's 512-bit additions share their two ports with the multiplies.
  supported.back().pairing = vendor.ebx == kAmdVendor;
  // Intel's bf16 dot product does no more in a cycle than its f32 multiplies.
  supported.back().bf16Dots = vendor.ebx == kAmdVendor && has(later, kBf16);
  supported.back().splitTables = supported.back().bytePermutes = has(extended.ecx, kVbmi);
}
#elif defined(DQ_NEON) && defined(__ARM_FEATURE_DOTPROD)
void addVectorKernels(std::vector<Kernels>& supported) { supported.push_back(kNeonKernels); }
#elif defined(DQ_NEON) && defined(__linux__)
void addVectorKernels(std::vector<Kernels>& supported) {
  if ((getauxval(AT_HWCAP) & HWCAP_ASIMDDP) != 0) supported.push_back(kNeonKernels);
}
#else
void addVectorKernels(std::vector<Kernels>&) {}
#endif

}  // namespace

const std::vector<Kernels>& supportedKernels() {
  // Never destroyed: a call may be in flight when the process exits.
  static const auto* supported = [] {
    auto* found = new std::vector<Kernels>{kPortableKernels};
    addVectorKernels(*found);
    return found;
  }();
  return *supported;
}

const Kernels& kernelsNamed(std::string_view isa) {
  if (isa.empty()) return supportedKernels().back();
  std::string names;
  for (const Kernels& kernels : supportedKernels()) {
    if (kernels.isa == isa) return kernels;
    names.append(names.empty() ? "" : ", ").append(kernels.isa);
  }
  fail(code::kInvalidEnvironment, "DQ_ISA is \"", isa, "\", but this CPU runs only: ", names);
}

const Kernels& defaultKernels() {
  static const Kernels& chosen = []() -> const Kernels& {
    const char* setting = std::getenv("DQ_ISA");
    return kernelsNamed(setting == nullptr ? "" : setting);
  }();
  return chosen;
}

}  // namespace dq::cpu
