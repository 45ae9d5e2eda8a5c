// Checks what a C caller passes: pointers, options and DLPack tensors.
#pragma once

#include <algorithm>
#include <cstring>
#include <optional>

#include "core/error.h"
#include "core/target.h"
#include "formats/description.h"
#include "include/dq.h"

namespace dq::capi {

template <class Value>
Value& required(Value* pointer, const char* name) {
  if (pointer == nullptr) fail(code::kInvalidArgument, name, " is null");
  return *pointer;
}

// A newer caller's options are longer, which is fine as long as it leaves what is unknown here at zero.
template <class Options>
Options optionsFrom(const Options* given) {
  constexpr size_t kLongest = 4096;
  if (given == nullptr) return {};
  if (given->size < sizeof(Options) || given->size > kLongest)
    fail(code::kInvalidArgument, "options.size must be the struct's sizeof, ", sizeof(Options), ", got ", given->size);
  const auto* bytes = reinterpret_cast<const uint8_t*>(given);
  if (std::any_of(bytes + sizeof(Options), bytes + given->size, [](uint8_t byte) { return byte != 0; }))
    fail(code::kUnsupported, "the options set a field of a later release; upgrade libdq");
  return *given;
}

// A GPU's number, or nothing for the CPU.
using Place = std::optional<int>;

// It must be dense, row-major, aligned to its elements, and readable at `place`.
TensorView viewOf(const dq_tensor* tensor, const std::string& name, Place place);

// A float tensor that must have this shape.
Matrix matrixShaped(const dq_tensor* tensor, const char* name, const std::vector<size_t>& shape, Place place);

// Zero means the default.
double epsilonFrom(double given);

// The tokens of a call.
struct InputCall {
  Matrix input;
  Prologue prologue;
  std::vector<size_t> leading;  // the outputs' shape without its last axis
};

// It reads only the norm and the modulation of `options`.
InputCall inputFrom(const dq_tensor* x, const dq_forward_options& options, size_t inFeatures, Place place);
InputCall patchesFrom(const dq_tensor* x, const dq_window& window, size_t inFeatures, Place place);

// It reads only the output and the epilogue of `product`.
Target targetFrom(const dq_product& product, const InputCall& input, size_t outFeatures, Place place);

}  // namespace dq::capi
