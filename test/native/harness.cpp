#include "harness.h"

#include <cstdio>
#include <set>
#include <string_view>

#include "backend.h"
#include "cpu/isa/isa.h"

namespace dq::test {
namespace {

struct Entry {
  std::string name;
  void (*body)();
  int devices;
};

std::vector<Entry>& registry() {
  static std::vector<Entry> tests;
  return tests;
}

Backends backends;

}  // namespace

Test::Test(const char* name, void (*body)(), int devices) { registry().push_back({name, body, devices}); }

const Backends& allBackends() { return backends; }

const std::vector<cpu::Kernels>& allKernels() {
  static const std::vector<cpu::Kernels> all = [] {
    std::vector<cpu::Kernels> found = cpu::supportedKernels();
    if (std::string_view(found.back().isa) == "avx512") {
      found.push_back(found.back());
      found.back().pairing = !found.back().pairing;
      found.back().splitTables = found.back().bytePermutes = false;
    }
    return found;
  }();
  return all;
}

cpu::Context contextFor(const cpu::Kernels& kernels, size_t threads) {
  static ThreadPool one(1);
  static ThreadPool three(3);
  static Control control;
  return {kernels, threads == 1 ? one : three, control};
}

}  // namespace dq::test

// dq_tests [ISA]: fails unless ISA is the fastest set found, so that a run cannot pass by testing less.
// dq_tests cuda FATBIN: runs the conformance tests on every GPU.
// dq_tests only WORDS...: runs the tests whose names have any of these, and fails if one of them is in no name.
int main(int argc, char** argv) {
  const bool onGpus = argc == 3 && std::string_view(argv[1]) == "cuda";
  const bool only = argc > 2 && std::string_view(argv[1]) == "only";
  const char* fastest = dq::cpu::supportedKernels().back().isa;
  if (!onGpus) std::printf("instruction sets up to %s\n", fastest);
  dq::test::backends = onGpus ? dq::test::cudaBackends(argv[2]) : dq::test::cpuBackends();
  int failed = dq::test::backends.empty() || (argc == 2 && std::string_view(argv[1]) != fastest) ? 1 : 0;
  if (failed != 0) std::printf("FAIL expected %s\n", argv[1]);
  int passed = 0;
  std::set<std::string_view> unmatched(argv + (only ? 2 : argc), argv + argc);
  for (const auto& [name, body, devices] : dq::test::registry()) {
    bool wanted = !only && (devices & (onGpus ? dq::test::Test::kGpus : dq::test::Test::kCpu)) != 0;
    for (int word = 2; only && word < argc; ++word) {
      if (name.find(argv[word]) == name.npos) continue;
      wanted = true;
      unmatched.erase(argv[word]);
    }
    if (!wanted) continue;
    try {
      body();
      ++passed;
    } catch (const std::exception& error) {
      std::printf("FAIL %s\n  %s\n", name.c_str(), error.what());
      ++failed;
    }
  }
  for (const std::string_view word : unmatched) std::printf("FAIL no test is named %s\n", word.data());
  failed += static_cast<int>(unmatched.size());
  std::printf("native: %d passed, %d failed\n", passed, failed);
  return failed == 0 ? 0 : 1;
}
