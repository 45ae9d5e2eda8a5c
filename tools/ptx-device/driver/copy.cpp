// Copies and fills.
#include <cstring>

#include "driver/state.h"

namespace dq::device {
namespace {

struct DeviceRange {
  std::shared_ptr<Allocation> allocation;
  uint64_t offset;

  uint8_t* data() const {
    if (!allocation->live) {
      throw Fault{FaultKind::OutOfBounds, hex(allocation->base) + " is freed or not yet allocated, in stream order", 0,
                  0, "a copy"};
    }
    return allocation->data.get() + offset;
  }
  uint8_t* written() const { return allocation->written.get() + offset; }
};

DeviceRange findRange(CUdeviceptr address, size_t bytes) {
  const auto above = driver().buffers.upper_bound(address);
  require(above != driver().buffers.begin(), CUDA_ERROR_INVALID_VALUE);
  const std::shared_ptr<Allocation>& allocation = std::prev(above)->second.allocation;
  require(allocation->holds(address, bytes), CUDA_ERROR_INVALID_VALUE);
  return {allocation, address - allocation->base};
}

DeviceRange findOwnRange(CUdeviceptr address, size_t bytes) {
  const DeviceRange range = findRange(address, bytes);
  require(range.allocation->device == currentContext().device, CUDA_ERROR_INVALID_CONTEXT);
  return range;
}

// Null for pageable memory.
std::shared_ptr<PinnedBuffer> findPinned(const void* pointer, size_t bytes) {
  require(pointer, CUDA_ERROR_INVALID_VALUE);
  const auto above = driver().pinned.upper_bound(static_cast<const uint8_t*>(pointer));
  if (above == driver().pinned.begin()) return nullptr;
  const std::shared_ptr<PinnedBuffer>& buffer = std::prev(above)->second;
  const size_t offset = uintptr_t(pointer) - uintptr_t(buffer->bytes.get());
  if (offset >= buffer->size) return nullptr;
  require(bytes <= buffer->size - offset, CUDA_ERROR_INVALID_VALUE);
  return buffer;
}

void requireUnfreed(const std::shared_ptr<PinnedBuffer>& buffer) {
  if (buffer && buffer->freed) throw Fault{FaultKind::OutOfBounds, "its pinned host memory is freed", 0, 0, "a copy"};
}

std::shared_ptr<Stream> findOwnStream(CUstream handle) {
  const std::shared_ptr<Stream> stream = findStream(handle);
  requireCurrent(stream->context);
  return stream;
}

}  // namespace
}  // namespace dq::device

using namespace dq::device;

CUresult cuMemcpyHtoDAsync(CUdeviceptr address, const void* source, size_t bytes, CUstream handle) {
  return call([&](Lock&) {
    const std::shared_ptr<Stream> stream = findOwnStream(handle);
    if (!bytes) return;
    const DeviceRange target = findOwnRange(address, bytes);
    const std::shared_ptr<PinnedBuffer> pinned = findPinned(source, bytes);
    // Pageable memory is staged before the call returns. A graph keeps the pointer.
    std::shared_ptr<std::string> staged;
    if (!pinned && !stream->capture) staged = std::make_shared<std::string>(static_cast<const char*>(source), bytes);
    submit(stream, [=](bool) {
      requireUnfreed(pinned);
      std::memcpy(target.data(), staged ? staged->data() : source, bytes);
      std::memset(target.written(), 1, bytes);
    });
  });
}

CUresult cuMemcpyDtoHAsync(void* target, CUdeviceptr address, size_t bytes, CUstream handle) {
  return call([&](Lock& lock) {
    const std::shared_ptr<Stream> stream = findOwnStream(handle);
    if (!bytes) return;
    const DeviceRange source = findOwnRange(address, bytes);
    const std::shared_ptr<PinnedBuffer> pinned = findPinned(target, bytes);
    submit(stream, [=](bool) {
      requireUnfreed(pinned);
      const uint8_t* data = source.data();
      if (const void* gap = std::memchr(source.written(), 0, bytes)) {
        const auto offset = static_cast<const uint8_t*>(gap) - source.allocation->written.get();
        throw Fault{FaultKind::Uninitialised,
                    "byte " + std::to_string(offset) + " of an allocation of " +
                        std::to_string(source.allocation->size) + " bytes has not been written",
                    0, 0, "a copy to the host"};
      }
      std::memcpy(target, data, bytes);
    });
    if (pinned || stream->capture) return;
    drain(lock, stream, stream->submitted);  // A copy to pageable memory is synchronous.
    requireHealthy(*stream->context);
  });
}

// Unwritten bytes may be copied, and stay unwritten.
CUresult cuMemcpyDtoDAsync(CUdeviceptr to, CUdeviceptr from, size_t bytes, CUstream handle) {
  return call([&](Lock&) {
    const std::shared_ptr<Stream> stream = findOwnStream(handle);
    if (!bytes) return;
    const DeviceRange target = findRange(to, bytes), source = findRange(from, bytes);
    require(to + bytes <= from || from + bytes <= to, CUDA_ERROR_INVALID_VALUE);
    submit(stream, [=](bool) {
      std::memcpy(target.data(), source.data(), bytes);
      std::memcpy(target.written(), source.written(), bytes);
    });
  });
}

CUresult cuMemsetD8Async(CUdeviceptr address, unsigned char value, size_t bytes, CUstream handle) {
  return call([&](Lock&) {
    const std::shared_ptr<Stream> stream = findOwnStream(handle);
    if (!bytes) return;
    submit(stream, [=, target = findOwnRange(address, bytes)](bool) {
      std::memset(target.data(), value, bytes);
      std::memset(target.written(), 1, bytes);
    });
  });
}
