#include "formats/transform_tables.h"

#include <numeric>

namespace dq {
namespace {

// Entries past the tensor's stay where they are.
std::vector<uint32_t> readIndices(const TensorView& view, size_t count) {
  std::vector<uint32_t> indices(view ? count : 0);
  std::iota(indices.begin(), indices.end(), 0u);
  for (size_t index = 0, stored = view ? view.elements() : 0; index < stored; ++index)
    indices[index] = view.indexAt(index);
  return indices;
}

template <class Element>
const Element* orNull(const std::vector<Element>& elements) {
  return elements.empty() ? nullptr : elements.data();
}

}  // namespace

TransformTables::TransformTables(const TransformSpec& spec, Side side)
    : inFeatures_(spec.inFeatures),
      width_(roundUp(spec.width, panel::kWidthMultiple)),
      shift_(side == Side::Tokens ? spec.shift : 0),
      blockSize_(spec.blockSize),
      rounds_(spec.rounds),
      permutation_(readIndices(spec.permutation, rounds_ * width_)),
      signs_(rounds_ * width_),
      order_(readIndices(spec.order, width_)) {
  for (const auto& [to, from] :
       {std::pair{&matrix_, &spec.matrix}, {&left_, &spec.left}, {&right_, &spec.right}, {&blocks_, &spec.blocks}}) {
    to->resize(*from ? from->elements() : 0);
    for (size_t index = 0; index < to->size(); ++index) (*to)[index] = floatAt(from->dtype, from->data, index);
  }
  for (size_t index = 0; index < signs_.size(); ++index) {
    signs_[index] = (spec.signs.as<uint8_t>()[index / 8] >> index % 8 & 1) != 0 ? -1 : 1;
  }
  if (!spec.smooth && shift_ == 0) return;
  factors_.resize(width_);
  for (size_t index = 0; index < inFeatures_; ++index) {
    const float smooth = spec.smooth ? floatAt(spec.smooth.dtype, spec.smooth.data, index) : 1;
    factors_[index] = side == Side::Weights ? smooth : 1 / smooth;
  }
}

size_t TransformTables::bytes() const {
  return 4 * (factors_.size() + permutation_.size() + matrix_.size() + left_.size() + right_.size() + blocks_.size() +
              order_.size()) +
         signs_.size();
}

TransformView TransformTables::view() const {
  return {width_,        shift_,        orNull(factors_), blockSize_,    rounds_, orNull(permutation_),
          signs_.data(), orNull(left_), orNull(right_),   orNull(order_)};
}

}  // namespace dq
