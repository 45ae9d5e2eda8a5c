#include "capi/arguments.h"

#include <tuple>

#include "capi/safetensors.h"
#include "formats/fields.h"
#include "formats/layer_spec.h"

namespace dq::capi {
namespace {

// In DType's order.
constexpr std::array<uint8_t, kDTypeNames.size()> kTypeCodes = {
    DQ_TYPE_FLOAT, DQ_TYPE_FLOAT, DQ_TYPE_BFLOAT,        DQ_TYPE_UINT,          DQ_TYPE_INT,
    DQ_TYPE_UINT,  DQ_TYPE_UINT,  DQ_TYPE_FLOAT8_E4M3FN, DQ_TYPE_FLOAT8_E8M0FNU};

DType dtypeOf(const dq_tensor& tensor, const std::string& name) {
  const auto [typeCode, bits, lanes] = tensor.dtype;
  for (size_t index = 0; index < kTypeCodes.size(); ++index) {
    const auto dtype = static_cast<DType>(index);
    if (typeCode == kTypeCodes[index] && bits == 8 * sizeOf(dtype) && lanes == 1) return dtype;
  }
  fail(code::kInvalidArgument, name, " cannot have the dtype with code ", typeCode, ", ", bits, " bits and ", lanes,
       " lanes");
}

void checkPlace(const dq_tensor& tensor, const std::string& name, Place place) {
  const auto [type, id] = tensor.device;
  const bool readable = place ? (type == DQ_DEVICE_CUDA && id == *place) || type == DQ_DEVICE_CUDA_MANAGED
                              : type == DQ_DEVICE_CPU || type == DQ_DEVICE_CUDA_HOST;
  if (readable) return;
  const auto nameGpu = [](int ordinal) { return "cuda:" + std::to_string(ordinal); };
  const std::string other = type == DQ_DEVICE_CPU ? "the CPU" : "device type " + std::to_string(type);
  fail(code::kDeviceMismatch, name, " is on ", type == DQ_DEVICE_CUDA ? nameGpu(id) : other, ", and must be on ",
       place ? nameGpu(*place) : "the CPU");
}

std::vector<size_t> shapeOf(const dq_tensor& tensor, const std::string& name, DType dtype) {
  if (tensor.ndim < 0 || static_cast<size_t>(tensor.ndim) > kMaxDimensions)
    fail(code::kInvalidArgument, name, " must have up to ", kMaxDimensions, " dimensions, got ", tensor.ndim);
  if (tensor.ndim > 0 && tensor.shape == nullptr) fail(code::kInvalidArgument, "the shape of ", name, " is null");
  std::vector<size_t> shape;
  size_t room = kMaxTensorBytes / sizeOf(dtype);
  for (int axis = 0; axis < tensor.ndim; ++axis) {
    if (tensor.shape[axis] < 0) fail(code::kInvalidArgument, "the shape of ", name, " has a negative extent");
    room /= std::max<size_t>(shape.emplace_back(static_cast<size_t>(tensor.shape[axis])), 1);
  }
  if (room == 0) fail(code::kLimitExceeded, name, " has more than ", kMaxTensorBytes, " bytes");
  return shape;
}

// Frameworks give an axis of one element any stride.
void checkStrides(const dq_tensor& tensor, const std::string& name) {
  int64_t dense = 1;
  for (int axis = tensor.ndim - 1; axis >= 0; dense *= tensor.shape[axis--]) {
    if (tensor.shape[axis] == 1 || tensor.strides[axis] == dense) continue;
    fail(code::kInvalidArgument, name, " must be dense and row-major: its axis ", axis, " has stride ",
         tensor.strides[axis], ", expected ", dense, ". Make it contiguous");
  }
}

Matrix matrixOf(const TensorView& view, const char* name) {
  if (!isFloat(view.dtype)) fail(code::kInvalidArgument, name, " must be f32, f16 or bf16, got ", nameOf(view.dtype));
  return {view.dtype, view.data, view.elements() / view.shape.back(), view.shape.back()};
}

// It broadcasts as in NumPy, provided that each of its rows serves one run of consecutive tokens.
RepeatedRows repeatedRows(const dq_tensor* tensor, const char* name, const std::vector<size_t>& shape, Place place) {
  if (tensor == nullptr) return {};
  const TensorView view = viewOf(tensor, name, place);
  bool fits = !view.shape.empty() && view.shape.size() <= shape.size() && view.shape.back() == shape.back();
  size_t tokensPerRow = 1;
  bool repeats = false;
  for (size_t axis = 0; fits && axis + 1 < shape.size(); ++axis) {
    const size_t missing = shape.size() - view.shape.size();
    const size_t extent = axis < missing ? 1 : view.shape[axis - missing];
    repeats = repeats || extent != shape[axis];
    fits = !repeats || extent == 1;
    if (repeats) tokensPerRow *= shape[axis];
  }
  if (!fits) {
    fail(code::kShapeMismatch, name, " must have shape [", shape.back(), "], or ", shapeText(shape),
         " with its last leading dimensions set to 1, got ", shapeText(view.shape));
  }
  return {matrixOf(view, name), tokensPerRow};
}

template <class Enum>
Enum choice(int32_t value, Enum last, const char* name) {
  if (value < 0 || value > static_cast<int32_t>(last))
    fail(code::kInvalidArgument, name, " has the unknown value ", value);
  return static_cast<Enum>(value);
}

Prologue prologueFrom(const dq_forward_options& options, const std::vector<size_t>& shape, Place place) {
  Prologue prologue;
  prologue.norm = choice(options.norm, Norm::Rms, "norm");
  if (prologue.norm == Norm::None && (options.norm_weight != nullptr || options.norm_bias != nullptr))
    fail(code::kInvalidArgument, "norm_weight and norm_bias need a norm");
  prologue.epsilon = epsilonFrom(options.epsilon);
  for (const auto& [tensor, name, operand] : {std::tuple{options.norm_weight, "norm_weight", &prologue.weight},
                                              {options.norm_bias, "norm_bias", &prologue.bias}}) {
    if (tensor == nullptr) continue;
    matrixShaped(tensor, name, {shape.back()}, place);
    *operand = repeatedRows(tensor, name, shape, place);
  }
  prologue.scale = repeatedRows(options.scale, "scale", shape, place);
  prologue.shift = repeatedRows(options.shift, "shift", shape, place);
  return prologue;
}

}  // namespace

TensorView viewOf(const dq_tensor* given, const std::string& name, Place place) {
  const dq_tensor& tensor = required(given, name.c_str());
  checkPlace(tensor, name, place);
  TensorView view;
  view.dtype = dtypeOf(tensor, name);
  view.shape = shapeOf(tensor, name, view.dtype);
  if (view.elements() == 0) return view;
  if (tensor.strides != nullptr) checkStrides(tensor, name);
  if (tensor.data == nullptr) fail(code::kInvalidArgument, "the data of ", name, " is null");
  const uintptr_t address = reinterpret_cast<uintptr_t>(tensor.data) + tensor.byte_offset;
  if (address % sizeOf(view.dtype) != 0) fail(code::kInvalidArgument, name, " is not aligned to its elements");
  view.data = reinterpret_cast<const void*>(address);
  return view;
}

Matrix matrixShaped(const dq_tensor* tensor, const char* name, const std::vector<size_t>& shape, Place place) {
  const TensorView view = viewOf(tensor, name, place);
  if (view.shape != shape)
    fail(code::kShapeMismatch, name, " must have shape ", shapeText(shape), ", got ", shapeText(view.shape));
  return matrixOf(view, name);
}

double epsilonFrom(double given) {
  constexpr double kDefault = 1e-5;
  if (!(given >= 0 && given <= 1)) fail(code::kInvalidArgument, "epsilon must be from 0 to 1");
  return given == 0 ? kDefault : given;
}

InputCall inputFrom(const dq_tensor* x, const dq_forward_options& options, size_t inFeatures, Place place) {
  const TensorView input = viewOf(x, "x", place);
  if (input.shape.empty() || input.shape.back() != inFeatures)
    fail(code::kShapeMismatch, "x must have shape [..., ", inFeatures, "], got ", shapeText(input.shape));
  return {
      matrixOf(input, "x"), prologueFrom(options, input.shape, place), {input.shape.begin(), input.shape.end() - 1}};
}

InputCall patchesFrom(const dq_tensor* x, const dq_window& window, size_t inFeatures, Place place) {
  const TensorView input = viewOf(x, "x", place);
  const size_t taps = size_t{window.taps[0]} * window.taps[1];
  if (taps == 0 || inFeatures % taps != 0)
    fail(code::kInvalidArgument, "the window's taps must divide the layer's ", inFeatures, " inputs");
  if (input.shape.size() != 4 || input.shape.back() != inFeatures / taps) {
    fail(code::kShapeMismatch, "x must have shape [images, height, width, ", inFeatures / taps, "], got ",
         shapeText(input.shape));
  }
  const auto axisOf = [&](size_t axis) {
    const auto& [counts, stride, dilation, before, after] = window;
    if (std::max({counts[axis], stride[axis], dilation[axis], before[axis], after[axis]}) > kMaxWindowNumber ||
        std::min(stride[axis], dilation[axis]) == 0) {
      fail(code::kInvalidArgument, "a window's numbers go up to ", kMaxWindowNumber, ", and only its padding may be 0");
    }
    const size_t size = input.shape[1 + axis];
    const size_t reach = size_t{dilation[axis]} * (counts[axis] - 1) + 1;
    if (size == 0 || size + before[axis] + after[axis] < reach)
      fail(code::kShapeMismatch, "x of shape ", shapeText(input.shape), " is smaller than the window");
    return Patches::Axis{narrow32(size), counts[axis],
                         stride[axis],   dilation[axis],
                         before[axis],   narrow32((size + before[axis] + after[axis] - reach) / stride[axis] + 1)};
  };
  InputCall call{matrixOf(input, "x"), {}, {}};
  const Patches& patches = call.prologue.patches = {axisOf(0), axisOf(1), narrow32(input.shape.back())};
  if (std::max(call.input.rows, call.prologue.tokensOf(call.input)) > INT32_MAX)
    fail(code::kLimitExceeded, "a convolution takes and gives fewer than 2^31 pixels");
  call.leading = {input.shape[0], patches.y.outputs, patches.x.outputs};
  return call;
}

Target targetFrom(const dq_product& product, const InputCall& input, size_t outFeatures, Place place) {
  std::vector<size_t> shape = input.leading;
  shape.push_back(outFeatures);
  Target target = targetAt(matrixShaped(product.out, "out", shape, place));
  target.output.activation = choice(product.activation, Activation::Silu, "activation");
  target.output.gate = repeatedRows(product.gate, "gate", shape, place);
  if (product.residual != nullptr) target.output.residual = matrixShaped(product.residual, "residual", shape, place);
  return target;
}

}  // namespace dq::capi
