// The header of a safetensors file, with the checks of lib/checkpoint/containers/safetensors-header.ts.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "capi/file.h"

namespace dq::capi {

inline constexpr const char* kMetadataKey = "__metadata__";
inline constexpr size_t kMaxDimensions = 16;
inline constexpr size_t kMaxTensorBytes = size_t{1} << 40;

struct StoredTensor {
  std::string dtype;  // in lower case, as core/numbers.h names those that it has
  std::vector<size_t> shape;
  uint64_t position = 0;  // in the file
  size_t bytes = 0;
};

struct Header {
  std::map<std::string, StoredTensor> tensors;
  std::map<std::string, std::string> metadata;
};

// The tensors must tile the rest of the file exactly.
Header readHeader(const File& file);

}  // namespace dq::capi
