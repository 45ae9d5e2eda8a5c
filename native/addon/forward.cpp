#include "addon/forward.h"

#include <cstring>
#include <vector>

#include "addon/job.h"
#include "addon/layers.h"
#include "addon/values.h"
#include "core/buffer.h"

namespace dq::addon {
namespace {

enum InputArgument : size_t { kInput, kInputType, kTokens, kPrologue, kFirstTarget };
enum PrologueEntry : uint32_t { kNorm, kEpsilon, kFirstOperand };
enum TargetArgument : size_t {
  kLayer,
  kOut,
  kOutType,
  kOutIsShared,
  kActivation,
  kGate,
  kGateType,
  kGateRows,
  kResidual,
  kResidualType,
  kTargetArguments
};

struct Target {
  std::shared_ptr<const cpu::Layer> layer;
  cpu::Epilogue epilogue;
  Matrix out;
};

struct Call {
  Matrix input;
  cpu::Prologue prologue;
  std::vector<Target> targets;
  std::vector<const cpu::Layer*> layers;

  void run(const cpu::Context& context) const {
    const cpu::Tokens tokens = cpu::Layer::encode(context, layers, input, prologue);
    for (const Target& target : targets) target.layer->multiply(context, tokens, target.epilogue);
  }
  const cpu::Kernels& kernels() const { return layers.front()->kernels(); }
};

std::array<std::pair<cpu::RepeatedRows*, const char*>, 4> operandsOf(cpu::Prologue& prologue) {
  return {{{&prologue.weight, "norm.weight"},
           {&prologue.bias, "norm.bias"},
           {&prologue.scale, "modulation.scale"},
           {&prologue.shift, "modulation.shift"}}};
}

cpu::RepeatedRows repeatedRowsFrom(Napi::Value array, Napi::Value dtype, Napi::Value rowCount, size_t tokens,
                                   size_t columns, const char* name) {
  if (tokens == 0 || array.IsUndefined()) return {};
  const size_t rows = sizeFrom(rowCount);
  if (rows == 0 || tokens % rows != 0) fail(code::kShapeMismatch, "the rows of ", name, " must divide the tokens");
  return {matrixFrom(array, dtype, rows, columns, name), tokens / rows};
}

Target readTarget(const Napi::CallbackInfo& call, size_t start, size_t tokens) {
  Target target{layerFrom(call[start + kLayer]), {}, {}};
  const size_t columns = target.layer->outFeatures();
  cpu::Epilogue& epilogue = target.epilogue;
  target.out = matrixFrom(call[start + kOut], call[start + kOutType], tokens, columns, "out");
  epilogue.outType = target.out.dtype;
  epilogue.out = const_cast<void*>(target.out.data);
  epilogue.activation = static_cast<cpu::Activation>(sizeFrom(call[start + kActivation]));
  epilogue.gate =
      repeatedRowsFrom(call[start + kGate], call[start + kGateType], call[start + kGateRows], tokens, columns, "gate");
  if (!call[start + kResidual].IsUndefined()) {
    epilogue.residual = matrixFrom(call[start + kResidual], call[start + kResidualType], tokens, columns, "residual");
  }
  return target;
}

bool overlap(const Matrix& a, const Matrix& b) {
  const auto startA = reinterpret_cast<uintptr_t>(a.data);
  const auto startB = reinterpret_cast<uintptr_t>(b.data);
  return std::max(startA, startB) < std::min(startA + a.bytes(), startB + b.bytes());
}

// An output may share memory with the input, which is read first, or be its own residual.
void refuseOverlaps(const std::vector<Target>& targets) {
  for (const Target& writer : targets) {
    for (const Target& other : targets) {
      const Matrix& residual = other.epilogue.residual;
      const bool same = &writer == &other;
      const bool inPlace = same && residual.data == writer.out.data && residual.dtype == writer.out.dtype;
      if (overlap(writer.out, other.epilogue.gate)) fail(code::kInvalidArgument, "out overlaps a gate");
      if (!same && overlap(writer.out, other.out)) fail(code::kInvalidArgument, "two outputs overlap");
      if (!inPlace && overlap(writer.out, residual))
        fail(code::kInvalidArgument, "out overlaps a residual without being the same tensor");
    }
  }
}

Call readCall(const Napi::CallbackInfo& call) {
  Call result;
  const size_t tokens = sizeFrom(call[kTokens]);
  size_t start = kFirstTarget;
  do {
    result.targets.push_back(readTarget(call, start, tokens));
    result.layers.push_back(result.targets.back().layer.get());
    start += kTargetArguments;
  } while (start < call.Length());

  const cpu::Layer& first = *result.layers.front();
  for (size_t index = 1; index < result.layers.size(); ++index) {
    if (!first.sharesTokensWith(*result.layers[index])) {
      fail(code::kIncompatibleLayers, "layer ", index,
           " differs from layer 0 in input width, smoothing, rotation, seed, channel order, group size or activation "
           "format");
    }
  }
  refuseOverlaps(result.targets);
  result.input = matrixFrom(call[kInput], call[kInputType], tokens, first.inFeatures(), "the input");
  result.prologue = prologueFrom(call[kPrologue], result.input);
  return result;
}

// Node-API cannot pin a buffer against transfer, so a job works on copies of all that user code can reach.
struct DetachedCall {
  Call call;
  std::vector<Buffer> copies{};
  std::vector<size_t> sharedOutputs{};

