#include "addon/forward.h"

#include <cstring>
#include <vector>

#include "addon/call.h"
#include "addon/job.h"
#include "addon/layers.h"
#include "addon/values.h"
#include "core/bands.h"
#include "core/buffer.h"

namespace dq::addon {
namespace {

// A large copy is mostly page faults, which threads take side by side.
void* copyBytes(ThreadPool& pool, void* to, const void* from, size_t bytes) {
  constexpr size_t kPiece = size_t{4} << 20;
  pool.run(divideUp(bytes, kPiece), [=](size_t piece) {
    const size_t start = piece * kPiece;
    std::memcpy(static_cast<uint8_t*>(to) + start, static_cast<const uint8_t*>(from) + start,
                std::min(kPiece, bytes - start));
  });
  return to;
}

struct HostCall : Call<cpu::Layer> {
  explicit HostCall(const Napi::CallbackInfo& call) : Call(readCall<cpu::Layer>(call, kHostMatrix)) {}

  void run(const cpu::Context& context) const {
    if (hasSeveralBands(input, prologue)) return runInBands(context);
    const cpu::Tokens tokens = cpu::Layer::encode(context, layers, input, prologue);
    for (size_t index = 0; index < layers.size(); ++index)
      layers[index]->multiply(context, tokens, targets[index].output);
  }
  void runInBands(const cpu::Context& context) const {
    Matrix pixels = input;
    const Buffer copy = writesInput(input, targets) ? Buffer::scratch(input.bytes()) : Buffer();
    if (copy.capacity() > 0) pixels.data = copyBytes(context.pool, copy.data(), input.data, input.bytes());
    forEachBand(pixels, prologue, targets,
                [&](const Matrix& band, const Prologue& own, std::span<const Output> outputs) {
                  const cpu::Tokens tokens = cpu::Layer::encode(context, layers, band, own);
                  for (size_t index = 0; index < layers.size(); ++index)
                    layers[index]->multiply(context, tokens, outputs[index]);
                });
  }
  const cpu::Kernels& kernels() const { return layers.front()->kernels(); }
};

// Node-API cannot pin a buffer against transfer, so a job works on copies of all that user code can reach.
struct DetachedCall {
  HostCall call;
  std::vector<Buffer> copies{};
  std::vector<size_t> sharedOutputs{};

  void* allocate(size_t bytes) { return copies.emplace_back(Buffer::scratch(bytes)).data(); }
  void copy(Matrix& matrix) {
    if (matrix.bytes() > 0)
      matrix.data = copyBytes(ThreadPool::shared(), allocate(matrix.bytes()), matrix.data, matrix.bytes());
  }
};

}  // namespace

Napi::Value privateForwardJob(const Napi::CallbackInfo& call) {
  const HostCall parsed(call);
  return makeJob(call, parsed.kernels(), [parsed](const cpu::Context& context) { parsed.run(context); });
}

Napi::Value forwardSync(const Napi::CallbackInfo& call) {
  const HostCall parsed(call);
  runNow(parsed.kernels(), [&](const cpu::Context& context) { parsed.run(context); });
  return {};
}

Napi::Value forwardJob(const Napi::CallbackInfo& call) {
  const auto state = std::make_shared<DetachedCall>(DetachedCall{HostCall(call)});
  state->copy(state->call.input);
  for (const auto& [operand, name] : operandsOf(state->call.prologue)) state->copy(*operand);
  for (size_t index = 0; index < state->call.targets.size(); ++index) {
    Target& target = state->call.targets[index];
    state->copy(target.output.gate);
    state->copy(target.output.residual);
    if (target.out.bytes() > 0 && call[kFirstTarget + index * kTargetArguments + kOutIsShared].ToBoolean()) {
      target.output.out = state->allocate(target.out.bytes());
      state->sharedOutputs.push_back(index);
    }
  }
  const auto deliver = [state](Napi::Array arguments) {
    for (const size_t index : state->sharedOutputs) {
      const Target& target = state->call.targets[index];
      const Napi::Value out = arguments.Get(static_cast<uint32_t>(kFirstTarget + index * kTargetArguments + kOut));
      copyBytes(ThreadPool::shared(), bytesOf(out, target.out.bytes(), "out"), target.output.out, target.out.bytes());
    }
    return arguments.Env().Undefined();
  };
  return makeJob(
      call, state->call.kernels(), [state](const cpu::Context& context) { state->call.run(context); }, deliver);
}

}  // namespace dq::addon
