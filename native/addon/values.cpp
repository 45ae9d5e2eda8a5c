#include "addon/values.h"

#include "core/error.h"

namespace dq::addon {
namespace {

size_t elementSize(napi_typedarray_type type) {
  switch (type) {
    case napi_int8_array:
    case napi_uint8_array:
      return 1;
    case napi_uint16_array:
      return 2;
    case napi_uint32_array:
    case napi_float32_array:
      return 4;
    case napi_float64_array:
      return 8;
    default:
      fail(code::kInvalidArgument, "unsupported kind of typed array");
  }
}

Attribute attributeFrom(const std::string& name, Napi::Value value) {
  if (value.IsNumber()) return value.As<Napi::Number>().DoubleValue();
  if (value.IsBoolean()) return value.As<Napi::Boolean>().Value();
  if (value.IsString()) return value.As<Napi::String>().Utf8Value();
  fail(code::kInvalidLayer, "attribute ", name, " must be a number, a string, true or false");
}

template <class Entry>
void readEntries(Napi::Value object, std::map<std::string, Entry>& into,
                 Entry (*read)(const std::string&, Napi::Value)) {
  const auto source = object.As<Napi::Object>();
  const Napi::Array keys = source.GetPropertyNames();
  for (uint32_t index = 0; index < keys.Length(); ++index) {
    const std::string name = keys.Get(index).ToString();
    into.emplace(name, read(name, source.Get(keys.Get(index))));
  }
}

napi_value makeError(napi_env env, const char* errorCode, const char* message) {
  napi_value codeText = nullptr;
  napi_value messageText = nullptr;
  napi_value error = nullptr;
  napi_create_string_utf8(env, errorCode, NAPI_AUTO_LENGTH, &codeText);
  napi_create_string_utf8(env, message, NAPI_AUTO_LENGTH, &messageText);
  napi_create_error(env, codeText, messageText, &error);
  return error;
}

}  // namespace

std::span<uint8_t> bytesOf(Napi::Value array) {
  napi_typedarray_type type{};
  size_t length = 0;
  void* data = nullptr;
  if (napi_get_typedarray_info(array.Env(), array, &type, &length, &data, nullptr, nullptr) != napi_ok) {
    fail(code::kInvalidArgument, "expected a typed array");
  }
  return {static_cast<uint8_t*>(data), length * elementSize(type)};
}

uint8_t* bytesOf(Napi::Value array, size_t expected, const char* name) {
  const std::span<uint8_t> bytes = bytesOf(array);
  if (bytes.size() != expected) {
    fail(code::kDetached, "the buffer of ", name, " was transferred or resized: it has ", bytes.size(),
         " bytes, expected ", expected);
  }
  return bytes.data();
}

void expectShape(bool holds) {
  if (!holds) fail(code::kInternal, "the arguments of a native call do not agree in shape");
}

size_t sizeFrom(Napi::Value number) {
  const double value = number.As<Napi::Number>().DoubleValue();
  if (!(value >= 0 && value <= 0x1p53)) fail(code::kInvalidArgument, "expected a size");
  return static_cast<size_t>(value);
}

DType floatTypeFrom(Napi::Value index) {
  const size_t value = sizeFrom(index);
  if (value > static_cast<size_t>(DType::BF16)) fail(code::kInvalidArgument, "expected a float dtype");
  return static_cast<DType>(value);
}

Matrix matrixFrom(Napi::Value array, Napi::Value dtype, size_t rows, size_t columns, const char* name) {
  Matrix matrix{floatTypeFrom(dtype), nullptr, rows, columns};
  matrix.data = bytesOf(array, matrix.bytes(), name);
  return matrix;
}

TensorView tensorFrom(const std::string& name, Napi::Value value) {
  const auto tensor = value.As<Napi::Object>();
  const std::string dtype = tensor.Get("dtype").As<Napi::String>();
  const std::optional<DType> known = dtypeNamed(dtype);
  if (!known) fail(code::kInvalidLayer, "tensor ", name, " cannot have dtype ", dtype);
  TensorView view;
  view.dtype = *known;
  const auto shape = tensor.Get("shape").As<Napi::Array>();
  for (uint32_t axis = 0; axis < shape.Length(); ++axis) view.shape.push_back(sizeFrom(shape.Get(axis)));
  view.data = bytesOf(tensor.Get("data"), view.elements() * sizeOf(view.dtype), name.c_str());
  return view;
}

Matrix matrixFrom(Napi::Value tensor, const char* name) {
  const TensorView view = tensorFrom(name, tensor);
  if (!isFloat(view.dtype) || view.shape.empty() || view.shape.back() == 0)
    fail(code::kInvalidArgument, name, " must be a float matrix");
  return {view.dtype, view.data, view.elements() / view.shape.back(), view.shape.back()};
}

Description descriptionFrom(Napi::Value description) {
  const auto source = description.As<Napi::Object>();
  Description result;
  readEntries(source.Get("attributes"), result.attributes, attributeFrom);
  readEntries(source.Get("tensors"), result.tensors, tensorFrom);
  return result;
}

napi_value currentError(napi_env env) noexcept {
  return withCurrentError(
      [env](const char* errorCode, const char* message) { return makeError(env, errorCode, message); });
}

}  // namespace dq::addon
