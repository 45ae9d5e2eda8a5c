// Reading JavaScript arguments. lib/core/native.ts gives every function's signature.
//
// lib/ has checked what users passed. What is checked here is what keeps memory safe: that each array has
// the bytes that will be read or written, which a transfer or a resize can change at any time.
#pragma once

#include <napi.h>

#include <cstdint>
#include <span>

#include "core/description.h"

namespace dq::addon {

// The bytes of a typed array, which must number exactly `expected`. `name` is for the error.
uint8_t* bytesOf(Napi::Value array, size_t expected, const char* name);
std::span<uint8_t> bytesOf(Napi::Value array);

size_t sizeFrom(Napi::Value number);
DType floatTypeFrom(Napi::Value index);
Matrix matrixFrom(Napi::Value array, Napi::Value dtype, size_t rows, size_t columns, const char* name);

// Borrows the tensors' memory.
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

}  // namespace dq::addon
