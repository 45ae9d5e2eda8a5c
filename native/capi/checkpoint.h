// One of our checkpoints, with the checks of lib/checkpoint/containers/checkpoint-reader.ts.
#pragma once

#include <functional>

#include "capi/json.h"
#include "capi/safetensors.h"
#include "formats/description.h"

namespace dq::capi {

// Throws DQ_INVALID_LAYER unless it is an object of numbers, strings and booleans.
std::map<std::string, Attribute> attributesFrom(const Json& json);

class Checkpoint {
 public:
  explicit Checkpoint(const std::string& path);

  // In the file's order.
  const std::vector<std::string>& layerNames() const { return names_; }
  // Reads a layer and hands it, unchecked, to `use`, whose errors then name the layer and the file.
  void withDescription(const std::string& name, const std::function<void(const Description&)>& use) const;

 private:
  struct StoredLayer {
    // Into list_. With GCC 12, the copy of a Json crashes if an allocation fails.
    const Json* attributes;
    std::map<std::string, StoredTensor> tensors;  // by role
  };

  [[noreturn]] void corrupt(const std::string& reason) const;
  const std::string& text(const std::string& key) const;
  void checkKindAndVersion() const;
  Json parse(const std::string& key) const;
  bool matches(const std::string& name, uint32_t checksum) const;
  void claimLayer(const Json& entry);

  File file_;
  Header header_;  // without the tensors that layers have claimed
  Json checksums_;
  Json list_;
  std::vector<std::string> names_;
  std::map<std::string, StoredLayer> layers_;
};

}  // namespace dq::capi
