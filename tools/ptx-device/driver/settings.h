// The GPU generations that the device can pose as, and the environment that picks among them.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace dq::device {

struct Generation {
  int capability;  // 89 for 8.9.
  uint32_t sharedOptInKiB;
};

struct Settings {
  std::vector<Generation> devices;
  int driverVersion = 13000;
  uint64_t memoryBytes = uint64_t{2} << 30;
  bool pools = true;
  bool claimsPools = true;
  int multiprocessors = 4;
  std::string kernelFolder, logFile;
};

// Empty, with a line on stderr, when a variable makes no sense.
std::optional<Settings> readSettings();

}  // namespace dq::device
