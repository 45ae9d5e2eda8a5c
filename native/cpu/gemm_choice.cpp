#include "cpu/gemm_choice.h"

#include "cpu/packed_weights.h"
#include "cpu/tokens.h"
#include "cpu/vector_products.h"

namespace dq::cpu {
namespace {

// With groups, pairing first sums each chunk's own terms, which takes this many tokens to pay off.
constexpr size_t kPairedGroupTokens = 8;
// Capping tokens takes as many, and costs what pairing saves on this many rows.
constexpr size_t kCappedRows = 128;
// From here on, decoding codewords once costs less than lookup tables for each token.
constexpr size_t kFewTokens = 4;
constexpr size_t kFewFloatTokens = 8;
constexpr size_t kFewTokensWithSplitTables = 9;
static_assert(kSeveralTokens >= std::max({kPairedGroupTokens, kFewFloatTokens, kFewTokensWithSplitTables}));

const VectorsView* vectorsOf(const GemmProblem& problem) { return problem.weights->view().vectors; }

}  // namespace

namespace fits {

bool bf16Tokens(const GemmProblem& problem) {
  return problem.areBf16 && problem.kernels.bf16Dots && floatTokens(problem) &&
         (floatWeights(problem) || vectorsOf(problem) == nullptr);
}

bool floatWeights(const GemmProblem& problem) { return problem.weights == nullptr; }

bool floatLookups(const GemmProblem& problem) { return floatTokens(problem) && lookups(problem); }

bool planeLookups(const GemmProblem& problem) {
  return floatTokens(problem) && problem.tokens >= kManyTokens && problem.weights->hasLookupTables() &&
         planesPay(problem.weights->view());
}

bool oneFloatTokenOnVectors(const GemmProblem& problem) { return floatTokens(problem) && oneTokenOnVectors(problem); }

bool fewFloatTokens(const GemmProblem& problem) {
  return floatTokens(problem) && problem.tokens <= kGemvTokens && vectorsOf(problem) == nullptr;
}

bool floatTokens(const GemmProblem& problem) { return problem.encoding.format == ActivationFormat::Float; }

bool lookups(const GemmProblem& problem) {
  const size_t few = floatTokens(problem)          ? kFewFloatTokens
                     : problem.kernels.splitTables ? kFewTokensWithSplitTables
                                                   : kFewTokens;
  return problem.weights->hasLookupTables() &&
         (problem.tokens == 1 || (problem.tokens < few && problem.kernels.tablesInRegisters));
}

bool oneTokenOnColumns(const GemmProblem& problem) {
  return oneTokenOnVectors(problem) && vectorsOf(problem)->kind == VectorKind::Columns;
}

bool oneTokenOnVectors(const GemmProblem& problem) { return problem.tokens == 1 && vectorsOf(problem) != nullptr; }

bool fewTokens(const GemmProblem& problem) {
  const TokenEncoding& encoding = problem.encoding;
  // Groups add to what a GEMM does before its first token, and short ones to what a GEMV does for each.
  const size_t most = kGemvTokens + (encoding.spans() > 1 && encoding.span >= 64 ? 1 : 0);
  return problem.tokens <= most && vectorsOf(problem) == nullptr && !encoding.keepsZeroPoint();
}

bool oneScale(const GemmProblem& problem) {
  return problem.encoding.spans() == 1 && !problem.encoding.keepsZeroPoint() &&
         problem.weights->view().offsets == nullptr;
}

bool anything(const GemmProblem&) { return true; }

}  // namespace fits

GemmPlan planGemm(const GemmProblem& problem) {
  const Kernels& kernels = problem.kernels;
  GemmPlan plan{&*std::ranges::find_if(kernels.gemms, [&](const Gemm& gemm) { return gemm.fits(problem); })};
  if (plan.gemm->dots == Dots::None || plan.gemm->dots == Dots::Bf16) return plan;

  const WeightView& weights = problem.weights->view();
  const auto [least, greatest] = problem.weights->levelRange();
  const int largestWeight = std::max(-least, greatest);
  const int largestToken = largestLevel(problem.encoding);
  plan.weightOffset = kernels.dotInstruction == DotInstruction::SignedBySigned ? 0 : -least;
  // vpmaddubsw adds two products in a signed 16-bit lane.
  if (kernels.dotInstruction == DotInstruction::UnsignedBySignedSaturating &&
      2 * (greatest + plan.weightOffset) * largestToken > INT16_MAX)
    plan.dot = Dot::Wide;

  const bool pairs = mayPair(kernels, problem.encoding) && largestWeight + largestToken <= INT8_MAX;
  const bool enoughTokens = problem.tokens >= kPairedGroupTokens;
  if (plan.gemm->dots == Dots::PairedRows) {
    if (pairs) plan.dot = Dot::Paired;
    plan.pairsCapped = mayPairCapped(kernels, problem.encoding) && weights.pairSums != nullptr &&
                       largestWeight + kTokenCap <= INT8_MAX && enoughTokens && weights.rows >= kCappedRows;
  }
  if (plan.gemm->dots == Dots::PairedGroups && pairs && weights.zeros == nullptr && enoughTokens)
    plan.dot = Dot::Paired;
  return plan;
}

}  // namespace dq::cpu
