#pragma once

#include <functional>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <vector>

#include "cpu/context.h"
#include "cpu/float_panels.h"
#include "cpu/packed_weights.h"
#include "cpu/tokens.h"
#include "cpu/transform.h"
#include "formats/layer_spec.h"

namespace dq::cpu {

// A linear layer, packed for the CPU. It never changes, so any number of calls may share it.
// Every call must use the kernels that it was built with.
class Layer {
 public:
  static constexpr bool kTakesPitch = false;

  // With `allocate`, the codes and scales go into that memory, and only the result of at() may be used.
  Layer(const Context& context, const LayerSpec& spec, const Allocate& allocate = nullptr);
  // Shares everything with `other` but its low-rank branch.
  Layer(const Context& context, const Layer& other, const BranchSpec& branch);

  // The layer for one call: it reads `memory`, which holds what was allocated, and has the adapters in its branch.
  Layer at(const Context& context, const uint8_t* memory, std::span<const Adapter> adapters = {}) const;

  const Kernels& kernels() const { return body_->kernels; }
  // Throws for a float layer.
  const PackedWeights& weights() const;
  const Transform& transform() const { return body_->transform; }
  const TokenEncoding& encoding() const { return body_->encoding; }
  size_t inFeatures() const { return body_->transform.inFeatures(); }
  size_t outFeatures() const { return body_->outFeatures; }
  size_t bytes() const;

  // Whether one batch of tokens can serve both.
  bool sharesTokensWith(const Layer& other) const;
  bool takesStaticGrid() const { return body_->encoding.takesStaticGrid(); }
  // Tokens for all of these layers, which must share them.
  static Tokens encode(const Context& context, std::span<const Layer* const> layers, const Matrix& input,
                       const Prologue& prologue);
  void multiply(const Context& context, const Tokens& tokens, const Output& output) const;
  // Both steps, into out[input.rows][outFeatures()].
  void forward(const Context& context, const Matrix& input, float* out) const;

  // The least and the greatest of zero and all that the layer would quantize. NaN if a token is not finite.
  std::pair<float, float> measureTokens(const Context& context, const Matrix& input, const Prologue& prologue) const {
    return cpu::measureTokens(context, body_->transform, input, prologue);
  }

  // The kernel that multiply() uses for this many tokens, in words.
  std::string describeKernel(size_t tokens, DType input = DType::F32) const;

  // Writes `count` rows of the weight that the layer stands for, branch included, in the original basis.
  void dequantize(const Context& context, size_t first, size_t count, float* out) const;
  // Writes some of those rows to out[ids.size()][inFeatures()], or adds them to it. The ids must be in range.
  void lookUp(const Context& context, std::span<const uint32_t> ids, bool adds, float* out) const;

 private:
  struct Body {
    Body(const Context& context, const LayerSpec& spec, const Allocate& allocate);
    const GemmPlan& planFor(size_t tokens, bool areBf16 = false) const;

    const Kernels& kernels;
    size_t outFeatures;
    Transform transform;
    TokenEncoding encoding;
    StaticRanges ranges;
    std::optional<PackedWeights> weights;
    int greatestWeight = 0;  // as a level
    FloatPanels floatWeights;
    std::vector<float> bias;
    std::array<GemmPlan, kSeveralTokens> plans;  // by token count; the last serves larger ones too
    GemmPlan planForMany;
    GemmPlan planForBf16;  // from kSeveralTokens on, if it has a kernel
  };

  // Row `index` of `out` is the weight's row rowOf(index).
  void addBranch(const Context& context, size_t count, const std::function<size_t(size_t)>& rowOf, float* out) const;

  void addAdapters(const Context& context, std::span<const Adapter> adapters);

  std::shared_ptr<const Body> body_;
  std::shared_ptr<const PackedWeights> moved_;  // in place of the body's
  FloatPanels down_;
  FloatPanels up_;
  std::vector<float> bias_;  // in place of the body's, unless it is empty
};

}  // namespace dq::cpu
