// A test runner small enough to cross-compile with nothing but a compiler.
#pragma once

#include <source_location>
#include <string>
#include <vector>

#include "core/error.h"
#include "cpu/context.h"

namespace dq::test {

// Define one at namespace scope for each test.
struct Test {
  enum Devices { kCpu = 1, kGpus = 2 };

  Test(const char* name, void (*body)(), int devices = kCpu);
};

// A test of allBackends(), which runs on GPUs too.
struct ConformanceTest : Test {
  ConformanceTest(const char* name, void (*body)()) : Test(name, body, kCpu | kGpus) {}
};

// `detail` is called only on failure.
template <class Detail>
void expect(bool condition, const Detail& detail, std::source_location where = std::source_location::current()) {
  if (!condition) fail("EXPECT", where.file_name(), ":", where.line(), ": ", detail());
}

inline void expect(bool condition, std::source_location where = std::source_location::current()) {
  expect(condition, [] { return "expected true"; }, where);
}

template <class Body>
void expectError(const char* code, const std::string& words, const Body& body,
                 std::source_location where = std::source_location::current()) {
  std::string got = "no error";
  try {
    body();
  } catch (const Error& error) {
    got = std::string(error.code()) + ": " + error.what();
  }
  expect(got.starts_with(code) && got.find(words) != std::string::npos, [&] { return got; }, where);
}

// Every instruction set that runs here, with and without pairing where it can pair.
const std::vector<cpu::Kernels>& allKernels();

// A context on a pool of 1 or 3 threads.
cpu::Context contextFor(const cpu::Kernels& kernels, size_t threads = 3);

}  // namespace dq::test
