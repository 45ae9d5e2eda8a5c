#include "cuda/store.h"

#include <cstring>

#include "core/numbers.h"
#include "cuda/transfer.h"

namespace dq::cuda {

Buffer Stored::read(const uint8_t* image) const {
  Buffer copy(bytes);
  if (memory) download(memory->device(), copy.data(), address, bytes);
  if (!memory) std::memcpy(copy.data(), image + address, bytes);
  return copy;
}

Stored Store::keepBytes(std::span<const uint8_t> bytes) const {
  if (bytes.empty()) return {};
  if (image_ == nullptr) {
    const SharedMemory memory = uploaded(device_, bytes);
    return {memory, memory->address(), bytes.size()};
  }
  image_->resize(roundUp(image_->size(), kAlignment));
  const Stored stored{nullptr, image_->size(), bytes.size()};
  image_->insert(image_->end(), bytes.begin(), bytes.end());
  return stored;
}

}  // namespace dq::cuda
