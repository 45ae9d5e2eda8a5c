// Finding the signs y for which M y is nearest to a point.
//
// Since |y| is fixed, adding a multiple of it to the distance changes no answer, and makes the problem one of full
// rank: |z - R y|, with R square and triangular. Its last eight rows hold only the last eight signs, so the signs can
// be chosen a byte at a time, and a byte's cost is a lower bound for all that follows it.
#pragma once

#include "fit/codeword_search.h"

namespace dq::fit {

class SignSearch : public VectorSearch {
 public:
  // `shape` has the projection. `metric` is as for CodewordSearch. Unless `exact`, only a beam is searched.
  SignSearch(const cpu::Kernels& kernels, const CodebookSpec& shape, const float* metric, bool exact);

  void improve(const float* point, size_t beamWidth, bool given, uint16_t* indices) const override;

 private:
  static constexpr size_t kMaxBytes = 8;

  // Some of the last bytes, their cost, and what they leave of z.
  struct Path {
    float cost = 0;
    std::array<uint8_t, kMaxBytes> bytes{};
    std::array<float, 8 * kMaxBytes> rest;
  };

  void extend(const Path& from, size_t byte, size_t value, Path& to) const;
  Path searchBeam(const Path& start, size_t beamWidth) const;
  // Tries every byte that could still beat `best`.
  void searchAll(const Path& path, size_t byte, Path& best) const;

  const cpu::Kernels* kernels_;
  size_t length_;
  size_t bytes_;
  bool exact_;
  std::vector<float> lift_;     // [length][signs]: z = point * lift
  std::vector<float> effects_;  // [byte][value][signs]: R times those eight signs
  std::vector<float> costs_;    // [byte][9][value]: -2 times its own eight effects, and their squared length
  std::vector<CodewordSearch> blocks_;
};

}  // namespace dq::fit
