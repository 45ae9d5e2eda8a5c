#include <cstdio>
#include <cstdlib>

#include "backend.h"
#include "cuda/layer.h"
#include "cuda/ops.h"
#include "cuda/transfer.h"
#include "cuda/weights.h"
#include "harness.h"

namespace dq::test {
namespace {

cpu::Context hostContext() { return contextFor(allKernels().back()); }

// Each operand gets an allocation of exactly its size, so that the test device sees any access past it.
void* place(cuda::Work& work, const void* data, size_t bytes) {
  if (data == nullptr) return nullptr;
  const cuda::SharedMemory memory = cuda::uploaded(work.device(), std::span(static_cast<const uint8_t*>(data), bytes));
  work.hold(memory);
  return memory->as();
}

void place(cuda::Work& work, Matrix& matrix) { matrix.data = place(work, matrix.data, matrix.bytes()); }

template <class Element>
Element* place(cuda::Work& work, const Element* data, size_t count) {
  return static_cast<Element*>(place(work, static_cast<const void*>(data), count * sizeof(Element)));
}

class CudaLayer : public PackedLayer {
 public:
  CudaLayer(cuda::Device& device, const LayerSpec& spec) : layer_(hostContext(), device, spec) {}

  void forward(const Matrix& tokens, const Prologue& prologue, const Output& given, bool other) const override {
    cuda::Work work(layer_.device());
    cuda::Input input{tokens, prologue};
    Output output = given;
    Prologue& before = input.prologue;
    for (Matrix* matrix : std::initializer_list<Matrix*>{&input.tokens, &before.weight, &before.bias, &before.scale,
                                                         &before.shift, &output.gate, &output.residual}) {
      place(work, *matrix);
    }
    const size_t bytes = tokens.rows * layer_.outFeatures() * sizeOf(output.outType);
    output.out = given.out == given.residual.data ? const_cast<void*>(output.residual.data) : work.scratch(bytes);
    const std::string key = layer_.weights().problem(tokens.rows, 1).key(layer_.device());
    cuda::preferTile(key, other ? cuda::TileKind::Medium : cuda::TileKind::Large);
    const cuda::Layer* layers[] = {&layer_};
    cuda::Layer::forward(work, input, layers, {&output, 1});
    work.submit();
    cuda::download(layer_.device(), given.out, cuda::addressOf(output.out), bytes);
  }

  std::string describeKernel(size_t tokens) const override { return layer_.describeKernel(tokens); }

  std::vector<uint8_t> codes() const override {
    std::vector<uint8_t> stream(layer_.weights().storedCodeBytes());
    layer_.weights().exportCodes(hostContext(), stream.data());
    return stream;
  }

 private:
  cuda::Layer layer_;
};

class CudaBackend : public Backend {
 public:
  explicit CudaBackend(cuda::Device& device) : device_(device) {}

  std::unique_ptr<PackedLayer> pack(const LayerSpec& spec) const override {
    return std::make_unique<CudaLayer>(device_, spec);
  }

  // Two halves are within 2^-23 of a float, on both sides, and the product of the low ones, 2^-22, is left out.
  // Between 16-bit tensors a token is one half.
  double productError(DType input, DType output) const override {
    return 0x1p-21 + (input != DType::F32 && output != DType::F32 ? 0x1p-11 : 0);
  }

  std::vector<float> attend(KvShape shape, const std::vector<float>& qkv, size_t step, float scale) const override {
    const size_t width = shape.heads * shape.headWidth;
    const cuda::Memory cache(device_, shape.floats() * sizeof(float));
    std::vector<float> y(qkv.size() / 3);
    for (uint32_t past = 0; past < shape.capacity; past += narrow32(step)) {
      const size_t count = std::min<size_t>(step, shape.capacity - past);
      cuda::Work work(device_);
      Attention op = causalAttention(shape, place(work, &qkv[past * 3 * width], count * 3 * width), count, scale);
      op.cache = cache.as<float>();
      op.past = place(work, &past, 1);
      op.out = reinterpret_cast<float*>(work.scratch(count * width * sizeof(float)));
      cuda::run(work, op);
      work.submit();
      cuda::download(device_, &y[past * width], cuda::addressOf(op.out), count * width * sizeof(float));
    }
    return y;
  }

  std::vector<double> logProbabilities(const std::vector<float>& logits,
                                       const std::vector<uint32_t>& targets) const override {
    std::vector<double> results(targets.size());
    cuda::Work work(device_);
    auto* out = reinterpret_cast<double*>(work.scratch(results.size() * sizeof(double)));
    cuda::logProbabilities(
        work, {DType::F32, place(work, logits.data(), logits.size()), targets.size(), logits.size() / targets.size()},
        place(work, targets.data(), targets.size()), out);
    work.submit();
    cuda::download(device_, results.data(), cuda::addressOf(out), results.size() * sizeof(double));
    return results;
  }

 private:
  cuda::Device& device_;
};

}  // namespace

Backends cudaBackends(const std::string& fatbin) {
  const char* driver = std::getenv("DQ_CUDA_DRIVER");
  const cuda::Paths paths{driver == nullptr ? "" : driver, fatbin};
  // So that small layers take several slices.
  cuda::sliceBytes() = 8192;
  Backends backends;
  for (const cuda::DeviceInfo& info : cuda::listDevices(paths)) {
    std::printf("on %s\n", info.name.c_str());
    backends.push_back(std::make_unique<CudaBackend>(cuda::Device::open(paths, info.ordinal)));
  }
  return backends;
}

}  // namespace dq::test
