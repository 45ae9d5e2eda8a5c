#pragma once

#include "core/buffer.h"
#include "core/layer_spec.h"
#include "cpu/context.h"
#include "cpu/kernels.h"
#include "cpu/rotation.h"

namespace dq::cpu {

// `width` is padded; a `groupSize` of 0 means one scale per token.
TokenEncoding makeEncoding(const ActivationSpec& activation, size_t width, size_t groupSize);

// The largest magnitude of the bytes that an integer encoding produces.
int largestLevel(const TokenEncoding& encoding);

// A batch of tokens, rotated and coded. Any number of layers with that rotation and encoding can read it.
class Tokens {
 public:
  Tokens(const Context& context, const Rotation& rotation, const TokenEncoding& encoding, const Matrix& input);
  const TokensView& view() const { return view_; }

 private:
  Buffer memory_;
  TokensView view_;
};

}  // namespace dq::cpu
