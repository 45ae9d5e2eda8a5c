// Reading the arguments of a forward call, for any back end. They are flat, since reading properties from native
// code would cost more than a small layer does. `readMatrix` takes the arguments of matrixFrom().
#pragma once

#include <array>
#include <vector>

#include "addon/handles.h"
#include "addon/values.h"
#include "core/call.h"

namespace dq::addon {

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
  Output output;
  Matrix out;
};

template <class Layer>
struct Call {
  Matrix input;
  Prologue prologue;
  std::vector<Target> targets;
  std::vector<const Layer*> layers;
  std::vector<std::shared_ptr<const Layer>> owners;
};

inline std::array<std::pair<RepeatedRows*, const char*>, 4> operandsOf(Prologue& prologue) {
  return {{{&prologue.weight, "norm.weight"},
           {&prologue.bias, "norm.bias"},
           {&prologue.scale, "modulation.scale"},
           {&prologue.shift, "modulation.shift"}}};
}

// An output may share memory with the input, which is read first, or be its own residual.
void refuseOverlaps(const std::vector<Target>& targets);

template <class ReadMatrix>
RepeatedRows repeatedRowsFrom(Napi::Value array, Napi::Value dtype, Napi::Value rowCount, size_t tokens, size_t columns,
                              const char* name, const ReadMatrix& readMatrix) {
  if (tokens == 0 || array.IsUndefined()) return {};
  const size_t rows = sizeFrom(rowCount);
  if (rows == 0 || tokens % rows != 0) fail(code::kShapeMismatch, "the rows of ", name, " must divide the tokens");
  return {readMatrix(array, dtype, rows, columns, name), tokens / rows};
}

// Undefined gives an empty one.
template <class ReadMatrix>
Prologue prologueFrom(Napi::Value value, const Matrix& input, const ReadMatrix& readMatrix) {
  Prologue prologue;
  if (value.IsUndefined()) return prologue;
  const auto entries = value.As<Napi::Array>();
  prologue.norm = static_cast<Norm>(sizeFrom(entries.Get(kNorm)));
  prologue.epsilon = entries.Get(kEpsilon).As<Napi::Number>();
  uint32_t next = kFirstOperand;
  for (const auto& [operand, name] : operandsOf(prologue)) {
    *operand = repeatedRowsFrom(entries.Get(next), entries.Get(next + 1), entries.Get(next + 2), input.rows,
                                input.columns, name, readMatrix);
    next += 3;
  }
  if (next < entries.Length()) {
    prologue.grid = {static_cast<StaticGrid::Part>(sizeFrom(entries.Get(next))),
                     entries.Get(next + 1).As<Napi::Number>(), entries.Get(next + 2).As<Napi::Number>(),
                     entries.Get(next + 3).As<Napi::Number>()};
  }
  return prologue;
}

template <class ReadMatrix>
Target readTarget(const Napi::CallbackInfo& call, size_t start, size_t tokens, size_t columns,
                  const ReadMatrix& readMatrix) {
  Target target{{}, readMatrix(call[start + kOut], call[start + kOutType], tokens, columns, "out")};
  Output& output = target.output;
  output.outType = target.out.dtype;
  output.out = const_cast<void*>(target.out.data);
  output.activation = static_cast<Activation>(sizeFrom(call[start + kActivation]));
  output.gate = repeatedRowsFrom(call[start + kGate], call[start + kGateType], call[start + kGateRows], tokens, columns,
                                 "gate", readMatrix);
  if (!call[start + kResidual].IsUndefined()) {
    output.residual = readMatrix(call[start + kResidual], call[start + kResidualType], tokens, columns, "residual");
  }
  return target;
}

template <class Layer, class ReadMatrix>
Call<Layer> readCall(const Napi::CallbackInfo& call, const ReadMatrix& readMatrix) {
  Call<Layer> result;
  const size_t tokens = sizeFrom(call[kTokens]);
  size_t start = kFirstTarget;
  do {
    const Layer* layer = result.owners.emplace_back(Handles<Layer>::from(call[start + kLayer])).get();
    result.layers.push_back(layer);
    result.targets.push_back(readTarget(call, start, tokens, layer->outFeatures(), readMatrix));
    start += kTargetArguments;
  } while (start < call.Length());

  const Layer& first = *result.layers.front();
  for (size_t index = 1; index < result.layers.size(); ++index) {
    if (!first.sharesTokensWith(*result.layers[index])) {
      fail(code::kIncompatibleLayers, "layer ", index,
           " differs from layer 0 in input width, smoothing, rotation, seed, channel order, group size or activation "
           "format");
    }
  }
  refuseOverlaps(result.targets);
  result.input = readMatrix(call[kInput], call[kInputType], tokens, first.inFeatures(), "the input");
  result.prologue = prologueFrom(call[kPrologue], result.input, readMatrix);
  for (Target& target : result.targets) target.output.productOnly = result.prologue.grid.part == StaticGrid::Part::Low;
  expectShape(result.prologue.grid.part == StaticGrid::Part::None || first.takesStaticGrid());
  return result;
}

template <class Layer>
Napi::Value sharesTokens(const Napi::CallbackInfo& call) {
  return Napi::Boolean::New(call.Env(),
                            Handles<Layer>::from(call[0])->sharesTokensWith(*Handles<Layer>::from(call[1])));
}

inline constexpr auto kHostMatrix = [](auto... arguments) { return matrixFrom(arguments...); };

}  // namespace dq::addon
