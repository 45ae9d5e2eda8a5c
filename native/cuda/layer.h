#pragma once

#include <optional>
#include <span>

#include "cuda/branch.h"
#include "cuda/encoder.h"

namespace dq::cuda {

// A linear layer, packed for a GPU. It never changes, so any number of calls may share it.
class Layer {
 public:
  // Packs on the context's threads, and blocks while it uploads.
  Layer(const cpu::Context& context, Device& device, const LayerSpec& spec);
  // Shares everything with `other` but its low-rank branch.
  Layer(const cpu::Context& context, const Layer& other, const BranchSpec& branch);

  Device& device() const { return body_->device; }
  const Weights& weights() const { return body_->weights; }
  size_t inFeatures() const { return body_->transform.inFeatures(); }
  size_t outFeatures() const { return body_->weights.rows(); }
  size_t bytes() const;

  // Whether one batch of tokens can serve both.
  bool sharesTokensWith(const Layer& other) const;
  bool takesStaticGrid() const { return body_->encoding.takesStaticGrid(); }

  // Adds to `work` one launch that encodes the input, and one for each layer. They must share their tokens.
  static void forward(Work& work, const Input& input, std::span<const Layer* const> layers,
                      std::span<const Output> outputs);

  // The kernel for this many tokens, in words.
  std::string describeKernel(size_t tokens) const;

 private:
  // A dense rotation is a float layer of its own.
  struct Rotation {
    Encoder encoder;
    Weights matrix;
  };

  struct Body {
    Body(const cpu::Context& context, Device& device, const LayerSpec& spec);

    Device& device;
    // These two only tell which layers can share tokens.
    cpu::Transform transform;
    cpu::TokenEncoding encoding;
    StaticRanges ranges;
    std::optional<Rotation> rotation;
    Encoder encoder;
    Weights weights;
  };

  std::shared_ptr<const Body> body_;
  std::shared_ptr<const Branch> branch_;
};

}  // namespace dq::cuda
