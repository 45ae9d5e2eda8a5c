#pragma once

#include <cstddef>
#include <cstdint>
#include <utility>

namespace dq {

// Uninitialised memory, aligned to a cache line. Allocation failure throws DQ_OUT_OF_MEMORY.
class Buffer {
 public:
  Buffer() = default;
  // Long-lived memory. Large blocks go straight back to the system when freed.
  explicit Buffer(size_t bytes);
  // Memory for one call. Large blocks are recycled, because fresh pages cost more than the work on them.
  static Buffer scratch(size_t bytes);

  Buffer(Buffer&& other) noexcept { swap(other); }
  Buffer& operator=(Buffer other) noexcept {
    swap(other);
    return *this;
  }
  ~Buffer();

  template <class Element = uint8_t>
  Element* data() const {
    return static_cast<Element*>(data_);
  }
  size_t capacity() const { return capacity_; }

 private:
  void swap(Buffer& other) noexcept {
    std::swap(data_, other.data_);
    std::swap(capacity_, other.capacity_);
    std::swap(recycled_, other.recycled_);
  }

  void* data_ = nullptr;
  size_t capacity_ = 0;
  bool recycled_ = false;
};

// Floats that a thread keeps between calls, so they are usually still in its cache. Each Owner has its own.
template <class Owner>
float* threadScratch(size_t floats) {
  thread_local Buffer buffer;
  if (buffer.capacity() < floats * sizeof(float)) buffer = Buffer(floats * sizeof(float));
  return buffer.data<float>();
}

// Asks for huge pages behind a large range that is about to be written for the first time.
void adviseHugePages(void* data, size_t bytes);

}  // namespace dq
