#include <cstdio>
#include <cstdlib>
#include <list>
#include <thread>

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

  std::string name() const override { return device_.info().name; }
  size_t cacheFloats(const KvShape& shape) const override { return cuda::cacheFloats(shape); }

  std::string formatOf(const Attention& op) const override {
    const cuda::KvFormat format = cuda::HeadLayout::of(op.headWidth, op.bits).format;
    return format == cuda::KvFormat::Bytes ? "int8" : format == cuda::KvFormat::Halves ? "f32 on f16" : "f32";
  }

  void attend(const Attention& given, bool) const override {
    cuda::Work work(device_);
    Attention op = given;
    const auto placeRows = [&](TokenRows& rows, size_t tokens, size_t heads) {
      rows.data = place(work, rows.floats(), (op.sequences * tokens - 1) * rows.stride + heads * op.headWidth);
    };
    placeRows(op.queries, op.queryCount, op.heads);
    placeRows(op.keys, op.keyCount, op.kvHeads);
    placeRows(op.values, op.keyCount, op.kvHeads);
    const size_t cacheFloats = (op.words != nullptr ? op.pageCount : op.sequences) * cuda::cacheFloats(op.kvShape());
    op.cache = place(work, op.cache, cacheFloats);
    op.past = place(work, op.past, 1);
    op.words = place(work, op.words, op.wordCount);
    op.keyMask = place(work, op.keyMask, op.sequences * op.maxKeys);
    op.bias = place(work, op.bias,
                    (op.sequences - 1) * op.biasStrides[0] + (op.heads - 1) * op.biasStrides[1] +
                        (op.queryCount - 1) * op.biasStrides[2] + op.maxKeys);
    op.rope.table = place(work, op.rope.table, 2 * op.rope.tableRows * op.rope.pairs);
    for (HeadNorm* norm : {&op.queryNorm, &op.keyNorm}) {
      for (const void** weight : {&norm->weight, &norm->leadingWeight})
        *weight = place(work, *weight, op.headWidth * sizeof(float));
    }
    const size_t bytes = size_t{op.sequences} * op.queryCount * op.outStride * sizeof(float);
    op.out = work.scratch(bytes);
    cuda::run(work, op);
    work.submit();
    cuda::download(device_, given.out, cuda::addressOf(op.out), bytes);
    if (op.cache != nullptr)
      cuda::download(device_, given.cache, cuda::addressOf(op.cache), cacheFloats * sizeof(float));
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

std::vector<cuda::Device*> gpus;

const Test crowded(
    "a pool keeps freed memory for the next call, unless the card is nearly full",
    [] {
      for (cuda::Device* device : gpus) {
        const auto freeBytes = [&] {
          const cuda::Device::Scope scope(*device);
          size_t free = 0;
          size_t total = 0;
          cuda::driver().cuMemGetInfo(&free, &total);
          return free;
        };
        const size_t total = device->info().memoryBytes;
        const auto freeAfterLeaving = [&](size_t bytes) {
          for (std::list<cuda::Memory> held; freeBytes() > bytes;) held.emplace_back(*device, total / 64);
          // The device looks only so often.
          std::this_thread::sleep_for(std::chrono::milliseconds(300));
          cuda::Event(*device).wait();
          return freeBytes();
        };
        expect(freeAfterLeaving(total / 4) <= total / 4);
        expect(freeAfterLeaving(total / 16) > total / 4);
      }
    },
    Test::kGpus);

}  // namespace

Backends cudaBackends(const std::string& fatbin) {
  const char* driver = std::getenv("DQ_CUDA_DRIVER");
  const cuda::Paths paths{driver == nullptr ? "" : driver, fatbin};
  // So that small layers take several slices.
  cuda::sliceBytes() = 8192;
  Backends backends;
  for (const cuda::DeviceInfo& info : cuda::listDevices(paths)) {
    std::printf("on %s\n", info.name.c_str());
    gpus.push_back(&cuda::Device::open(paths, info.ordinal));
    backends.push_back(std::make_unique<CudaBackend>(*gpus.back()));
  }
  return backends;
}

}  // namespace dq::test
