// K-quants scale each group by a small integer times a unit that 256 channels share. A description holds the exact
// products in f32. Taking them apart again spares a token a fifth of the bytes that it reads.
#pragma once

#include <optional>
#include <vector>

#include "core/workers.h"
#include "formats/layer_spec.h"

namespace dq::cpu {

inline constexpr size_t kUnitChannels = 256;

struct CompactScales {
  std::vector<int8_t> multiples;  // [row][group]
  std::vector<float> units;       // [row][run of kUnitChannels]
};

// Adding zero makes a product of 0 positive, whatever the unit's sign.
inline float compactScale(int8_t multiple, float unit) { return static_cast<float>(multiple) * unit + 0.0f; }

// `terms` are the spec's scales or offsets. There is a result only if it gives back every bit of them.
std::optional<CompactScales> compactScales(const Workers& workers, const WeightSpec& spec, const TensorView& terms);

}  // namespace dq::cpu
