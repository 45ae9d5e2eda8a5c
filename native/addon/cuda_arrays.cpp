// Device memory, and copies to and from it.
#include "addon/cuda.h"
#include "addon/job.h"
#include "addon/values.h"
#include "cuda/transfer.h"

namespace dq::addon {
namespace {

// A range of device memory. Views share their owner's slot, so that disposing of the owner frees it at once.
struct DeviceArray {
  std::shared_ptr<cuda::SharedMemory> slot;
  size_t offset = 0;
  size_t length = 0;
  bool isView = false;

  // What the collector should weigh it by.
  size_t bytes() const { return isView ? 0 : length; }
};

using Arrays = Handles<DeviceArray>;

// It keeps its memory.
struct Range {
  cuda::SharedMemory memory;
  cuda::Address address;
  size_t bytes;

  cuda::Device& device() const { return memory->device(); }
};

Range rangeFrom(Napi::Value handle, const char* name = "the tensor") {
  const DeviceArray& array = *Arrays::from(handle, name);
  const cuda::SharedMemory& memory = *array.slot;
  if (!memory) fail(code::kDisposed, name, " was disposed");
  return {memory, memory->address() + array.offset, array.length};
}

Napi::Value allocate(const Napi::CallbackInfo& call) {
  const size_t bytes = sizeFrom(call[1]);
  const auto slot =
      std::make_shared<cuda::SharedMemory>(std::make_shared<const cuda::Memory>(deviceFrom(call[0]), bytes));
  return Arrays::make(call.Env(), std::make_shared<const DeviceArray>(DeviceArray{slot, 0, bytes}));
}

Napi::Value slice(const Napi::CallbackInfo& call) {
  const DeviceArray& whole = *Arrays::from(call[0], "the tensor");
  const size_t offset = sizeFrom(call[1]);
  const size_t bytes = sizeFrom(call[2]);
  expectShape(offset + bytes <= whole.length);
  return Arrays::make(call.Env(),
                      std::make_shared<const DeviceArray>(DeviceArray{whole.slot, whole.offset + offset, bytes, true}));
}

Napi::Value disposeArray(const Napi::CallbackInfo& call) {
  if (const DeviceArray& array = *Arrays::from(call[0], "the tensor"); !array.isView) array.slot->reset();
  return Arrays::dispose(call);
}

Napi::Value clear(const Napi::CallbackInfo& call) {
  const Range range = rangeFrom(call[0]);
  cuda::Work work(range.device());
  work.hold(range.memory);
  work.clear(range.address, range.bytes);
  work.submit();
  return {};
}

Napi::Value copy(const Napi::CallbackInfo& call) {
  const Range to = rangeFrom(call[0]);
  cuda::Work work(to.device());
  work.hold(to.memory);
  work.copy(to.address, cuda::addressOf(useArray(work, call[1], to.bytes, "the source")), to.bytes);
  work.submit();
  return {};
}

Napi::Value uploadJob(const Napi::CallbackInfo& call) {
  const Range to = rangeFrom(call[0]);
  return makeJob(call, [to, from = bytesOf(call[1], to.bytes, "the source")](const cpu::Context&) {
    cuda::upload(to.device(), to.address, from, to.bytes);
  });
}

Napi::Value download(const Napi::CallbackInfo& call) {
  const Range from = rangeFrom(call[0]);
  cuda::download(from.device(), bytesOf(call[1], from.bytes, "out"), from.address, from.bytes);
  return {};
}

Napi::Value downloadJob(const Napi::CallbackInfo& call) {
  const Range from = rangeFrom(call[0]);
  uint8_t* to = bytesOf(call[1], from.bytes, "out");
  try {
    // The job may start after later calls are queued, which must not change what it reads.
    const cuda::SharedMemory copy = cuda::snapshot(from.device(), from.address, from.bytes);
    return makeJob(
        call, [copy, to](const cpu::Context&) { cuda::download(copy->device(), to, copy->address(), copy->bytes()); });
  } catch (const Error& error) {
    if (std::string_view(error.code()) != code::kOutOfMemory) throw;
    // Moving tensors off a full device is how one makes room, so it blocks rather than fails.
    download(call);
    return makeJob(call, [](const cpu::Context&) {});
  }
}

}  // namespace

cuda::Device& deviceOfArray(Napi::Value array, const char* name) { return rangeFrom(array, name).device(); }

void* useArray(cuda::Work& work, Napi::Value handle, size_t bytes, const char* name) {
  const Range range = rangeFrom(handle, name);
  expectShape(range.bytes == bytes && &range.device() == &work.device());
  work.hold(range.memory);
  return reinterpret_cast<void*>(static_cast<uintptr_t>(range.address));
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
  define<disposeArray>(exports, "disposeArray");
}

}  // namespace dq::addon
