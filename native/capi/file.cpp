#include "capi/file.h"

#include <algorithm>
#include <filesystem>
#include <system_error>

#include "capi/text.h"
#include "core/error.h"

#ifdef _WIN32
#define NOMINMAX
#include <windows.h>
#else
#include <fcntl.h>
#include <unistd.h>

#include <cerrno>
#endif

namespace dq::capi {
namespace {

// Each returns -1 if it fails.
#ifdef _WIN32

HANDLE systemHandle(intptr_t handle) { return reinterpret_cast<HANDLE>(handle); }
std::error_code lastFailure() { return {static_cast<int>(GetLastError()), std::system_category()}; }
intptr_t openToRead(const std::filesystem::path& path) {
  return reinterpret_cast<intptr_t>(
      CreateFileW(path.c_str(), GENERIC_READ, FILE_SHARE_READ | FILE_SHARE_DELETE, nullptr, OPEN_EXISTING, 0, nullptr));
}
int64_t readSome(intptr_t handle, uint64_t position, void* into, size_t bytes) {
  OVERLAPPED at{};
  at.Offset = static_cast<DWORD>(position);
  at.OffsetHigh = static_cast<DWORD>(position >> 32);
  DWORD done = 0;
  if (ReadFile(systemHandle(handle), into, static_cast<DWORD>(bytes), &done, &at)) return done;
  return GetLastError() == ERROR_HANDLE_EOF ? 0 : -1;
}
void release(intptr_t handle) { CloseHandle(systemHandle(handle)); }

#else

std::error_code lastFailure() { return {errno, std::generic_category()}; }
intptr_t openToRead(const std::filesystem::path& path) { return open(path.c_str(), O_RDONLY | O_CLOEXEC); }
int64_t readSome(intptr_t handle, uint64_t position, void* into, size_t bytes) {
  ssize_t done = 0;
  do done = pread(static_cast<int>(handle), into, bytes, static_cast<off_t>(position));
  while (done < 0 && errno == EINTR);
  return done;
}
void release(intptr_t handle) { close(static_cast<int>(handle)); }

#endif

[[noreturn]] void cannotRead(const std::string& label, std::error_code failure) {
  fail(failure == std::errc::no_such_file_or_directory ? code::kNotFound : code::kIo, "cannot read ", label, ": ",
       failure.message());
}

}  // namespace

File::File(const std::string& path) : label_(shown(path)) {
  const std::filesystem::path location(std::u8string(path.begin(), path.end()));
  std::error_code failure;
  const std::filesystem::file_status status = std::filesystem::status(location, failure);
  if (failure) cannotRead(label_, failure);
  // Opening a pipe could block for ever.
  if (!is_regular_file(status))
    fail(code::kWrongFormat, label_, " is ", is_directory(status) ? "a folder" : "a device or pipe", ", not a file");
  size_ = file_size(location, failure);
  if (failure) cannotRead(label_, failure);
  handle_ = openToRead(location);
  if (handle_ == -1) cannotRead(label_, lastFailure());
}

File::~File() { release(handle_); }

void File::read(uint64_t position, void* into, size_t bytes) const {
  constexpr size_t kLargestRead = size_t{1} << 30;
  for (size_t done = 0; done < bytes;) {
    const int64_t count =
        readSome(handle_, position + done, static_cast<char*>(into) + done, std::min(bytes - done, kLargestRead));
    if (count < 0) cannotRead(label_, lastFailure());
    if (count == 0) fail(code::kTruncatedFile, label_, " was cut short while it was being read");
    done += static_cast<size_t>(count);
  }
}

}  // namespace dq::capi
