#include "cuda/transfer.h"

#include <algorithm>
#include <cstring>
#include <optional>

#include "core/numbers.h"

namespace dq::cuda {
namespace {

constexpr size_t kPieceBytes = size_t{4} << 20;

// The pinned memory of one device, held for one copy.
class Staging {
 public:
  explicit Staging(Device& device) : device_(device), shared_(sharedBy(device)), lock_(shared_.mutex), scope_(device) {
    if (shared_.memory == nullptr) driver().cuMemHostAlloc(&shared_.memory, 2 * kPieceBytes, 0);
  }

  // Waits until the device is done with the buffer that serves this piece.
  uint8_t* take(size_t piece) {
    std::optional<Event>& busy = shared_.busy[piece % 2];
    if (busy) busy->wait();
    busy.reset();
    return static_cast<uint8_t*>(shared_.memory) + piece % 2 * kPieceBytes;
  }
  void lend(size_t piece) { shared_.busy[piece % 2].emplace(device_); }

 private:
  struct Shared {
    std::mutex mutex;
    void* memory = nullptr;
    std::optional<Event> busy[2];
  };

  static Shared& sharedBy(const Device& device) {
    static auto& mutex = *new std::mutex;
    static auto& all = *new std::map<const Device*, Shared>;
    const std::lock_guard lock(mutex);
    return all[&device];
  }

  Device& device_;
  Shared& shared_;
  std::lock_guard<std::mutex> lock_;
  Device::Scope scope_;
};

size_t sizeOfPiece(size_t piece, size_t bytes) { return std::min(kPieceBytes, bytes - piece * kPieceBytes); }

}  // namespace

void upload(Device& device, Address to, const void* from, size_t bytes) {
  if (bytes == 0) return;
  Staging staging(device);
  for (size_t piece = 0; piece < divideUp(bytes, kPieceBytes); ++piece) {
    const size_t size = sizeOfPiece(piece, bytes);
    const void* pinned =
        std::memcpy(staging.take(piece), static_cast<const uint8_t*>(from) + piece * kPieceBytes, size);
    driver().cuMemcpyHtoDAsync(to + piece * kPieceBytes, pinned, size, device.stream());
    staging.lend(piece);
  }
}

SharedMemory snapshot(Device& device, Address from, size_t bytes) {
  const auto copy = std::make_shared<const Memory>(device, bytes);
  const Device::Scope scope(device);
  if (bytes > 0) driver().cuMemcpyDtoDAsync(copy->address(), from, bytes, device.stream());
  return copy;
}

void download(Device& device, void* to, Address from, size_t bytes) {
  if (bytes == 0) return;
  Staging staging(device);
  const size_t pieces = divideUp(bytes, kPieceBytes);
  for (size_t piece = 0; piece <= pieces; ++piece) {
    if (piece < pieces) {
      driver().cuMemcpyDtoHAsync(staging.take(piece), from + piece * kPieceBytes, sizeOfPiece(piece, bytes),
                                 device.stream());
      staging.lend(piece);
    }
    if (piece > 0) {
      std::memcpy(static_cast<uint8_t*>(to) + (piece - 1) * kPieceBytes, staging.take(piece - 1),
                  sizeOfPiece(piece - 1, bytes));
    }
  }
}

}  // namespace dq::cuda
