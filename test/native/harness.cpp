#include "harness.h"

#include <cstdio>
#include <string_view>
#include <utility>

#include "cpu/isa.h"

namespace dq::test {
namespace {

std::vector<std::pair<std::string, void (*)()>>& registry() {
  static std::vector<std::pair<std::string, void (*)()>> tests;
  return tests;
}

}  // namespace

Test::Test(const char* name, void (*body)()) { registry().emplace_back(name, body); }

const std::vector<cpu::Kernels>& allKernels() {
  static const std::vector<cpu::Kernels> all = [] {
    std::vector<cpu::Kernels> found = cpu::supportedKernels();
    if (found.back().dotInstruction == cpu::DotInstruction::UnsignedBySigned) {
      found.push_back(found.back());
      found.back().pairing = !found.back().pairing;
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
int main(int argc, char** argv) {
  const char* fastest = dq::cpu::supportedKernels().back().isa;
  std::printf("instruction sets up to %s\n", fastest);
  int failed = argc > 1 && std::string_view(argv[1]) != fastest ? 1 : 0;
  if (failed != 0) std::printf("FAIL expected %s\n", argv[1]);
  int passed = 0;
  for (const auto& [name, body] : dq::test::registry()) {
    try {
      body();
      ++passed;
    } catch (const std::exception& error) {
      std::printf("FAIL %s\n  %s\n", name.c_str(), error.what());
      ++failed;
    }
  }
  std::printf("native: %d passed, %d failed\n", passed, failed);
  return failed == 0 ? 0 : 1;
}
