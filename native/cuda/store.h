// Where a layer keeps its arrays: each in device memory of its own, or all in one image that a caller moves about.
#pragma once

#include <span>

#include "core/buffer.h"
#include "cuda/device.h"

namespace dq::cuda {

// An array in a store. In an image its address is an offset, which a call adds to the image's own.
struct Stored {
  SharedMemory memory;  // none in an image
  Address address = 0;  // 0 if there are no elements
  size_t bytes = 0;

  template <class Element = uint8_t>
  const Element* as() const {
    return reinterpret_cast<const Element*>(static_cast<uintptr_t>(address));
  }
  // Its bytes on the host: from `image`, or else from the device.
  Buffer read(const uint8_t* image) const;
};

class Store {
 public:
  static constexpr size_t kAlignment = 256;

  // An image must not be empty, so that no array has the offset 0.
  explicit Store(Device& device, std::vector<uint8_t>* image = nullptr) : device_(device), image_(image) {}

  Device& device() const { return device_; }

  template <class Element>
  Stored keep(std::span<const Element> elements) const {
    return keepBytes({reinterpret_cast<const uint8_t*>(elements.data()), elements.size_bytes()});
  }
  template <class Element>
  Stored keep(const std::vector<Element>& elements) const {
    return keep(std::span<const Element>(elements));
  }

 private:
  Stored keepBytes(std::span<const uint8_t> bytes) const;

  Device& device_;
  std::vector<uint8_t>* image_;
};

}  // namespace dq::cuda
