// The file that holds the kernels.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace dq::cuda {

inline constexpr const char* kBuildAdvice =
    "Run \"npm run build:cuda\" in the package's folder, or set DQ_CUDA_KERNELS to a built .fatbin file";

// Throws unless the file is whole, and the open driver is new enough for the toolkit that built it.
void checkFatbin(const std::string& path);

// The same, and then its bytes, aligned as the driver wants them.
std::vector<uint64_t> readFatbin(const std::string& path);

}  // namespace dq::cuda
