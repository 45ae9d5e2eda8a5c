#pragma once

#include <optional>
#include <span>

#include "cuda/branch.h"
#include "cuda/encoder.h"
#include "formats/token_encoding.h"

namespace dq::cuda {

// A linear layer, packed for a GPU. It never changes, so any number of calls may share it.
class Layer {
 public:
  static constexpr bool kTakesPitch = true;

  // Packs on the workers' threads, and blocks while it uploads.
  Layer(const Workers& workers, Device& device, const LayerSpec& spec) : Layer(workers, Store(device), spec) {}
  // If the store is an image, only the result of at() may be run.
  Layer(const Workers& workers, const Store& store, const LayerSpec& spec);
  // Shares everything with `other` but its low-rank branch.
  Layer(const Workers& workers, const Layer& other, const BranchSpec& branch);

  // The layer for one call: it reads a copy of its image on the device, and has the adapters in its branch.
  Layer at(Address image, std::span<const Adapter> adapters = {}) const;

  Device& device() const { return body_->device; }
  const Weights& weights() const { return body_->weights; }
  size_t inFeatures() const { return body_->transform.inFeatures(); }
  size_t outFeatures() const { return body_->weights.rows(); }
  size_t bytes() const;

  // Whether one batch of tokens can serve both.
  bool sharesTokensWith(const Layer& other) const;
  bool takesStaticGrid() const { return body_->encoding.takesStaticGrid(); }

  // Adds to `work` one launch that encodes the input, and one for each kernel that the layers need. They must share
  // their tokens.
  static void forward(Work& work, const Input& input, std::span<const Layer* const> layers,
                      std::span<const Output> outputs);

  // Whether lookUp() has a kernel for it: floats or integers, with no branch and no rotation but Hadamard's.
  bool canLookUp() const;
  // Writes the weight's rows `ids` to out[count][inFeatures()], or adds them to it.
  void lookUp(Work& work, const uint32_t* ids, size_t count, bool adds, float* out) const;

  // The kernel for this many tokens, in words.
  std::string describeKernel(size_t tokens) const;

 private:
  // A dense rotation is a float layer of its own.
  struct Rotation {
    Encoder encoder;
    Weights matrix;
  };

  size_t lookupSharedBytes() const { return 2 * body_->transform.width() * sizeof(float); }

  struct Body {
    Body(const Workers& workers, const Store& store, const LayerSpec& spec);

    Device& device;
    // These two only tell which layers can share tokens.
    TransformTables transform;
    TokenEncoding encoding;
    StaticRanges ranges;
    std::optional<Rotation> rotation;
    Encoder encoder;
    Weights weights;
  };

  std::shared_ptr<const Body> body_;
  std::shared_ptr<const Branch> branch_;
  Stored bias_;  // an adapter's, in place of the weights' own
  Address image_ = 0;
  std::span<const Adapter> adapters_;
};

}  // namespace dq::cuda
