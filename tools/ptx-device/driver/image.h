// From what cuModuleLoadData is given to the PTX that stands for it.
#pragma once

#include <map>
#include <string>

namespace dq::device {

struct Image {
  std::string ptx;
  std::map<std::string, int> registerCounts;  // Empty when the image is PTX.
};

// Whether PTX for a target, such as 120 with suffix 'f', can be compiled for a device.
bool ptxRunsOn(int target, char suffix, int capability);

// Takes a fatbin or PTX text. Throws CUresult.
Image selectImage(const void* data, int capability, const std::string& kernelFolder);

}  // namespace dq::device
