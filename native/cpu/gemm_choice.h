// Chooses the GEMM or GEMV for a layer and a number of tokens.
#pragma once

#include "cpu/operands.h"

namespace dq::cpu {

struct Context;
struct Kernels;
class PackedWeights;

// From here on, more tokens do not change the choice: tasks of kPlaneTokens are full, and keep the threads busy.
inline constexpr size_t kManyTokens = 64;
// Nor does the choice change from this count up to that one.
inline constexpr size_t kSeveralTokens = 9;

struct GemmProblem {
  const Kernels& kernels;
  const PackedWeights* weights;  // null for a float layer
  const TokenEncoding& encoding;
  size_t tokens;
  bool areBf16 = false;  // whether the tokens are bf16 numbers when they reach the product
};

// The variants of the dot product that a kernel has.
enum class Dots { None, Bf16, Bytes, PairedRows, PairedGroups };

// One row of an instruction set's list.
struct Gemm {
  const char* name;
  bool (*fits)(const GemmProblem&);
  PanelKernel kernel = nullptr;
  Dots dots = Dots::None;
  void (*schedule)(const Context&, const Product&) = nullptr;  // in place of one kernel call for each panel
};

// Each condition may assume that the rows above its own did not fit.
namespace fits {
bool bf16Tokens(const GemmProblem&);
bool floatWeights(const GemmProblem&);
bool floatLookups(const GemmProblem&);
bool planeLookups(const GemmProblem&);
bool oneFloatTokenOnVectors(const GemmProblem&);
bool fewFloatTokens(const GemmProblem&);
bool floatTokens(const GemmProblem&);
bool lookups(const GemmProblem&);
bool oneTokenOnColumns(const GemmProblem&);
bool oneTokenOnVectors(const GemmProblem&);
bool fewTokens(const GemmProblem&);
bool oneScale(const GemmProblem&);
bool anything(const GemmProblem&);
}  // namespace fits

struct GemmPlan {
  const Gemm* gemm = nullptr;
  Dot dot = Dot::Plain;
  int weightOffset = 0;
  bool pairsCapped = false;  // whether it takes capped tokens too, and then pairs
};

GemmPlan planGemm(const GemmProblem& problem);

}  // namespace dq::cpu
