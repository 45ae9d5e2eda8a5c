#pragma once

#include "core/workers.h"
#include "cuda/products.h"
#include "cuda/vectors.h"
#include "cuda/work.h"

namespace dq::cuda {

// What the encoder made of a batch. It has no values if the GEMV is to read the input directly.
struct EncodedTokens {
  TokenBlock layout{};
  size_t count = 0;
  const uint8_t* values = nullptr;
  const float* scales = nullptr;
};

// About how much of a matrix in vectors is decoded at once: it stays in L2 from sm_89 on. Tests make it smaller.
std::atomic<size_t>& sliceBytes();

// How many octets a batch takes, padding included.
size_t octetsFor(size_t tokens);

// A layer's matrix and bias on a device, in the fragment order of the kernel that multiplies it.
class Weights {
 public:
  // It reads the spec's weight, activation format and bias. A float matrix may be `transposed`.
  Weights(const Workers& workers, const Store& store, const LayerSpec& spec, bool transposed = false);

  size_t rows() const { return rows_; }
  size_t bytes() const { return (vectors_ ? vectors_->bytes() : blocks_.bytes) + rowScales_.bytes + bias_.bytes; }
  size_t storedCodeBytes() const { return storedCodeBytes_; }

  // `parts` counts only if the tokens are halves.
  TokenBlock tokenLayout(uint32_t parts) const { return tokenBlock(named_.scheme, parts); }
  Problem problem(size_t tokens, uint32_t parts) const;
  // The kernels that multiply() launches.
  std::string describeKernels(Device& device, size_t tokens) const;

  // `image` is where their store's lies, or 0. `bias` is from keepBias(), in place of their own.
  // It leaves its launch to the caller, among the `products`, unless it has vectors to decode first.
  void multiply(Work& work, Address image, const EncodedTokens& tokens, const UpParams& up, const Output& output,
                std::vector<Product>& products, const Stored& bias = {}) const;
  Stored keepBias(const Store& store, const TensorView& bias) const;

  // Whether the lookup kernel can decode them: they are floats or integers.
  bool hasPlainRows() const { return !vectors_ && !isFp4_; }
  // With the fields that describe the weights.
  LookupParams lookupParams(Address image) const;

  // Reads the codes back, as the description had them. `image` is a copy of their store's on the host.
  void exportCodes(const Workers& workers, uint8_t* codes, const uint8_t* image = nullptr) const;

 private:
  size_t blockAt(size_t block, size_t panel) const { return (block * panels_ + panel) * layout_.bytes(); }
  template <class PackPanel>
  void packPanels(const Workers& workers, const Store& store, const PackPanel& packPanel);
  void packFloats(const Workers& workers, const Store& store, const Matrix& matrix, bool transposed, float* rowScales);
  void packCodes(const Workers& workers, const Store& store, const WeightSpec& spec, float* rowScales);
  void packTerms(const WeightSpec& spec, size_t block, size_t panel, uint8_t* out) const;
  WeightBlock decodedLayout(uint32_t parts) const;
  size_t slicePanels(uint32_t parts) const;
  void multiplySlices(Work& work, const Problem& problem, const GemmParams& whole) const;

  const NamedScheme& named_;
  CodeLayout stored_;
  size_t storedCodeBytes_;
  size_t rows_;
  size_t panels_;
  size_t blockCount_;
  WeightBlock layout_{};
  DType scaleType_ = DType::F32;
  LevelTable levels_;
  bool isFp4_;
  float correction_ = 1 / kHalfRange;  // the power of two in rowScales_
  std::optional<Vectors> vectors_;
  Stored blocks_;
  Stored rowScales_;
  Stored bias_;
  size_t paddedRows_ = 0;
};

Rows rowsOf(const Matrix& matrix, size_t tokensPerRow = 1);

}  // namespace dq::cuda
