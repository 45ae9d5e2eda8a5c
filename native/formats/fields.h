// Typed, checked reading of a description's attributes and tensors.
#pragma once

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <set>
#include <string_view>

#include "core/error.h"
#include "formats/description.h"

namespace dq {

template <class... Parts>
[[noreturn]] void reject(const Parts&... parts) {
  fail(code::kInvalidLayer, parts...);
}

inline std::string shapeText(const std::vector<size_t>& shape) {
  std::string text = "[";
  for (const size_t extent : shape) text.append(text.size() > 1 ? ", " : "").append(std::to_string(extent));
  return text + "]";
}

inline constexpr std::initializer_list<DType> kFloatTypes = {DType::F32, DType::F16, DType::BF16};

// Reads fields and remembers which, so that the ones nothing read can be refused by name.
class Fields {
 public:
  explicit Fields(const Description& description) : description_(description) {}

  template <class Value>
  const Value& attribute(const std::string& name, const char* expected) {
    const auto found = description_.attributes.find(name);
    if (found == description_.attributes.end()) reject("attribute ", name, " is missing");
    const Value* value = std::get_if<Value>(&found->second);
    if (value == nullptr) reject("attribute ", name, " must be ", expected);
    usedAttributes_.insert(name);
    return *value;
  }

  size_t integer(const std::string& name, size_t least, size_t most) {
    const double value = attribute<double>(name, "a number");
    if (!(value >= static_cast<double>(least) && value <= static_cast<double>(most)) || value != std::floor(value)) {
      reject("attribute ", name, " must be a whole number from ", least, " to ", most);
    }
    return static_cast<size_t>(value);
  }

  // `choices` are in the enum's order.
  template <class Enum>
  Enum choice(const std::string& name, std::initializer_list<std::string_view> choices) {
    const auto& value = attribute<std::string>(name, "a string");
    const auto found = std::find(choices.begin(), choices.end(), value);
    if (found == choices.end()) reject("attribute ", name, " has the unknown value \"", value, "\"");
    return static_cast<Enum>(found - choices.begin());
  }

  bool hasAttribute(const std::string& name) const { return description_.attributes.contains(name); }
  bool hasTensor(const std::string& name) const { return description_.tensors.contains(name); }

  TensorView tensor(const std::string& name, std::initializer_list<DType> dtypes, const std::vector<size_t>& shape) {
    if (!hasTensor(name)) reject("tensor ", name, " is missing");
    const TensorView& view = description_.tensors.at(name);
    if (std::find(dtypes.begin(), dtypes.end(), view.dtype) == dtypes.end()) {
      reject("tensor ", name, " cannot have dtype ", nameOf(view.dtype));
    }
    if (view.shape != shape) {
      reject("tensor ", name, " has shape ", shapeText(view.shape), ", expected ", shapeText(shape));
    }
    const size_t floats = isFloat(view.dtype) ? view.elements() : 0;
    for (size_t index = 0; index < floats; ++index) {
      if (!std::isfinite(floatAt(view.dtype, view.data, index))) {
        reject("tensor ", name, " holds NaN or infinity at index ", index);
      }
    }
    usedTensors_.insert(name);
    return view;
  }

  // An empty view if the tensor is absent.
  TensorView optionalTensor(const std::string& name, std::initializer_list<DType> dtypes,
                            const std::vector<size_t>& shape) {
    return hasTensor(name) ? tensor(name, dtypes, shape) : TensorView{};
  }

  Matrix matrix(const std::string& name, size_t rows, size_t columns) {
    const TensorView view = tensor(name, kFloatTypes, {rows, columns});
    return {view.dtype, view.data, rows, columns};
  }

  size_t elementsOf(const std::string& name) const { return description_.tensors.at(name).elements(); }

  void refuseUnread() const {
    for (const auto& [name, value] : description_.attributes) {
      if (!usedAttributes_.contains(name)) reject("unexpected attribute ", name);
    }
    for (const auto& [name, view] : description_.tensors) {
      if (!usedTensors_.contains(name)) reject("unexpected tensor ", name);
    }
  }

 private:
  const Description& description_;
  std::set<std::string> usedAttributes_;
  std::set<std::string> usedTensors_;
};

}  // namespace dq
