#pragma once

#include <cstddef>
#include <cstdint>
#include <string>

namespace dq::capi {

// An open regular file. Reads share no position, so threads and forked processes may make them at once.
class File {
 public:
  explicit File(const std::string& path);
  File(const File&) = delete;
  ~File();

  // The path in quotes, for messages.
  const std::string& label() const { return label_; }
  uint64_t size() const { return size_; }
  void read(uint64_t position, void* into, size_t bytes) const;

 private:
  std::string label_;
  uint64_t size_ = 0;
  intptr_t handle_ = -1;
};

}  // namespace dq::capi
