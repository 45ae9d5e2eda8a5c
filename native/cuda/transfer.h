// Copies between the host and a device, in stream order, through two pinned buffers that take turns.
// They block, and so belong off the event loop.
#pragma once

#include <span>

#include "cuda/device.h"

namespace dq::cuda {

void upload(Device& device, Address to, const void* from, size_t bytes);
void download(Device& device, void* to, Address from, size_t bytes);

// A copy of a range as it is at this point of the stream. It does not block, and is no part of a graph.
SharedMemory snapshot(Device& device, Address from, size_t bytes);

// A lasting copy. Its address is null if there are no elements.
template <class Element>
SharedMemory uploaded(Device& device, std::span<const Element> elements) {
  auto memory = std::make_shared<const Memory>(device, elements.size_bytes(), true);
  upload(device, memory->address(), elements.data(), elements.size_bytes());
  return memory;
}

template <class Element>
SharedMemory uploaded(Device& device, const std::vector<Element>& elements) {
  return uploaded(device, std::span<const Element>(elements));
}

}  // namespace dq::cuda
