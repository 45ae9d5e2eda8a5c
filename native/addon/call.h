// Reading the arguments of a forward call, for any back end. They are flat, since reading properties from native
// code would cost more than a small layer does. `readMatrix` takes the arguments of matrixFrom().
#pragma once

#include <array>
#include <cstring>
#include <vector>

#include "addon/handles.h"
#include "addon/values.h"
#include "core/target.h"

namespace dq::addon {

enum InputArgument : size_t { kInput, kInputType, kTokens, kPrologue, kFirstTarget };
enum PrologueEntry : uint32_t { kNorm, kEpsilon, kFirstOperand, kPatches = kFirstOperand + 12, kGrids };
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
  kPitch,
  kTargetArguments
};

template <class Layer>
struct Call {
  Matrix input;
  Prologue prologue;
  std::shared_ptr<const std::vector<StaticGrid>> grids;  // the prologue's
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

template <class ReadMatrix>
RepeatedRows repeatedRowsFrom(Napi::Value array, Napi::Value dtype, Napi::Value rowCount, size_t tokens, size_t columns,
                              const char* name, const ReadMatrix& readMatrix) {
  if (tokens == 0 || array.IsUndefined()) return {};
  const size_t rows = sizeFrom(rowCount);
  if (rows == 0 || tokens % rows != 0) fail(code::kShapeMismatch, "the rows of ", name, " must divide the tokens");
  return {readMatrix(array, dtype, rows, columns, name), tokens / rows};
}

// Its fields in their order, as 32-bit words.
inline Patches patchesFrom(Napi::Value prologue) {
  Patches patches{};
  const Napi::Value words = prologue.IsUndefined() ? prologue : prologue.As<Napi::Array>().Get(kPatches);
  if (words.IsUndefined()) return patches;
  std::memcpy(&patches, bytesOf(words, sizeof patches, "the patches"), sizeof patches);
  for (const Patches::Axis& axis : {patches.y, patches.x})
    expectShape(axis.size > 0 && axis.taps > 0 && axis.outputs > 0);
  return patches;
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
  prologue.patches = patchesFrom(value);
  const Patches& patches = prologue.patches;
  expectShape(patches.channels == 0 || (prologue.empty() && input.columns == patches.channels &&
                                        input.rows % (size_t{patches.y.size} * patches.x.size) == 0));
  if (patches.channels > 0 && std::max(input.rows, prologue.tokensOf(input)) > INT32_MAX)
    fail(code::kLimitExceeded, "a convolution takes and gives fewer than 2^31 pixels");
  return prologue;
}

// The part and the greatest code, and then a scale and a zero point for each grid.
inline std::shared_ptr<const std::vector<StaticGrid>> gridsFrom(Napi::Value prologue) {
  const Napi::Value entry = prologue.IsUndefined() ? prologue : prologue.As<Napi::Array>().Get(kGrids);
  if (entry.IsUndefined()) return nullptr;
  const auto numbers = entry.As<Napi::Array>();
  const auto at = [&](uint32_t index) { return numbers.Get(index).As<Napi::Number>(); };
  const auto grids = std::make_shared<std::vector<StaticGrid>>();
  for (uint32_t index = 2; index < numbers.Length(); index += 2)
    grids->push_back({static_cast<StaticGrid::Part>(sizeFrom(at(0))), at(index), at(index + 1), at(1)});
  return grids;
}

template <class ReadMatrix>
Target readTarget(const Napi::CallbackInfo& call, size_t start, size_t tokens, size_t columns,
                  const ReadMatrix& readMatrix) {
  const size_t pitch = sizeFrom(call[start + kPitch]);
  // With a pitch, it is read as one long row from the first column to the last.
  const bool isWhole = pitch == 0 || tokens == 0;
  Target target = targetAt(readMatrix(call[start + kOut], call[start + kOutType], isWhole ? tokens : 1,
                                      isWhole ? columns : (tokens - 1) * pitch + columns, "out"));
  Output& output = target.output;
  output.pitch = pitch;
  output.activation = static_cast<Activation>(sizeFrom(call[start + kActivation]));
  output.gate = repeatedRowsFrom(call[start + kGate], call[start + kGateType], call[start + kGateRows], tokens, columns,
                                 "gate", readMatrix);
  if (!call[start + kResidual].IsUndefined()) {
    output.residual = readMatrix(call[start + kResidual], call[start + kResidualType], tokens, columns, "residual");
  }
  expectShape(pitch == 0 || (pitch >= columns && output.gate.data == nullptr && output.residual.data == nullptr));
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
  const Patches patches = patchesFrom(call[kPrologue]);
  const size_t pixels =
      patches.channels == 0 ? tokens : tokens / patches.y.outputs / patches.x.outputs * patches.y.size * patches.x.size;
  result.input = readMatrix(call[kInput], call[kInputType], pixels,
                            patches.channels == 0 ? first.inFeatures() : patches.channels, "the input");
  Prologue& prologue = result.prologue = prologueFrom(call[kPrologue], result.input, readMatrix);
  expectShape(prologue.tokensOf(result.input) == tokens && prologue.columnsOf(result.input) == first.inFeatures());
  result.grids = gridsFrom(call[kPrologue]);
  if (result.grids) prologue.grids = *result.grids;
  expectShape(prologue.grids.empty() || (first.takesStaticGrid() && tokens % prologue.grids.size() == 0));
  for (Target& target : result.targets) {
    target.output.productOnly = prologue.part() == StaticGrid::Part::Low;
    expectShape(target.output.pitch == 0 || (Layer::kTakesPitch && patches.channels == 0));
  }
  return result;
}

template <class Layer>
Napi::Value sharesTokens(const Napi::CallbackInfo& call) {
  return Napi::Boolean::New(call.Env(),
                            Handles<Layer>::from(call[0])->sharesTokensWith(*Handles<Layer>::from(call[1])));
}

inline constexpr auto kHostMatrix = [](auto... arguments) { return matrixFrom(arguments...); };

}  // namespace dq::addon
