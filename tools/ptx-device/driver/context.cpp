// Initialisation, devices, contexts and errors.
#include <cstdio>

#include "driver/state.h"

namespace dq::device {
namespace {

thread_local std::vector<Context*> contextStack;

struct ErrorText {
  CUresult code;
  const char *name, *meaning;
};

#define ERROR_TEXT(name, meaning) {CUDA_##name, "CUDA_" #name, meaning}
constexpr ErrorText kErrors[] = {
    ERROR_TEXT(SUCCESS, "no error"),
    ERROR_TEXT(ERROR_INVALID_VALUE, "invalid argument"),
    ERROR_TEXT(ERROR_OUT_OF_MEMORY, "out of memory"),
    ERROR_TEXT(ERROR_NOT_INITIALIZED, "cuInit has not succeeded"),
    ERROR_TEXT(ERROR_NO_DEVICE, "there is no CUDA device"),
    ERROR_TEXT(ERROR_INVALID_DEVICE, "no device has this ordinal"),
    ERROR_TEXT(ERROR_INVALID_IMAGE, "the kernel image is not valid"),
    ERROR_TEXT(ERROR_INVALID_CONTEXT, "the context is missing or not the right one"),
    ERROR_TEXT(ERROR_NO_BINARY_FOR_GPU, "no kernel image suits the device"),
    ERROR_TEXT(ERROR_INVALID_PTX, "the PTX cannot be decoded"),
    ERROR_TEXT(ERROR_INVALID_HANDLE, "the handle is not valid"),
    ERROR_TEXT(ERROR_ILLEGAL_STATE, "the object is in the wrong state for this call"),
    ERROR_TEXT(ERROR_NOT_FOUND, "no symbol has this name"),
    ERROR_TEXT(ERROR_NOT_READY, "the work has not finished"),
    ERROR_TEXT(ERROR_ILLEGAL_ADDRESS, "a kernel or copy used an illegal address"),
    ERROR_TEXT(ERROR_LAUNCH_OUT_OF_RESOURCES, "the launch needs too many resources"),
    ERROR_TEXT(ERROR_ILLEGAL_INSTRUCTION, "a kernel ran an illegal instruction"),
    ERROR_TEXT(ERROR_MISALIGNED_ADDRESS, "a kernel used a misaligned address"),
    ERROR_TEXT(ERROR_LAUNCH_FAILED, "a kernel or copy faulted"),
    ERROR_TEXT(ERROR_NOT_SUPPORTED, "the operation is not supported"),
    ERROR_TEXT(ERROR_STREAM_CAPTURE_UNSUPPORTED, "the call is not allowed during capture"),
    ERROR_TEXT(ERROR_STREAM_CAPTURE_INVALIDATED, "an earlier error spoiled the capture"),
    ERROR_TEXT(ERROR_STREAM_CAPTURE_IMPLICIT, "the default stream would depend on a capturing stream"),
    ERROR_TEXT(ERROR_CAPTURED_EVENT, "the event was last recorded in a capture"),
    ERROR_TEXT(ERROR_STREAM_CAPTURE_WRONG_THREAD, "another thread began the capture"),
};
#undef ERROR_TEXT

CUresult describeError(CUresult code, const char* ErrorText::* field, const char** text) {
  if (!text) return CUDA_ERROR_INVALID_VALUE;
  *text = nullptr;
  for (const ErrorText& error : kErrors) {
    if (error.code == code) *text = error.*field;
  }
  return *text ? CUDA_SUCCESS : CUDA_ERROR_INVALID_VALUE;
}

// Clocks, bus width and cache size are round figures that belong to no real card.
int attributeOf(const Context& context, CUdevice_attribute attribute) {
  switch (attribute) {
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR:
      return context.generation.capability / 10;
    case CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR:
      return context.generation.capability % 10;
    case CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT:
      return driver().settings.multiprocessors;
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK_OPTIN:
      return int(context.generation.sharedOptInKiB) << 10;
    case CU_DEVICE_ATTRIBUTE_MAX_SHARED_MEMORY_PER_BLOCK:
      return 48 << 10;
    case CU_DEVICE_ATTRIBUTE_MAX_THREADS_PER_BLOCK:
      return 1024;
    case CU_DEVICE_ATTRIBUTE_WARP_SIZE:
      return kLanes;
    case CU_DEVICE_ATTRIBUTE_CLOCK_RATE:
      return 1'000'000;
    case CU_DEVICE_ATTRIBUTE_MEMORY_CLOCK_RATE:
      return 5'000'000;
    case CU_DEVICE_ATTRIBUTE_GLOBAL_MEMORY_BUS_WIDTH:
      return 128;
    case CU_DEVICE_ATTRIBUTE_L2_CACHE_SIZE:
      return 1 << 20;
    case CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED:
      return driver().settings.claimsPools;
    default:
      throw CUDA_ERROR_INVALID_VALUE;
  }
}

}  // namespace

// Never destroyed: a host's finalisers may call in while the process exits.
Driver& driver() {
  static Driver* const instance = new Driver;
  return *instance;
}

CUresult call(const std::function<void(Lock&)>& body) {
  Lock lock(driver().mutex);
  if (!driver().initialised) return CUDA_ERROR_NOT_INITIALIZED;
  try {
    body(lock);
    return CUDA_SUCCESS;
  } catch (CUresult error) {
    return error;
  } catch (const Fault& fault) {  // From reading PTX. Queued work reports its own.
    report(fault.message());
    return CUDA_ERROR_INVALID_PTX;
  } catch (const std::bad_alloc&) {
    return CUDA_ERROR_OUT_OF_MEMORY;
  }
}

void report(const std::string& message) {
  driver().lastFault = "dq test device: " + message;
  std::fprintf(stderr, "%s\n", driver().lastFault.c_str());
}

void requireHealthy(const Context& context) { require(context.stickyError == CUDA_SUCCESS, context.stickyError); }

Context& currentContext() {
  require(!contextStack.empty(), CUDA_ERROR_INVALID_CONTEXT);
  requireHealthy(*contextStack.back());
  return *contextStack.back();
}

void requireCurrent(const Context* owner) { require(&currentContext() == owner, CUDA_ERROR_INVALID_CONTEXT); }

Context& contextOf(CUdevice device) {
  require(device >= 0 && size_t(device) < driver().contexts.size(), CUDA_ERROR_INVALID_DEVICE);
  return driver().contexts[device];
}

}  // namespace dq::device

