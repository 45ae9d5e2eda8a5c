#include "fit/codeword_search.h"

#include <numeric>

namespace dq::fit {
namespace {

using cpu::kSearchClasses;

float squaredLength(const float* values, size_t length) {
  return std::inner_product(values, values + length, values, 0.0f);
}

}  // namespace

void applyMetric(const float* metric, size_t length, float* point) {
  for (size_t row = 0; row < length; ++row)
    point[row] = std::inner_product(point + row, point + length, metric + row * length + row, 0.0f);
}

CodewordSearch::CodewordSearch(const cpu::Kernels& kernels, const CodebookSpec& shape, const float* entries,
                               const float* metric)
    : kernels_(&kernels),
      count_(shape.count),
      size_(std::max(shape.size(), cpu::kLeastSearchSize)),
      lastIndex_(shape.size() - 1),
      length_(shape.length),
      entries_(count_ * size_ * length_),
      tables_(count_ * size_ * (length_ + 1)) {
  for (size_t word = 0; word < count_ * size_; ++word) {
    float* own = &entries_[word * length_];
    std::copy_n(entries + (word / size_ * shape.size() + (word & lastIndex_)) * length_, length_, own);
    if (metric != nullptr) applyMetric(metric, length_, own);
    float* column = &tables_[word / kSearchClasses * (length_ + 1) * kSearchClasses + word % kSearchClasses];
    for (size_t channel = 0; channel < length_; ++channel) column[channel * kSearchClasses] = -2 * own[channel];
    column[length_ * kSearchClasses] = squaredLength(own, length_);
  }
}

CodewordSearch::Keys CodewordSearch::search(size_t book, const float* point) const {
  Keys keys;
  kernels_->offline.searchCodewords(&tables_[book * size_ * (length_ + 1)], size_, length_, point, keys.data());
  return keys;
}

uint16_t CodewordSearch::indexOf(int32_t key, size_t indexClass) const {
  return static_cast<uint16_t>((static_cast<size_t>(key) * kSearchClasses + indexClass) & lastIndex_);
}

uint16_t CodewordSearch::nearest(size_t book, const float* point) const {
  const Keys keys = search(book, point);
  const auto best = std::ranges::min_element(keys);
  return indexOf(*best, static_cast<size_t>(best - keys.begin()));
}

float CodewordSearch::leftOver(const float* point, const uint16_t* indices, float* rest) const {
  std::copy_n(point, length_, rest);
  for (size_t book = 0; book < count_; ++book)
    std::transform(rest, rest + length_, codeword(book, indices[book]), rest, std::minus());
  return squaredLength(rest, length_);
}

void CodewordSearch::searchBeam(const float* point, size_t beamWidth, uint16_t* indices) const {
  float rests[2][kMaxBeamWidth][kMaxVectorLength];
  uint16_t chosen[kMaxCodebooks][kMaxBeamWidth];
  uint8_t parents[kMaxCodebooks][kMaxBeamWidth];
  std::copy_n(point, length_, rests[0][0]);
  for (size_t book = 0, beams = 1; book < count_; ++book) {
    const size_t kept = book + 1 == count_ ? 1 : beamWidth;
    Candidates candidates(kept);
    for (size_t beam = 0; beam < beams; ++beam) {
      const Keys keys = search(book, rests[book % 2][beam]);
      for (size_t indexClass = 0; indexClass < kSearchClasses; ++indexClass)
        candidates.offer(keys[indexClass], beam, indexClass);
    }
    for (size_t place = 0; place < kept; ++place) {
      parents[book][place] = candidates.beamAt(place);
      chosen[book][place] = indexOf(candidates.keyAt(place), candidates.classAt(place));
      const float* from = rests[book % 2][parents[book][place]];
      std::transform(from, from + length_, codeword(book, chosen[book][place]), rests[1 - book % 2][place],
                     std::minus());
    }
    beams = kept;
  }
  for (size_t book = count_, place = 0; book-- > 0; place = parents[book][place]) indices[book] = chosen[book][place];
}

void CodewordSearch::improve(const float* point, size_t beamWidth, bool given, uint16_t* indices) const {
  uint16_t found[kMaxCodebooks];
  float rest[kMaxVectorLength];
  float error = given ? leftOver(point, indices, rest) : 0;
  const auto consider = [&] {
    const float candidate = leftOver(point, found, rest);
    if (given && !(candidate < error)) return;
    std::copy_n(found, count_, indices);
    error = candidate;
    given = true;
  };
  searchBeam(point, beamWidth, found);
  consider();
  for (size_t book = 0; count_ > 1 && book < count_; ++book) {
    std::copy_n(indices, count_, found);
    leftOver(point, indices, rest);
    std::transform(rest, rest + length_, codeword(book, indices[book]), rest, std::plus());
    found[book] = nearest(book, rest);
    if (found[book] != indices[book]) consider();
  }
}

}  // namespace dq::fit
