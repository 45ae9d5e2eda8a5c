// Device memory, and copies to and from it.
#include "addon/cuda.h"
#include "addon/job.h"
#include "addon/values.h"
#include "cuda/transfer.h"

namespace dq::addon {
namespace {

using Arrays = Handles<DeviceArray>;

const DeviceArray& arrayFrom(Napi::Value handle) { return *Arrays::from(handle, "the tensor"); }

Napi::Value allocate(const Napi::CallbackInfo& call) {
  const size_t bytes = sizeFrom(call[1]);
  return Arrays::make(call.Env(), std::make_shared<const DeviceArray>(DeviceArray{
                                      std::make_shared<const cuda::Memory>(deviceFrom(call[0]), bytes), 0, bytes}));
}

Napi::Value slice(const Napi::CallbackInfo& call) {
  const DeviceArray& whole = arrayFrom(call[0]);
  const size_t offset = sizeFrom(call[1]);
  const size_t bytes = sizeFrom(call[2]);
  expectShape(offset + bytes <= whole.length);
  return Arrays::make(
      call.Env(), std::make_shared<const DeviceArray>(DeviceArray{whole.memory, whole.offset + offset, bytes, true}));
}

Napi::Value clear(const Napi::CallbackInfo& call) {
  const DeviceArray& array = arrayFrom(call[0]);
  cuda::Work work(array.memory->device());
  work.hold(array.memory);
  work.clear(array.address(), array.length);
  work.submit();
  return {};
}

Napi::Value copy(const Napi::CallbackInfo& call) {
  const DeviceArray& to = arrayFrom(call[0]);
  cuda::Work work(to.memory->device());
  work.hold(to.memory);
  work.copy(to.address(), cuda::addressOf(useArray(work, call[1], to.length, "the source")), to.length);
  work.submit();
  return {};
}

Napi::Value uploadJob(const Napi::CallbackInfo& call) {
  const DeviceArray to = arrayFrom(call[0]);
  return makeJob(call, [to, from = bytesOf(call[1], to.length, "the source")](const cpu::Context&) {
    cuda::upload(to.memory->device(), to.address(), from, to.length);
  });
}

Napi::Value download(const Napi::CallbackInfo& call) {
  const DeviceArray& from = arrayFrom(call[0]);
  cuda::download(from.memory->device(), bytesOf(call[1], from.length, "out"), from.address(), from.length);
  return {};
}

Napi::Value downloadJob(const Napi::CallbackInfo& call) {
  const DeviceArray& from = arrayFrom(call[0]);
  uint8_t* to = bytesOf(call[1], from.length, "out");
  // The job may start after later calls are queued, which must not change what it reads.
  const cuda::SharedMemory copy = cuda::snapshot(from.memory->device(), from.address(), from.length);
  return makeJob(
      call, [copy, to](const cpu::Context&) { cuda::download(copy->device(), to, copy->address(), copy->bytes()); });
}

}  // namespace

cuda::Device& deviceOfArray(Napi::Value array, const char* name) { return Arrays::from(array, name)->memory->device(); }

void* useArray(cuda::Work& work, Napi::Value handle, size_t bytes, const char* name) {
  const DeviceArray& array = *Arrays::from(handle, name);
  expectShape(array.length == bytes && &array.memory->device() == &work.device());
  work.hold(array.memory);
  return reinterpret_cast<void*>(static_cast<uintptr_t>(array.address()));
}

Matrix useMatrix(cuda::Work& work, Napi::Value array, Napi::Value dtype, size_t rows, size_t columns,
                 const char* name) {
  Matrix matrix{floatTypeFrom(dtype), nullptr, rows, columns};
  matrix.data = useArray(work, array, matrix.bytes(), name);
  return matrix;
}

void defineCudaArrays(Napi::Object exports) {
  define<allocate>(exports, "allocate");
  define<slice>(exports, "slice");
  define<clear>(exports, "clear");
  define<copy>(exports, "copy");
  define<uploadJob>(exports, "uploadJob");
  define<download>(exports, "download");
  define<downloadJob>(exports, "downloadJob");
  define<Arrays::dispose>(exports, "disposeArray");
}

}  // namespace dq::addon
