#include "capi/checkpoint.h"

#include "capi/crc32.h"
#include "capi/text.h"
#include "core/buffer.h"
#include "formats/fields.h"

namespace dq::capi {
namespace {

// As in lib/checkpoint/containers/format.ts.
constexpr char kFormatVersion = '2';
constexpr const char* kVersionKey = "dq.format_version";
constexpr const char* kContentKey = "dq.content";
constexpr const char* kLayersKey = "dq.layers";
constexpr const char* kConfigKey = "dq.config";
constexpr const char* kChecksumsKey = "dq.checksums";

std::string tensorName(const std::string& layer, const std::string& role) { return layer + "." + role; }

}  // namespace

std::map<std::string, Attribute> attributesFrom(const Json& json) {
  const Json::Object* members = json.as<Json::Object>();
  if (members == nullptr) reject("the attributes must be a JSON object");
  std::map<std::string, Attribute> attributes;
  for (const auto& [name, value] : *members) {
    if (const double* number = value.as<double>()) {
      attributes[name] = *number;
    } else if (const bool* flag = value.as<bool>()) {
      attributes[name] = *flag;
    } else if (const std::string* words = value.as<std::string>()) {
      attributes[name] = *words;
    } else {
      reject("attribute ", name, " must be a number, a string, true or false");
    }
  }
  return attributes;
}

Checkpoint::Checkpoint(const std::string& path) : file_(path), header_(readHeader(file_)) {
  checkKindAndVersion();
  checksums_ = parse(kChecksumsKey);
  const std::string& layers = text(kLayersKey);
  const std::string& config = header_.metadata[kConfigKey];
  if (!matches(kMetadataKey, crc32(config.data(), config.size(), crc32(layers.data(), layers.size()))))
    corrupt("its layer list or config does not match its checksum");
  list_ = parse(kLayersKey);
  if (list_.as<Json::Array>() == nullptr) corrupt("its layers are not a list");
  for (const Json& entry : *list_.as<Json::Array>()) claimLayer(entry);
}

void Checkpoint::corrupt(const std::string& reason) const {
  fail(code::kCorruptFile, file_.label(), " is corrupt: ", reason);
}

const std::string& Checkpoint::text(const std::string& key) const {
  if (!header_.metadata.contains(key)) corrupt("its metadata lacks " + key);
  return header_.metadata.at(key);
}

void Checkpoint::checkKindAndVersion() const {
  if (!header_.metadata.contains(kVersionKey)) {
    fail(code::kWrongFormat, file_.label(),
         " holds no dq-kernels layers. \"dq-kernels quantize\" makes them, also from other tools' quantized models");
  }
  if (header_.metadata.contains(kContentKey) && text(kContentKey) != "layers") {
    fail(code::kWrongFormat, file_.label(), " holds no dq-kernels layers: its content is ", shown(text(kContentKey)));
  }
  const std::string& version = text(kVersionKey);
  if (version.empty() || version.front() == '0' || version.find_first_not_of("0123456789") != version.npos)
    corrupt("its format version is " + shown(version));
  if (version.size() > 1 || version.front() > kFormatVersion) {
    fail(code::kNewerFormat, file_.label(), " has format version ", version, ", and this release reads up to ",
         kFormatVersion, "; upgrade dq-kernels");
  }
}

Json Checkpoint::parse(const std::string& key) const {
  return parseJson(text(key), key + " of " + file_.label(), code::kCorruptFile);
}

bool Checkpoint::matches(const std::string& name, uint32_t checksum) const {
  const double* stored = checksums_[name].as<double>();
  return stored != nullptr && *stored == checksum;
}

// Each tensor is claimed once, so a small file cannot ask for its data many times over.
void Checkpoint::claimLayer(const Json& entry) {
  const std::string* name = entry["name"].as<std::string>();
  const Json::Array* roles = entry["tensors"].as<Json::Array>();
  const auto isText = [](const Json& role) { return role.as<std::string>() != nullptr; };
  if (name == nullptr || entry["attributes"].as<Json::Object>() == nullptr || roles == nullptr ||
      !std::all_of(roles->begin(), roles->end(), isText)) {
    corrupt("an entry of its layer list lacks its name, attributes or tensors");
  }
  StoredLayer layer{&entry["attributes"], {}};
  for (const Json& item : *roles) {
    const std::string& role = *item.as<std::string>();
    auto claimed = header_.tensors.extract(tensorName(*name, role));
    if (!claimed) corrupt("tensor " + shown(tensorName(*name, role)) + " is missing or listed twice");
    layer.tensors.emplace(role, std::move(claimed.mapped()));
  }
  if (layers_.insert_or_assign(*name, std::move(layer)).second) names_.push_back(*name);
}

void Checkpoint::withDescription(const std::string& name, const std::function<void(const Description&)>& use) const {
  if (!layers_.contains(name)) fail(code::kNotFound, file_.label(), " has no layer ", shown(name));
  const StoredLayer& layer = layers_.at(name);
  Description description;
  std::vector<Buffer> memory;
  for (const auto& [role, tensor] : layer.tensors) {
    const std::string stored = tensorName(name, role);
    const std::optional<DType> dtype = dtypeNamed(tensor.dtype);
    if (!dtype) corrupt("tensor " + shown(stored) + " cannot have dtype " + tensor.dtype);
    void* data = memory.emplace_back(tensor.bytes).data();
    file_.read(tensor.position, data, tensor.bytes);
    if (!matches(stored, crc32(data, tensor.bytes)))
      corrupt("tensor " + shown(stored) + " does not match its checksum");
    description.tensors[role] = {*dtype, tensor.shape, data};
  }
  try {
    description.attributes = attributesFrom(*layer.attributes);
    use(description);
  } catch (const Error& error) {
    fail(error.code(), file_.label(), ", layer ", shown(name), ": ", error.what());
  }
}

}  // namespace dq::capi
