#pragma once

#include <new>
#include <stdexcept>
#include <string>
#include <type_traits>

namespace dq {

// The codes that native code can raise. docs/reference/api.md lists them all.
namespace code {
inline constexpr const char* kAborted = "DQ_ABORTED";
inline constexpr const char* kCorruptFile = "DQ_CORRUPT_FILE";
inline constexpr const char* kDetached = "DQ_DETACHED";
inline constexpr const char* kDeviceFailed = "DQ_DEVICE_FAILED";
inline constexpr const char* kDeviceMismatch = "DQ_DEVICE_MISMATCH";
inline constexpr const char* kDeviceUnavailable = "DQ_DEVICE_UNAVAILABLE";
inline constexpr const char* kDisposed = "DQ_DISPOSED";
inline constexpr const char* kDriverTooOld = "DQ_DRIVER_TOO_OLD";
inline constexpr const char* kIncompatibleLayers = "DQ_INCOMPATIBLE_LAYERS";
inline constexpr const char* kInternal = "DQ_INTERNAL";
inline constexpr const char* kInvalidArgument = "DQ_INVALID_ARGUMENT";
inline constexpr const char* kInvalidEnvironment = "DQ_INVALID_ENVIRONMENT";
inline constexpr const char* kInvalidLayer = "DQ_INVALID_LAYER";
inline constexpr const char* kIo = "DQ_IO";
inline constexpr const char* kKernelsMissing = "DQ_KERNELS_MISSING";
inline constexpr const char* kLimitExceeded = "DQ_LIMIT_EXCEEDED";
inline constexpr const char* kNewerFormat = "DQ_NEWER_FORMAT";
inline constexpr const char* kNonFinite = "DQ_NON_FINITE";
inline constexpr const char* kNotFound = "DQ_NOT_FOUND";
inline constexpr const char* kOutOfMemory = "DQ_OUT_OF_MEMORY";
inline constexpr const char* kShapeMismatch = "DQ_SHAPE_MISMATCH";
inline constexpr const char* kTruncatedFile = "DQ_TRUNCATED_FILE";
inline constexpr const char* kUnsupported = "DQ_UNSUPPORTED";
inline constexpr const char* kUnsupportedGpu = "DQ_UNSUPPORTED_GPU";
inline constexpr const char* kWrongFormat = "DQ_WRONG_FORMAT";
}  // namespace code

class Error : public std::runtime_error {
 public:
  Error(const char* code, const std::string& message) : std::runtime_error(message), code_(code) {}
  const char* code() const { return code_; }

 private:
  const char* code_;
};

// Throws an Error whose message is the parts, strings and integers, joined.
template <class... Parts>
[[noreturn]] void fail(const char* code, const Parts&... parts) {
  std::string message;
  const auto append = [&message]<class Part>(const Part& part) {
    if constexpr (std::is_arithmetic_v<Part>) {
      message += std::to_string(part);
    } else {
      message += part;
    }
  };
  (append(parts), ...);
  throw Error(code, message);
}

// In a catch block: returns report(code, message) for whatever was thrown.
template <class Report>
auto withCurrentError(const Report& report) noexcept {
  try {
    throw;
  } catch (const Error& error) {
    return report(error.code(), error.what());
  } catch (const std::bad_alloc&) {
    return report(code::kOutOfMemory, "out of memory");
  } catch (const std::exception& error) {
    return report(code::kInternal, error.what());
  } catch (...) {
    return report(code::kInternal, "unknown failure");
  }
}

}  // namespace dq
