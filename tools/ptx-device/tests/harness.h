// A small test runner, and a thin layer over the driver API.
//
// Each test runs in a process of its own, because faults are sticky and the environment is read once.
#pragma once

#include <cuda.h>

#include <array>
#include <cstdint>
#include <cstring>
#include <functional>
#include <random>
#include <string>
#include <vector>

extern "C" const char* dqTestDeviceLastFault();

namespace dq::device::test {

bool addTest(const std::string& name, std::function<void()> body);
[[noreturn]] void fail(const char* file, int line, const std::string& what);
void checkResult(CUresult actual, CUresult expected, const char* file, int line, const char* call);

#define TEST(name)                               \
  void name();                                   \
  const bool name##Added = addTest(#name, name); \
  void name()
#define CHECK(...) ((__VA_ARGS__) ? void() : fail(__FILE__, __LINE__, #__VA_ARGS__))
#define CHECK_THAT(condition, what) ((condition) ? void() : fail(__FILE__, __LINE__, what))
#define FAILS_WITH(error, call) checkResult(call, error, __FILE__, __LINE__, #call)
#define OK(call) FAILS_WITH(CUDA_SUCCESS, call)

using Dim3 = std::array<unsigned, 3>;
using Words = std::vector<uint32_t>;

struct Shape {
  Dim3 grid = {1, 1, 1}, block = {32, 1, 1};
  unsigned sharedBytes = 0;
};

// Makes the first device's context current, with one stream.
class Gpu {
 public:
  explicit Gpu(const std::string& capabilities = "89");

  CUfunction load(const std::string& image, const char* name = "probe") const;
  CUdeviceptr allocate(size_t bytes) const;
  CUresult launch(CUfunction function, const Shape& shape, std::vector<const void*> parameters) const;
  // Launches and waits.
  CUresult run(CUfunction function, const Shape& shape, std::vector<const void*> parameters) const;

  template <class T>
  CUdeviceptr upload(const std::vector<T>& values) const {
    const CUdeviceptr address = allocate(values.size() * sizeof(T));
    OK(cuMemcpyHtoDAsync(address, values.data(), values.size() * sizeof(T), stream));
    return address;
  }

  template <class T = uint32_t>
  std::vector<T> download(CUdeviceptr address, size_t count) const {
    std::vector<T> values(count);
    OK(cuMemcpyDtoHAsync(values.data(), address, count * sizeof(T), stream));
    return values;
  }

  CUcontext context = nullptr;
  CUstream stream = nullptr;
};

// Wraps statements in a kernel `probe(in, out)`. They find the two pointers in %in and %out, the thread's index in %t,
// 4 * %t in %t4, this thread's words at [%mine] and [%result], and 1024 bytes of shared memory at %s.
std::string probe(const std::string& body, const std::string& target = "sm_89", const std::string& directives = "");

// A file that the build made from tests/kernels.
std::string builtFile(const std::string& name);
bool lastFaultHas(const std::string& text);

// Turns on the launch log. Create it before the Gpu.
class LaunchLog {
 public:
  LaunchLog();
  ~LaunchLog();
  std::string lastLine() const;
  uint64_t last(const std::string& field) const;

 private:
  std::string path_;
};

}  // namespace dq::device::test
