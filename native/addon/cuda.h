// The CUDA back end's functions. lib/core/native-cuda.ts gives their signatures.
#pragma once

#include <napi.h>

#include "addon/handles.h"
#include "core/numbers.h"
#include "cuda/work.h"

namespace dq::addon {

cuda::Device& deviceFrom(Napi::Value handle);
cuda::Device& deviceOfArray(Napi::Value array, const char* name);

// The address of an array, which must be on the work's device and have exactly `bytes`. The work then holds it.
void* useArray(cuda::Work& work, Napi::Value array, size_t bytes, const char* name);

template <class Element>
Element* useElements(cuda::Work& work, Napi::Value array, size_t count, const char* name) {
  return static_cast<Element*>(useArray(work, array, count * sizeof(Element), name));
}

Matrix useMatrix(cuda::Work& work, Napi::Value array, Napi::Value dtype, size_t rows, size_t columns, const char* name);

void defineCudaDevices(Napi::Object exports);
void defineCudaArrays(Napi::Object exports);
void defineCudaLayers(Napi::Object exports);
void defineCudaOps(Napi::Object exports);
void defineCudaGraphs(Napi::Object exports);

}  // namespace dq::addon
