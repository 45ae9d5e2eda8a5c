// Finding the sum of codewords that is nearest to a point.
#pragma once

#include <vector>

#include "cpu/kernels.h"
#include "formats/codebooks.h"

namespace dq::fit {

inline constexpr size_t kMaxBeamWidth = cpu::kSearchClasses;

// Codes one vector at a time, under one metric.
class VectorSearch {
 public:
  virtual ~VectorSearch() = default;
  // If `indices` is `given`, the result is no worse than they were.
  virtual void improve(const float* point, size_t beamWidth, bool given, uint16_t* indices) const = 0;
};

// The best candidates of a beam search. Each is its key, above the beam that it extends and its class of index.
struct Candidates {
  explicit Candidates(size_t count) : kept(count) { std::fill_n(best, kept, INT64_MAX); }

  void offer(int32_t key, size_t beam, size_t indexClass) {
    int64_t candidate = int64_t{key} * 256 + static_cast<int64_t>(beam * cpu::kSearchClasses + indexClass);
    // With no branch, since none could be predicted.
    for (size_t place = 0; place < kept; ++place) {
      const int64_t held = best[place];
      best[place] = held < candidate ? held : candidate;
      candidate = held < candidate ? candidate : held;
    }
  }
  int32_t keyAt(size_t place) const { return static_cast<int32_t>(best[place] >> 8); }
  uint8_t beamAt(size_t place) const { return static_cast<uint8_t>(best[place]) / cpu::kSearchClasses; }
  size_t classAt(size_t place) const { return static_cast<uint8_t>(best[place]) % cpu::kSearchClasses; }

  size_t kept;
  int64_t best[kMaxBeamWidth];
};

class CodewordSearch : public VectorSearch {
 public:
  using Keys = std::array<int32_t, cpu::kSearchClasses>;

  // `entries` is [shape.count][shape.size()][shape.length]. If there is a `metric`, an upper triangular matrix, each
  // codeword is multiplied by it, and points must have been too.
  CodewordSearch(const cpu::Kernels& kernels, const CodebookSpec& shape, const float* entries,
                 const float* metric = nullptr);

  uint16_t nearest(size_t book, const float* point) const;
  const float* codeword(size_t book, size_t index) const { return &entries_[(book * size_ + index) * length_]; }

  // The best of each class, as OfflineKernels::searchCodewords gives them, and the index that one stands for.
  Keys search(size_t book, const float* point) const;
  uint16_t indexOf(int32_t key, size_t indexClass) const;

  // Searches the codebooks in turn, keeping `beamWidth` sums, and then each once more with the others fixed.
  void improve(const float* point, size_t beamWidth, bool given, uint16_t* indices) const override;

 private:
  void searchBeam(const float* point, size_t beamWidth, uint16_t* indices) const;
  // Writes what the codewords leave of the point, and returns its squared length.
  float leftOver(const float* point, const uint16_t* indices, float* rest) const;

  const cpu::Kernels* kernels_;
  size_t count_;
  size_t size_;  // a small codebook is repeated up to what the kernel takes
  size_t lastIndex_;
  size_t length_;
  std::vector<float> entries_;
  std::vector<float> tables_;
};

// point = metric * point, for an upper triangular matrix.
void applyMetric(const float* metric, size_t length, float* point);

}  // namespace dq::fit
