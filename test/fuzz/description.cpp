// Any layer description: a line of attributes, a line of "role code bits extents..." for each tensor, an empty line,
// and bytes that fill the tensors in turn. Those repeat, so that a changed shape still finds its data.
#include <list>
#include <sstream>
#include <string>
#include <vector>

#include "exercise.h"

namespace {

constexpr size_t kMostBytes = 1 << 16;

struct Stored {
  std::string role;
  std::vector<int64_t> shape;
  std::vector<uint8_t> bytes;
};

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  const std::string input(reinterpret_cast<const char*>(data), size);
  const size_t end = input.find("\n\n");
  if (end == input.npos || end + 2 == size) return -1;
  const std::string filling = input.substr(end + 2);
  std::istringstream lines(input.substr(0, end));
  std::string attributes;
  std::getline(lines, attributes);

  std::list<Stored> stored;
  std::vector<const char*> roles;
  std::vector<dq_tensor> tensors;
  size_t next = 0;
  for (std::string line; std::getline(lines, line);) {
    std::istringstream words(line);
    auto& [role, shape, bytes] = stored.emplace_back();
    int code = 0;
    int bits = 0;
    words >> role >> code >> bits;
    size_t length = static_cast<uint8_t>(bits) / 8;
    for (uint16_t extent = 0; words >> extent && length <= kMostBytes; length *= extent) shape.push_back(extent);
    if (length > kMostBytes) return -1;
    bytes.resize(length);
    for (uint8_t& byte : bytes) byte = static_cast<uint8_t>(filling[next++ % filling.size()]);
    roles.push_back(role.c_str());
    tensors.push_back(tensorOf(bytes.data(), code, bits, static_cast<int>(shape.size()), shape.data()));
  }
  for (const dq_context* context : contexts()) {
    dq_layer* layer = nullptr;
    if (!succeeded(dq_layer_create(context, attributes.c_str(), roles.data(), tensors.data(), roles.size(), &layer)))
      break;
    exercise(layer);
  }
  return 0;
}
