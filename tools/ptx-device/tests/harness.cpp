#include "harness.h"

#include <sys/wait.h>
#include <unistd.h>

#include <filesystem>
#include <fstream>
#include <sstream>

namespace dq::device::test {
namespace {

struct Test {
  std::string name;
  std::function<void()> body;
};

std::vector<Test>& tests() {
  static std::vector<Test> all;
  return all;
}

std::string readFile(const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  CHECK_THAT(file.is_open(), "cannot read " + path);
  return (std::ostringstream() << file.rdbuf()).str();
}

// Expected faults print to stderr, so that is shown only for a test that fails.
bool passes(const Test& test) {
  std::FILE* errors = std::tmpfile();
  std::fflush(stdout);
  const pid_t child = fork();
  if (child == 0) {
    dup2(fileno(errors), STDERR_FILENO);
    alarm(120);
    test.body();
    std::exit(0);
  }
  int status = -1;
  waitpid(child, &status, 0);
  if (status != 0) {
    std::printf("FAILED %s (status %d)\n", test.name.c_str(), status);
    std::rewind(errors);
    for (int c; (c = std::fgetc(errors)) != EOF;) std::putchar(c);
  }
  std::fclose(errors);
  return status == 0;
}

}  // namespace

bool addTest(const std::string& name, std::function<void()> body) {
  tests().push_back({name, std::move(body)});
  return true;
}

void fail(const char* file, int line, const std::string& what) {
  std::fprintf(stderr, "%s:%d: %s\n", file, line, what.c_str());
  std::exit(1);
}

void checkResult(CUresult actual, CUresult expected, const char* file, int line, const char* call) {
  if (actual != expected)
    fail(file, line, call + (" gave " + std::to_string(actual) + ", not " + std::to_string(expected)));
}

Gpu::Gpu(const std::string& capabilities) {
  setenv("DQ_TEST_DEVICE", capabilities.c_str(), 1);
  setenv("DQ_TEST_DEVICE_KERNELS", DQ_BUILD_FOLDER, 0);
  OK(cuInit(0));
  OK(cuDevicePrimaryCtxRetain(&context, 0));
  OK(cuCtxPushCurrent(context));
  OK(cuStreamCreate(&stream, CU_STREAM_NON_BLOCKING));
}

CUfunction Gpu::load(const std::string& image, const char* name) const {
  CUmodule module;
  CUfunction function;
  OK(cuModuleLoadData(&module, image.c_str()));
  OK(cuModuleGetFunction(&function, module, name));
  return function;
}

CUdeviceptr Gpu::allocate(size_t bytes) const {
  CUdeviceptr address;
  OK(cuMemAlloc(&address, bytes));
  return address;
}

CUresult Gpu::launch(CUfunction function, const Shape& shape, std::vector<const void*> parameters) const {
  return cuLaunchKernel(function, shape.grid[0], shape.grid[1], shape.grid[2], shape.block[0], shape.block[1],
                        shape.block[2], shape.sharedBytes, stream, const_cast<void**>(parameters.data()), nullptr);
}

CUresult Gpu::run(CUfunction function, const Shape& shape, std::vector<const void*> parameters) const {
  const CUresult launched = launch(function, shape, std::move(parameters));
  return launched != CUDA_SUCCESS ? launched : cuStreamSynchronize(stream);
}

std::string probe(const std::string& body, const std::string& target, const std::string& directives) {
  return ".version 9.0\n.target " + target + "\n.address_size 64\n" +
         ".visible .entry probe(.param .u64 first, .param .u64 second) " + directives + R"( {
    .reg .pred %p<8>; .reg .b8 %b<4>; .reg .b16 %h<8>; .reg .b32 %r<32>, %t, %t4, %s; .reg .b64 %d<8>, %in, %out, %mine, %result;
    .shared .align 16 .b8 tile[1024];
    ld.param.u64 %in, [first]; ld.param.u64 %out, [second]; mov.u32 %t, %tid.x; shl.b32 %t4, %t, 2; mov.u32 %s, tile;
    mad.wide.u32 %mine, %t, 4, %in; mad.wide.u32 %result, %t, 4, %out;
    )" + body +
         "\nret;\n}\n";
}

std::string builtFile(const std::string& name) { return readFile(DQ_BUILD_FOLDER "/" + name); }

bool lastFaultHas(const std::string& text) {
  return std::string(dqTestDeviceLastFault()).find(text) != std::string::npos;
}

LaunchLog::LaunchLog() : path_(DQ_BUILD_FOLDER "/launches-" + std::to_string(getpid()) + ".log") {
  setenv("DQ_TEST_DEVICE_LOG", path_.c_str(), 1);
}

LaunchLog::~LaunchLog() { std::filesystem::remove(path_); }

std::string LaunchLog::lastLine() const {
  const std::string text = readFile(path_);
  return text.substr(text.rfind('\n', text.size() - 2) + 1);
}

uint64_t LaunchLog::last(const std::string& field) const {
  const std::string line = lastLine();
  const size_t at = line.find('"' + field + "\":");
  CHECK_THAT(at != line.npos, field + " is not in " + line);
  return std::stoull(line.substr(at + field.size() + 3));
}

}  // namespace dq::device::test

// An argument runs only the tests whose names contain it.
int main(int count, char** arguments) {
  using namespace dq::device::test;
  for (const char* suffix : {"DRIVER_VERSION", "MEMORY", "POOLS", "SMS", "KERNELS", "LOG"}) {
    unsetenv((std::string("DQ_TEST_DEVICE_") + suffix).c_str());
  }
  int passed = 0, failed = 0;
  for (const Test& test : tests()) {
    if (count < 2 || test.name.find(arguments[1]) != test.name.npos) ++(passes(test) ? passed : failed);
  }
  std::printf("test device: %d passed, %d failed\n", passed, failed);
  return failed || !passed;
}
