#include "core/layer_spec.h"

#include <algorithm>
#include <cmath>
#include <initializer_list>
#include <set>
#include <string_view>

#include "core/error.h"

namespace dq {
namespace {

template <class... Parts>
[[noreturn]] void reject(const Parts&... parts) {
  fail(code::kInvalidLayer, parts...);
}

std::string shapeText(const std::vector<size_t>& shape) {
  std::string text = "[";
  for (const size_t extent : shape) text.append(text.size() > 1 ? ", " : "").append(std::to_string(extent));
  return text + "]";
}

constexpr std::initializer_list<DType> kFloatTypes = {DType::F32, DType::F16, DType::BF16};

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

void checkPermutation(const TensorView& permutation, size_t rounds, size_t width) {
  for (size_t round = 0; round < rounds; ++round) {
    std::vector<bool> seen(width);
    for (size_t index = round * width; index < (round + 1) * width; ++index) {
      const size_t source = permutation.indexAt(index);
      if (source >= width || seen[source]) reject("tensor permutation repeats or exceeds a channel at index ", index);
      seen[source] = true;
    }
  }
}

RotationSpec readRotation(Fields& fields) {
  RotationSpec spec;
  spec.kind = fields.choice<RotationKind>("rotation", {"none", "hadamard", "dense"});
  spec.inFeatures = fields.integer("inFeatures", 1, kMaxFeatures);
  if (spec.kind == RotationKind::None) {
    spec.width = fields.integer("width", spec.inFeatures, spec.inFeatures);
    return spec;
  }
  spec.width =
      fields.integer("width", spec.inFeatures, spec.kind == RotationKind::Dense ? kMaxDenseWidth : kMaxFeatures);
  if (spec.width % kMinBlockSize != 0) reject("attribute width must be a multiple of ", kMinBlockSize);
  if (spec.kind == RotationKind::Dense) {
    spec.matrix = fields.tensor("rotation_matrix", {DType::F32}, {spec.inFeatures, spec.width});
    return spec;
  }
  spec.blockSize = fields.integer("blockSize", kMinBlockSize, spec.width);
  if (!std::has_single_bit(spec.blockSize) || spec.width % spec.blockSize != 0) {
    reject("attribute blockSize must be a power of two that divides the width");
  }
  spec.rounds = fields.integer("rounds", 1, kMaxRounds);
  spec.signs = fields.tensor("signs", {DType::U8}, {spec.rounds, spec.width / 8});
  if (fields.hasTensor("permutation")) {
    spec.permutation = fields.tensor("permutation", {DType::U16, DType::U32}, {spec.rounds, spec.width});
    checkPermutation(spec.permutation, spec.rounds, spec.width);
  }
  return spec;
}

void checkMirroredLevels(const TensorView& view) {
  const int8_t* levels = view.as<int8_t>();
  const size_t count = view.elements();
  for (size_t index = 0; index < count; ++index) {
    if (levels[index] != -levels[count - 1 - index] || (index > 0 && levels[index] <= levels[index - 1])) {
      reject("tensor activation_levels must ascend and be symmetric about zero");
    }
  }
}

ActivationSpec readActivation(Fields& fields, const RotationSpec& rotation) {
  ActivationSpec spec;
  spec.format = fields.choice<ActivationFormat>("activationFormat", {"float", "int", "int-zero-point", "levels"});
  const bool unquantized = spec.format == ActivationFormat::Float;
  const size_t mostBits = spec.format == ActivationFormat::Levels ? kMaxTableBits : 8;
  spec.bits = static_cast<int>(fields.integer("activationBits", unquantized ? 16 : 2, unquantized ? 16 : mostBits));
  if (spec.format != ActivationFormat::Levels) return spec;
  // No level is zero, so a row's padding would count; rotated widths have none.
  if (rotation.kind == RotationKind::None) reject("activationFormat \"levels\" needs a rotation");
  spec.levels = fields.tensor("activation_levels", {DType::I8}, {size_t{1} << spec.bits});
  checkMirroredLevels(spec.levels);
  spec.step = *fields.tensor("activation_step", {DType::F32}, {1}).as<float>();
  if (spec.step < 0x1p-24f || spec.step > 1) reject("tensor activation_step must be between 2^-24 and 1");
  spec.unbiased = fields.attribute<bool>("unbiased", "true or false");
  return spec;
}

WeightSpec readWeightGrid(Fields& fields, size_t width) {
  WeightSpec spec;
  spec.rows = fields.integer("outFeatures", 1, kMaxFeatures);
  spec.width = width;
  spec.bits = static_cast<int>(fields.integer("weightBits", 2, 8));
  spec.groupSize = fields.integer("groupSize", 0, width - 1);
  if (spec.groupSize % kGroupMultiple != 0) reject("attribute groupSize must be a multiple of ", kGroupMultiple);
  if (spec.bits <= kMaxTableBits && fields.hasTensor("levels")) {
    spec.levels = fields.tensor("levels", {DType::I8}, {size_t{1} << spec.bits});
  }
  return spec;
}

void readWeightCodes(Fields& fields, WeightSpec& spec) {
  spec.codes = fields.tensor("codes", {DType::U8}, {spec.rows, spec.rowBytes()});
  spec.scales = fields.tensor("scales", kFloatTypes, {spec.rows, spec.groups()});
  if (spec.levels || !fields.hasTensor("zeros")) return;
  spec.zeros = fields.tensor("zeros", {DType::U8}, {spec.rows, spec.groups()});
  const uint8_t* zeros = spec.zeros.as<uint8_t>();
  if (*std::max_element(zeros, zeros + spec.zeros.elements()) >> spec.bits != 0) {
    reject("tensor zeros holds a code of more than ", spec.bits, " bits");
  }
}

LayerSpec readLayer(const Description& description, bool fitted) {
  Fields fields(description);
  fields.attribute<std::string>("method", "a string");
  LayerSpec spec;
  spec.rotation = readRotation(fields);
  spec.activation = readActivation(fields, spec.rotation);
  spec.weight = readWeightGrid(fields, spec.rotation.width);
  if (fitted) readWeightCodes(fields, spec.weight);
  if (fields.hasTensor("bias")) spec.bias = fields.tensor("bias", kFloatTypes, {spec.weight.rows});
  fields.refuseUnread();
  return spec;
}

}  // namespace

LayerSpec checkLayer(const Description& description) { return readLayer(description, true); }

LayerSpec checkUnfittedLayer(const Description& description) { return readLayer(description, false); }

}  // namespace dq
