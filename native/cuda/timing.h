// Measurements with CUDA events. Each blocks until it is done.
#pragma once

#include <optional>

#include "cuda/work.h"

namespace dq::cuda {

// The least milliseconds of `passes` replays, after one to warm up.
double timeGraph(const Graph& graph, size_t passes);

// Operations per second of a loop of nothing but one MMA: "s4", "s8", "f16" or "fp4". None if the card lacks it.
std::optional<double> measurePeak(Device& device, const std::string& mma, size_t rounds);

struct CublasProblem {
  std::string library;
  size_t tokens;
  size_t inFeatures;
  size_t outFeatures;
  size_t copies;  // of the weight, which take turns
  size_t calls;   // in a pass
  size_t passes;
  bool isInt8;
};

// The least milliseconds for one GEMM: of f16 with f32 sums, or of int8 into int32. Throws DQ_NOT_FOUND if the library
// does not load or start.
double timeCublas(Device& device, const CublasProblem& problem);

}  // namespace dq::cuda
