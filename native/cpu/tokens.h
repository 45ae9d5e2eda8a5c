#pragma once

#include <span>
#include <vector>

#include "core/buffer.h"
#include "cpu/context.h"
#include "cpu/float_panels.h"
#include "cpu/kernels.h"
#include "cpu/transform.h"
#include "formats/layer_spec.h"

namespace dq::cpu {

// Expanding a panel for a GEMM costs about as much as this many GEMVs.
inline constexpr size_t kGemvTokens = 2;

// The largest magnitude of the bytes that an integer encoding produces.
int largestLevel(const TokenEncoding& encoding);

// Whether the dot products of such tokens can run in pairs, which span whole blocks.
bool mayPair(const Kernels& kernels, const TokenEncoding& encoding);

// Whether they can if they are capped at kTokenCap.
bool mayPairCapped(const Kernels& kernels, const TokenEncoding& encoding);

// Writes the tokens after the prologue.
void applyPrologue(const Context& context, const Prologue& prologue, const Matrix& input, float* out);

std::pair<float, float> measureTokens(const Context& context, const Transform& transform, const Matrix& input,
                                      const Prologue& prologue);

// Forms of the same tokens that only some kernels take.
enum class TokenForm {
  Plain,
  Capped,  // at kTokenCap, with the excess apart
  Bf16,
  Bf16WithSums,
};

// A batch of tokens, made in one pass over the input: the prologue, the down projections, the transform and the
// coding. Any number of layers with that transform and encoding can read it.
class Tokens {
 public:
  Tokens(const Context& context, const Transform& transform, const TokenEncoding& encoding, const Matrix& input,
         const Prologue& prologue, std::span<const FloatPanels* const> downs, TokenForm form = TokenForm::Plain);

  const TokensView& view() const { return view_; }
  // The product with one of the `downs`, [token][down.paddedRows()].
  const float* hidden(const FloatPanels& down) const;

 private:
  struct Projection {
    const FloatPanels* down;
    Buffer hidden;
  };

  void allocate(const Kernels& kernels, const TokenEncoding& encoding, size_t count, TokenForm form);
  void codeFromPixels(const Context& context, const TokenEncoding& encoding, const Matrix& input,
                      const Patches& patches);
  void gatherCodedPixels(const Context& context, TokenEncoding encoding, const Matrix& input, const Patches& patches);

  Buffer memory_;
  Buffer excess_;
  TokensView view_;
  std::vector<Projection> projections_;
};

}  // namespace dq::cpu
