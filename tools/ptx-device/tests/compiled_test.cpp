// Runs nvcc's output for ordinary CUDA C++, and checks how a fatbin's image is chosen.
#include <cmath>

#include "harness.h"
#include "kernels/ordinary.h"

namespace dq::device::test {
namespace {

CUfunction loadOrdinary(const Gpu& gpu, const char* name) { return gpu.load(builtFile("ordinary.fatbin"), name); }

void checkMaths(const Gpu& gpu) {
  std::vector<float> inputs;
  // The large ones take the slow path of sinf.
  for (int index = 0; index < 40; ++index)
    inputs.push_back((index % 2 ? -0.013f : 0.017f) * std::pow(1.7f, float(index)));
  const CUdeviceptr in = gpu.upload(inputs), out = gpu.allocate(4 * 40 * kMathsResults);
  OK(gpu.run(loadOrdinary(gpu, "maths"), {.block = {40, 1, 1}}, {&in, &out}));
  const std::vector<float> results = gpu.download<float>(out, 40 * kMathsResults);
  for (int index = 0; index < 40; ++index) {
    const double x = inputs[index], size = std::fabs(x);
    const double expected[] = {std::sin(x),  std::exp(-size / 64), std::log(size),      std::erf(x),
                               std::tanh(x), std::pow(size, 0.3f), 1 / std::sqrt(size), std::exp(-size / 64)};
    for (int which = 0; which < kMathsResults; ++which) {
      CHECK(std::fabs(results[index * kMathsResults + which] - expected[which]) <=
            3e-7 * std::fabs(expected[which]) + 1e-44);
    }
  }
}

void checkHalves(const Gpu& gpu) {
  std::vector<float> inputs(32);
  for (int index = 0; index < 32; ++index) inputs[index] = float(index - 16) / 4;
  const CUdeviceptr in = gpu.upload(inputs), out = gpu.allocate(4 * 96);
  OK(gpu.run(loadOrdinary(gpu, "halves"), {}, {&in, &out}));
  const std::vector<float> results = gpu.download<float>(out, 96);
  for (int index = 0; index < 32; ++index) {
    const float x = inputs[index];
    CHECK(results[3 * index] == 1 + std::fabs(x) / 2 && results[3 * index + 1] == 1 - 4 * x * x &&
          results[3 * index + 2] == 1);
  }
}

void checkSpaces(const Gpu& gpu) {
  const SpacesParameters parameters = {gpu.allocate(256), {3, 10, 20, 30, 40, 50, 60, 70}};
  OK(gpu.run(loadOrdinary(gpu, "spaces"), {.block = {64, 1, 1}, .sharedBytes = 256}, {&parameters}));
  const std::vector<int> results = gpu.download<int>(parameters.out, 64);
  const int constants[] = {3, -5, 7, 11}, globals[] = {-100, 200, 300, 0};
  for (int t = 0; t < 64; ++t) {
    const int sources[] = {1063 - t, 2000 + (t ^ 1), t + (t + 5) % 8, parameters.words[t % 8], constants[t % 4]};
    CHECK(results[t] == sources[t % 5] + globals[t % 4] + parameters.words[7 - t % 8] + 32);
  }
}

void checkBranches(const Gpu& gpu, const LaunchLog& log) {
  std::mt19937 random(2);
  Words inputs(1024);
  for (uint32_t& input : inputs) input = random();
  const CUdeviceptr in = gpu.upload(inputs), out = gpu.allocate(4096);
  OK(gpu.run(loadOrdinary(gpu, "branches"), {{8, 1, 1}, {128, 1, 1}}, {&in, &out}));
  const Words results = gpu.download(out, 1024);
  for (int t = 0; t < 1024; ++t) CHECK(results[t] == wander(inputs[t]) + wander(inputs[t ^ 1]));
  CHECK(log.last("sectorsWritten") == 4096 / 32);
}

// The fatbin has machine code for sm_75, sm_86 and sm_120f, and PTX for sm_86.
const bool kGenerationsAdded = [] {
  for (const auto& [capability, image] :
       {std::pair{75, 75}, {86, 86}, {89, 86}, {90, 86}, {100, 86}, {120, 120}, {121, 120}}) {
    addTest("compiledCodeOn" + std::to_string(capability), [capability = capability, image = image] {
      const LaunchLog log;
      const Gpu gpu(std::to_string(capability));
      const CUdeviceptr out = gpu.allocate(4);
      OK(gpu.run(loadOrdinary(gpu, "architecture"), {}, {&out}));
      CHECK(gpu.download<int>(out, 1)[0] == image);
      checkMaths(gpu);
      checkHalves(gpu);
      checkSpaces(gpu);
      checkBranches(gpu, log);
    });
  }
  for (const std::string capability : {"61", "70", "80"}) {
    addTest("noImageFor" + capability, [capability] {
      const Gpu gpu(capability);
      CUmodule module;
      FAILS_WITH(CUDA_ERROR_NO_BINARY_FOR_GPU, cuModuleLoadData(&module, builtFile("ordinary.fatbin").c_str()));
    });
  }
  for (const std::string capability : {"86", "120"}) {
    addTest("registersLimitTheBlockOn" + capability, [capability] {
      const Gpu gpu(capability);
      const CUdeviceptr data = gpu.upload(Words(192));
      FAILS_WITH(CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES,
                 gpu.run(loadOrdinary(gpu, "hungry"), {.block = {1024, 1, 1}}, {&data}));
      OK(gpu.run(loadOrdinary(gpu, "hungry"), {.block = {512, 1, 1}}, {&data}));
    });
  }
  return true;
}();

TEST(machineCodeMustMatchAKeptCubin) {
  const Gpu gpu("86");
  std::string image = builtFile("ordinary.fatbin");
  const std::string cubin = builtFile("ordinary_86.cubin");
  image[image.find(cubin) + cubin.size() / 2] ^= 1;
  CUmodule module;
  FAILS_WITH(CUDA_ERROR_INVALID_IMAGE, cuModuleLoadData(&module, image.c_str()));
  CHECK(lastFaultHas("identical"));
  FAILS_WITH(CUDA_ERROR_INVALID_IMAGE, cuModuleLoadData(&module, "not an image"));
}

}  // namespace
}  // namespace dq::device::test
