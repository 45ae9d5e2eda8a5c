#include "addon/forward.h"

#include <vector>

#include "addon/call.h"
#include "addon/job.h"
#include "addon/layers.h"
#include "addon/values.h"
#include "core/buffer.h"
#include "cpu/forward.h"

namespace dq::addon {
namespace {

using cpu::copyBytes;

struct HostCall : Call<cpu::Layer> {
  explicit HostCall(const Napi::CallbackInfo& call) : Call(readCall<cpu::Layer>(call, kHostMatrix)) {}

  void run(const cpu::Context& context) const { cpu::forward(context, layers, input, prologue, targets); }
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