  void* allocate(size_t bytes) { return copies.emplace_back(Buffer::scratch(bytes)).data(); }
  void copy(Matrix& matrix) {
    if (matrix.bytes() > 0) matrix.data = std::memcpy(allocate(matrix.bytes()), matrix.data, matrix.bytes());
  }
};

}  // namespace

cpu::Prologue prologueFrom(Napi::Value value, const Matrix& input) {
  cpu::Prologue prologue;
  if (value.IsUndefined()) return prologue;
  const auto entries = value.As<Napi::Array>();
  prologue.norm = static_cast<cpu::Norm>(sizeFrom(entries.Get(kNorm)));
  prologue.epsilon = entries.Get(kEpsilon).As<Napi::Number>();
  uint32_t next = kFirstOperand;
  for (const auto& [operand, name] : operandsOf(prologue)) {
    *operand = repeatedRowsFrom(entries.Get(next), entries.Get(next + 1), entries.Get(next + 2), input.rows,
                                input.columns, name);
    next += 3;
  }
  return prologue;
}

Napi::Value privateForwardJob(const Napi::CallbackInfo& call) {
  const Call parsed = readCall(call);
  return makeJob(call, parsed.kernels(), [parsed](const cpu::Context& context) { parsed.run(context); });
}

Napi::Value forwardSync(const Napi::CallbackInfo& call) {
  const Call parsed = readCall(call);
  runNow(parsed.kernels(), [&](const cpu::Context& context) { parsed.run(context); });
  return {};
}

Napi::Value forwardJob(const Napi::CallbackInfo& call) {
  const auto state = std::make_shared<DetachedCall>(DetachedCall{readCall(call)});
  state->copy(state->call.input);
  for (const auto& [operand, name] : operandsOf(state->call.prologue)) state->copy(*operand);
  for (size_t index = 0; index < state->call.targets.size(); ++index) {
    Target& target = state->call.targets[index];
    state->copy(target.epilogue.gate);
    state->copy(target.epilogue.residual);
    if (target.out.bytes() > 0 && call[kFirstTarget + index * kTargetArguments + kOutIsShared].ToBoolean()) {
      target.epilogue.out = state->allocate(target.out.bytes());
      state->sharedOutputs.push_back(index);
    }
  }
  const auto deliver = [state](Napi::Array arguments) {
    for (const size_t index : state->sharedOutputs) {
      const Target& target = state->call.targets[index];
      const Napi::Value out = arguments.Get(static_cast<uint32_t>(kFirstTarget + index * kTargetArguments + kOut));
      std::memcpy(bytesOf(out, target.out.bytes(), "out"), target.epilogue.out, target.out.bytes());
    }
    return arguments.Env().Undefined();
  };
  return makeJob(
      call, state->call.kernels(), [state](const cpu::Context& context) { state->call.run(context); }, deliver);
}

}  // namespace dq::addon