using namespace dq::device;

// Valid until this thread's next call of it.
extern "C" const char* dqTestDeviceLastFault() {
  thread_local std::string copy;
  Lock lock(driver().mutex);
  return (copy = driver().lastFault).c_str();
}

CUresult cuInit(unsigned flags) {
  Lock lock(driver().mutex);
  if (flags) return CUDA_ERROR_INVALID_VALUE;
  if (driver().initialised) return CUDA_SUCCESS;
  const std::optional<Settings> settings = readSettings();
  if (!settings) return CUDA_ERROR_INVALID_VALUE;
  if (settings->devices.empty()) return CUDA_ERROR_NO_DEVICE;
  driver().settings = *settings;
  for (const Generation& generation : settings->devices) {
    Context& context = driver().contexts.emplace_back();
    context.device = int(driver().contexts.size()) - 1;
    context.generation = generation;
    context.defaultStream = context.streams.emplace_back(std::make_shared<Stream>());
    context.defaultStream->context = &context;
  }
  driver().initialised = true;
  return CUDA_SUCCESS;
}

// Works before cuInit, as the real one does.
CUresult cuDriverGetVersion(int* version) {
  Lock lock(driver().mutex);
  const std::optional<Settings> settings = driver().initialised ? driver().settings : readSettings();
  if (!version || !settings) return CUDA_ERROR_INVALID_VALUE;
  *version = settings->driverVersion;
  return CUDA_SUCCESS;
}

CUresult cuGetErrorName(CUresult error, const char** text) { return describeError(error, &ErrorText::name, text); }
CUresult cuGetErrorString(CUresult error, const char** text) { return describeError(error, &ErrorText::meaning, text); }

CUresult cuDeviceGetCount(int* count) {
  return call([&](Lock&) {
    require(count, CUDA_ERROR_INVALID_VALUE);
    *count = int(driver().contexts.size());
  });
}

CUresult cuDeviceGet(CUdevice* device, int ordinal) {
  return call([&](Lock&) {
    require(device, CUDA_ERROR_INVALID_VALUE);
    *device = contextOf(ordinal).device;
  });
}

CUresult cuDeviceGetName(char* name, int length, CUdevice device) {
  return call([&](Lock&) {
    require(name && length > 0, CUDA_ERROR_INVALID_VALUE);
    std::snprintf(name, length, "dq test device (sm_%d)", contextOf(device).generation.capability);
  });
}

CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute attribute, CUdevice device) {
  return call([&](Lock&) {
    require(value, CUDA_ERROR_INVALID_VALUE);
    *value = attributeOf(contextOf(device), attribute);
  });
}

CUresult cuDeviceTotalMem(size_t* bytes, CUdevice device) {
  return call([&](Lock&) {
    require(bytes, CUDA_ERROR_INVALID_VALUE);
    contextOf(device);
    *bytes = driver().settings.memoryBytes;
  });
}

CUresult cuDevicePrimaryCtxRetain(CUcontext* handle, CUdevice device) {
  return call([&](Lock&) {
    require(handle, CUDA_ERROR_INVALID_VALUE);
    contextOf(device).retained = true;
    *handle = reinterpret_cast<CUcontext>(&contextOf(device));
  });
}

CUresult cuCtxPushCurrent(CUcontext handle) {
  return call([&](Lock&) {
    for (Context& context : driver().contexts) {
      if (context.retained && reinterpret_cast<CUcontext>(&context) == handle) return contextStack.push_back(&context);
    }
    throw CUDA_ERROR_INVALID_CONTEXT;
  });
}

CUresult cuCtxPopCurrent(CUcontext* handle) {
  return call([&](Lock&) {
    require(!contextStack.empty(), CUDA_ERROR_INVALID_CONTEXT);
    if (handle) *handle = reinterpret_cast<CUcontext>(contextStack.back());
    contextStack.pop_back();
  });
}
