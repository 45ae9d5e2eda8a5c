// Any call of dq_layer_forward whose tensors have the memory that they claim, and no more.
#include <fuzzer/FuzzedDataProvider.h>

#include <cstdlib>
#include <list>
#include <vector>

#include "exercise.h"

namespace {

constexpr int64_t kInputs = 10;
constexpr int64_t kOutputs = 3;

dq_layer* makeLayer() {
  uint8_t codes[kOutputs * kInputs] = {1, 200, 3};
  float scales[kOutputs] = {1, 2, 3};
  int64_t shapes[2][2] = {{kOutputs, kInputs}, {kOutputs, 1}};
  const char* roles[] = {"codes", "scales"};
  const dq_tensor tensors[] = {tensorOf(codes, DQ_TYPE_UINT, 8, 2, shapes[0]),
                               tensorOf(scales, DQ_TYPE_FLOAT, 32, 2, shapes[1])};
  const char* attributes = R"({"method": "rtn", "inFeatures": 10, "outFeatures": 3, "rotation": "none", "width": 10,
    "weightBits": 8, "groupSize": 0, "activationFormat": "int", "activationBits": 8})";
  dq_layer* layer = nullptr;
  if (dq_layer_create(contexts()[0], attributes, roles, tensors, 2, &layer) != DQ_OK) std::abort();
  return layer;
}

// Each field is right unless the input says otherwise, so that most calls get past the first check.
class Arguments {
 public:
  Arguments(const uint8_t* data, size_t size) : input_(data, size) {
    leading_.resize(input_.ConsumeIntegralInRange<size_t>(0, 3));
    for (int64_t& extent : leading_) extent = input_.ConsumeIntegralInRange<int64_t>(0, 4);
  }

  template <class Value>
  Value usually(Value right) {
    return rarely() ? input_.ConsumeIntegral<Value>() : right;
  }
  bool rarely() { return input_.ConsumeIntegral<uint8_t>() % 16 == 15; }
  bool flag() { return input_.ConsumeBool(); }
  int32_t upTo(int32_t most) { return usually(input_.ConsumeIntegralInRange<int32_t>(0, most)); }
  double real() { return input_.ConsumeFloatingPoint<double>(); }

  const dq_tensor* tensor(int64_t width) {
    if (!made_.empty() && rarely()) return &made_.front().tensor;
    auto& [shape, strides, bytes, tensor] = made_.emplace_back();
    if (!flag()) shape = leading_;
    for (int64_t& extent : shape) extent = flag() ? 1 : usually(extent);
    shape.push_back(usually(width));
    const bool half = flag();
    tensor = tensorOf(nullptr, half && flag() ? DQ_TYPE_BFLOAT : DQ_TYPE_FLOAT, half ? 16 : 32,
                      static_cast<int>(shape.size()), shape.data());
    tensor.dtype = {usually(tensor.dtype.code), usually(tensor.dtype.bits), usually(uint16_t{1})};
    tensor.device = {usually(int32_t{DQ_DEVICE_CPU}), usually(0)};
    tensor.byte_offset = usually(uint8_t{0});
    double length = 1;
    strides.resize(shape.size());
    for (size_t axis = shape.size(); axis-- > 0; length *= static_cast<double>(shape[axis]))
      strides[axis] = usually(std::abs(length) < 1e9 ? static_cast<int64_t>(length) : 0);
    if (flag()) tensor.strides = strides.data();
    if (length >= 0 && length < 1e4) {
      bytes.assign(tensor.byte_offset + static_cast<size_t>(length) * tensor.dtype.bits / 8, usually(uint8_t{0x3c}));
      tensor.data = bytes.data();
    }
    return rarely() ? nullptr : &tensor;
  }

 private:
  struct Made {
    std::vector<int64_t> shape;
    std::vector<int64_t> strides;
    std::vector<uint8_t> bytes;
    dq_tensor tensor;
  };

  FuzzedDataProvider input_;
  std::vector<int64_t> leading_;
  std::list<Made> made_;
};

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const dq_layer* layer = makeLayer();
  Arguments arguments(data, size);
  const dq_tensor* out = arguments.tensor(kOutputs);
  const dq_tensor* x = arguments.tensor(kInputs);
  dq_forward_options options{};
  options.size = arguments.usually(uint8_t{sizeof options}) % (sizeof options + 1);
  options.norm = arguments.upTo(DQ_NORM_RMS);
  options.activation = arguments.upTo(DQ_ACTIVATION_SILU);
  if (arguments.flag()) options.epsilon = arguments.real();
  for (const dq_tensor** operand : {&options.norm_weight, &options.norm_bias, &options.scale, &options.shift})
    *operand = arguments.flag() ? arguments.tensor(kInputs) : nullptr;
  for (const dq_tensor** operand : {&options.gate, &options.residual})
    *operand = arguments.flag() ? arguments.tensor(kOutputs) : nullptr;
  succeeded(dq_layer_forward(layer, x, out, &options));
  return 0;
}
