#include "driver/settings.h"

#include <dlfcn.h>

#include <algorithm>
#include <charconv>
#include <cstdio>
#include <cstdlib>
#include <filesystem>

namespace dq::device {
namespace {

constexpr Generation kGenerations[] = {{61, 48}, {70, 96},  {75, 64},   {80, 163}, {86, 99},
                                       {89, 99}, {90, 227}, {100, 227}, {120, 99}, {121, 99}};

std::string variable(const char* name, const std::string& fallback = "") {
  const char* value = std::getenv(name);
  return value && *value ? value : fallback;
}

template <class T>
bool parse(std::string_view text, T& value) {
  const auto result = std::from_chars(text.data(), text.data() + text.size(), value);
  return result.ec == std::errc() && result.ptr == text.data() + text.size();
}

bool complain(const char* name) {
  std::fprintf(stderr, "dq test device: cannot use %s=%s\n", name, variable(name).c_str());
  return false;
}

template <class T>
bool readNumber(const char* name, T& value) {
  const std::string text = variable(name);
  return text.empty() || parse(text, value) || complain(name);
}

bool readDevices(std::vector<Generation>& devices) {
  const std::string list = variable("DQ_TEST_DEVICE", "89");
  for (size_t start = 0; list != "none" && start <= list.size();) {
    const size_t end = std::min(list.find(',', start), list.size());
    int capability = 0;
    if (!parse(std::string_view(list).substr(start, end - start), capability)) return complain("DQ_TEST_DEVICE");
    const Generation* known = std::ranges::find(kGenerations, capability, &Generation::capability);
    if (known == std::end(kGenerations)) return complain("DQ_TEST_DEVICE");
    devices.push_back(*known);
    start = end + 1;
  }
  return true;
}

std::string defaultKernelFolder() {
  Dl_info library = {};
  dladdr(kGenerations, &library);
  std::error_code ignored;
  return (std::filesystem::absolute(library.dli_fname, ignored).parent_path() / "../build-cuda/kernels")
      .lexically_normal();
}

}  // namespace

std::optional<Settings> readSettings() {
  Settings settings;
  int pools = 1;
  if (!readDevices(settings.devices) || !readNumber("DQ_TEST_DEVICE_DRIVER_VERSION", settings.driverVersion) ||
      !readNumber("DQ_TEST_DEVICE_MEMORY", settings.memoryBytes) || !readNumber("DQ_TEST_DEVICE_POOLS", pools) ||
      !readNumber("DQ_TEST_DEVICE_SMS", settings.multiprocessors)) {
    return std::nullopt;
  }
  settings.pools = pools == 1;
  settings.claimsPools = pools != 0;
  settings.kernelFolder = variable("DQ_TEST_DEVICE_KERNELS", defaultKernelFolder());
  settings.logFile = variable("DQ_TEST_DEVICE_LOG");
  return settings;
}

}  // namespace dq::device
