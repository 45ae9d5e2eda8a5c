#include "capi/safetensors.h"

#include <algorithm>
#include <cmath>
#include <optional>
#include <tuple>

#include "capi/json.h"
#include "capi/text.h"
#include "core/error.h"

namespace dq::capi {
namespace {

constexpr size_t kLengthBytes = sizeof(uint64_t);

constexpr std::pair<std::string_view, int> kBitsOf[] = {
    {"F4", 4},      {"F6_E2M3", 6}, {"F6_E3M2", 6}, {"BOOL", 8},        {"U8", 8},          {"I8", 8},
    {"F8_E4M3", 8}, {"F8_E5M2", 8}, {"F8_E8M0", 8}, {"F8_E4M3FNUZ", 8}, {"F8_E5M2FNUZ", 8}, {"U16", 16},
    {"I16", 16},    {"F16", 16},    {"BF16", 16},   {"U32", 32},        {"I32", 32},        {"F32", 32},
    {"U64", 64},    {"I64", 64},    {"F64", 64},    {"C64", 64}};

std::string readHeaderText(const File& file) {
  const std::string& label = file.label();
  if (file.size() < kLengthBytes)
    fail(code::kTruncatedFile, label, " is truncated: it has only ", file.size(), " bytes");
  uint64_t length = 0;
  file.read(0, &length, kLengthBytes);
  const uint64_t rest = file.size() - kLengthBytes;
  std::string text(std::min<uint64_t>(rest, 56), 0);
  file.read(kLengthBytes, text.data(), text.size());
  if (const size_t first = text.find_first_not_of(" \t\r\n"); first != text.npos && text[first] != '{') {
    fail(code::kWrongFormat, label, " is not a safetensors file. \"dq-kernels inspect\" may tell what it is");
  }
  if (length > kMaxJsonBytes)
    fail(code::kLimitExceeded, label, " claims a header of ", length, " bytes; the limit is ", kMaxJsonBytes);
  if (length > rest) fail(code::kTruncatedFile, label, " is truncated within its header of ", length, " bytes");
  text.resize(length);
  file.read(kLengthBytes, text.data(), text.size());
  return text;
}

// As doubles, whose products cannot wrap around.
std::optional<std::vector<double>> sizeList(const Json& json) {
  const Json::Array* items = json.as<Json::Array>();
  if (items == nullptr) return std::nullopt;
  std::vector<double> sizes;
  for (const Json& item : *items) {
    const double* size = item.as<double>();
    if (size == nullptr || *size < 0 || *size != std::floor(*size)) return std::nullopt;
    sizes.push_back(*size);
  }
  return sizes;
}

StoredTensor readEntry(const Json& entry, const std::string& where, uint64_t dataStart) {
  constexpr double kLargestExact = 0x1p53 - 1;
  const std::string* dtype = entry["dtype"].as<std::string>();
  const auto* known = std::find_if(std::begin(kBitsOf), std::end(kBitsOf),
                                   [&](const auto& row) { return dtype != nullptr && row.first == *dtype; });
  if (known == std::end(kBitsOf)) fail(code::kCorruptFile, where, " has an unknown dtype");
  const std::optional<std::vector<double>> shape = sizeList(entry["shape"]);
  if (!shape) fail(code::kCorruptFile, where, " has an invalid shape");
  double bytes = known->second / 8.0;
  for (const double extent : *shape) bytes *= extent <= kLargestExact ? extent : INFINITY;
  if (shape->size() > kMaxDimensions || !(bytes <= static_cast<double>(kMaxTensorBytes))) {
    fail(code::kLimitExceeded, where, " is beyond the limits of ", kMaxDimensions, " dimensions and ", kMaxTensorBytes,
         " bytes");
  }
  const std::vector<double> offsets = sizeList(entry["data_offsets"]).value_or(std::vector<double>());
  if (offsets.size() != 2 || offsets[1] - offsets[0] != bytes || offsets[1] > kLargestExact)
    fail(code::kCorruptFile, where, " has data_offsets that do not match its shape");

  StoredTensor tensor{{}, {}, dataStart + static_cast<uint64_t>(offsets[0]), static_cast<size_t>(bytes)};
  for (const char letter : *dtype)
    tensor.dtype += letter >= 'A' && letter <= 'Z' ? static_cast<char>(letter | 32) : letter;
  for (const double extent : *shape) tensor.shape.push_back(static_cast<size_t>(extent));
  return tensor;
}

void checkTiling(const Header& header, const File& file, uint64_t dataStart) {
  std::vector<std::tuple<uint64_t, size_t, std::string_view>> ranges;
  for (const auto& [name, tensor] : header.tensors) ranges.emplace_back(tensor.position, tensor.bytes, name);
  std::sort(ranges.begin(), ranges.end());
  uint64_t end = dataStart;
  for (const auto& [position, bytes, name] : ranges) {
    if (position != end) {
      fail(code::kCorruptFile, file.label(), ": tensor ", shown(name),
           position < end ? " overlaps the one before it" : " follows a gap");
    }
    end += bytes;
  }
  if (end > file.size())
    fail(code::kTruncatedFile, file.label(), " is truncated: it needs ", end, " bytes, and has ", file.size());
  if (end < file.size())
    fail(code::kCorruptFile, file.label(), " has ", file.size() - end, " bytes after its last tensor");
}

std::map<std::string, std::string> readMetadata(const Json& json, const File& file) {
  std::map<std::string, std::string> metadata;
  if (json.as<std::monostate>() != nullptr) return metadata;
  const Json::Object* members = json.as<Json::Object>();
  const auto isText = [](const Json::Member& member) { return member.value.as<std::string>() != nullptr; };
  if (members == nullptr || !std::all_of(members->begin(), members->end(), isText))
    fail(code::kCorruptFile, file.label(), ": ", kMetadataKey, " must map names to strings");
  for (const auto& [name, value] : *members) metadata.emplace(name, *value.as<std::string>());
  return metadata;
}

}  // namespace

Header readHeader(const File& file) {
  const std::string text = readHeaderText(file);
  const uint64_t dataStart = kLengthBytes + text.size();
  const Json json = parseJson(text, "the header of " + file.label(), code::kCorruptFile);
  const Json::Object* members = json.as<Json::Object>();
  if (members == nullptr) fail(code::kCorruptFile, "the header of ", file.label(), " must be a JSON object");
  Header header;
  for (const auto& [name, entry] : *members) {
    if (name != kMetadataKey)
      header.tensors.emplace(name, readEntry(entry, file.label() + ": tensor " + shown(name), dataStart));
  }
  checkTiling(header, file, dataStart);
  header.metadata = readMetadata(json[kMetadataKey], file);
  return header;
}

}  // namespace dq::capi
