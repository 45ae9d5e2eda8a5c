// Reading JavaScript arguments. lib/core/native.ts gives every function's signature.
//
// lib/ has checked what users passed. What is checked here is what keeps memory safe: that each array has
// the bytes that will be read or written, which a transfer or a resize can change at any time.
#pragma once

#include <napi.h>

#include <cstdint>
#include <span>

#include "formats/description.h"

namespace dq::addon {

// The bytes of a typed array, which must number exactly `expected`. `name` is for the error.
uint8_t* bytesOf(Napi::Value array, size_t expected, const char* name);
std::span<uint8_t> bytesOf(Napi::Value array);

// The same for `count` elements.
template <class Element>
Element* elementsOf(Napi::Value array, size_t count, const char* name) {
  return reinterpret_cast<Element*>(bytesOf(array, count * sizeof(Element), name));
}

// Null for undefined.
template <class Element>
Element* optionalElementsOf(Napi::Value array, size_t count, const char* name) {
  return array.IsUndefined() ? nullptr : elementsOf<Element>(array, count, name);
}

// For what lib/ itself must get right.
void expectShape(bool holds);

size_t sizeFrom(Napi::Value number);
DType floatTypeFrom(Napi::Value index);
Matrix matrixFrom(Napi::Value array, Napi::Value dtype, size_t rows, size_t columns, const char* name);

// These borrow the tensors' memory. A tensor's leading dimensions all count as rows.
Matrix matrixFrom(Napi::Value tensor, const char* name);
TensorView tensorFrom(const std::string& name, Napi::Value tensor);
Description descriptionFrom(Napi::Value description);

// An Error with a `code`, for the exception being handled. Null if the environment is shutting down.
napi_value currentError(napi_env env) noexcept;

// Turns a function into a callback that lets no C++ exception into JavaScript.
template <Napi::Value (*Function)(const Napi::CallbackInfo&)>
napi_value guarded(napi_env env, napi_callback_info info) noexcept {
  try {
    return Function(Napi::CallbackInfo(env, info));
  } catch (...) {
    napi_throw(env, currentError(env));
    return nullptr;
  }
}

template <Napi::Value (*Function)(const Napi::CallbackInfo&)>
void define(Napi::Object exports, const char* name) {
  napi_value function = nullptr;
  napi_create_function(exports.Env(), name, NAPI_AUTO_LENGTH, guarded<Function>, nullptr, &function);
  exports.Set(name, function);
}

}  // namespace dq::addon
