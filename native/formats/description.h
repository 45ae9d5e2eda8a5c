// A layer as data: what a method makes and a file stores. docs/reference/file-format.md defines every field.
#pragma once

#include <cstddef>
#include <map>
#include <optional>
#include <string>
#include <variant>
#include <vector>

#include "core/numbers.h"

namespace dq {

inline std::optional<DType> dtypeNamed(std::string_view name) {
  const auto found = std::find(kDTypeNames.begin(), kDTypeNames.end(), name);
  if (found == kDTypeNames.end()) return std::nullopt;
  return static_cast<DType>(found - kDTypeNames.begin());
}

// Borrowed memory that holds exactly the shape's elements.
struct TensorView {
  DType dtype = DType::F32;
  std::vector<size_t> shape;
  const void* data = nullptr;

  explicit operator bool() const { return data != nullptr; }
  size_t elements() const {
    size_t product = 1;
    for (const size_t extent : shape) product *= extent;
    return product;
  }
  template <class Element>
  const Element* as() const {
    return static_cast<const Element*>(data);
  }
  // An element of a u16 or u32 tensor.
  uint32_t indexAt(size_t index) const { return dtype == DType::U16 ? as<uint16_t>()[index] : as<uint32_t>()[index]; }
};

using Attribute = std::variant<double, bool, std::string>;

struct Description {
  std::map<std::string, Attribute> attributes;
  std::map<std::string, TensorView> tensors;
};

}  // namespace dq
