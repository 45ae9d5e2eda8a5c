#include "driver/image.h"

#include <elf.h>

#include <cstring>
#include <filesystem>
#include <fstream>

#include "driver/state.h"

namespace dq::device {
namespace {

// These layouts are read off the output of CUDA 13's fatbinary.
struct FatbinHeader {
  uint32_t magic;
  uint16_t version, headerBytes;
  uint64_t bodyBytes;
};

struct EntryHeader {
  uint16_t kind, version;
  uint32_t headerBytes;
  uint64_t payloadBytes;
  uint32_t compressedBytes, optionsOffset, formatVersion, target;
  uint64_t name, flags;
};

constexpr uint32_t kFatbinMagic = 0xba55ed50;
constexpr uint16_t kPtx = 1, kCubin = 2;
constexpr uint64_t kArchitectureOnly = 1 << 20, kFamilyOnly = 1 << 21;

template <class T>
T readAt(std::string_view bytes, uint64_t offset) {
  require(offset <= bytes.size() && sizeof(T) <= bytes.size() - offset, CUDA_ERROR_INVALID_IMAGE);
  T value;
  std::memcpy(&value, bytes.data() + offset, sizeof value);
  return value;
}

[[noreturn]] void rejectImage(const std::string& why) {
  report(why);
  throw CUDA_ERROR_INVALID_IMAGE;
}

std::string readFile(const std::filesystem::path& path) {
  std::error_code error;
  const uintmax_t size = std::filesystem::file_size(path, error);
  std::string bytes(error ? 0 : size, '\0');
  if (error || !std::ifstream(path, std::ios::binary).read(bytes.data(), std::streamsize(size)))
    rejectImage("cannot read " + path.string());
  return bytes;
}

// The fatbin pads a cubin with zeros to a multiple of 8 bytes.
std::string findKeptPtx(std::string_view cubin, const std::string& folder) {
  std::error_code error;
  for (const auto& file : std::filesystem::directory_iterator(folder, error)) {
    if (file.path().extension() != ".cubin") continue;
    const uintmax_t size = file.file_size(error);
    if (error || size > cubin.size() || cubin.size() - size >= 8 || !cubin.starts_with(readFile(file.path()))) continue;
    return readFile(std::filesystem::path(file.path()).replace_extension(".ptx"));
  }
  rejectImage("no .cubin in " + folder + " is identical to the fatbin's; rebuild, or set DQ_TEST_DEVICE_KERNELS");
}

// .nv.info is a list of (format, attribute, 16-bit value) records; in the sized format the value is a payload's length.
std::map<std::string, int> readRegisterCounts(std::string_view cubin) {
  constexpr uint8_t kSizedFormat = 4, kRegisterCount = 0x2f;
  const auto elf = readAt<Elf64_Ehdr>(cubin, 0);
  const auto section = [&](uint64_t index) {
    return readAt<Elf64_Shdr>(cubin, elf.e_shoff + index * sizeof(Elf64_Shdr));
  };
  const auto string = [&](uint64_t table, uint64_t offset) {
    std::string text;
    for (uint64_t at = section(table).sh_offset + offset; readAt<char>(cubin, at); ++at) text += cubin[at];
    return text;
  };
  std::map<std::string, int> counts;
  for (int index = 0; index < elf.e_shnum; ++index) {
    const Elf64_Shdr info = section(index);
    if (string(elf.e_shstrndx, info.sh_name) != ".nv.info") continue;
    const Elf64_Shdr symbols = section(info.sh_link);
    for (uint64_t at = info.sh_offset; at < info.sh_offset + info.sh_size; at += 4) {
      if (readAt<uint8_t>(cubin, at) != kSizedFormat) continue;
      if (readAt<uint8_t>(cubin, at + 1) == kRegisterCount) {
        const auto symbol =
            readAt<Elf64_Sym>(cubin, symbols.sh_offset + readAt<uint32_t>(cubin, at + 4) * sizeof(Elf64_Sym));
        counts[string(symbols.sh_link, symbol.st_name)] = readAt<int32_t>(cubin, at + 8);
      }
      at += readAt<uint16_t>(cubin, at + 2);
    }
  }
  return counts;
}

// Higher is better; 0 cannot run. Any machine code beats any PTX.
int suitability(const EntryHeader& entry, int capability) {
  const int target = int(entry.target);
  const char suffix = entry.flags & kArchitectureOnly ? 'a' : entry.flags & kFamilyOnly ? 'f' : 0;
  if (!ptxRunsOn(target, suffix, capability)) return 0;
  if (entry.kind == kCubin) return target / 10 == capability / 10 ? 10000 + target : 0;
  return entry.kind == kPtx ? target : 0;
}

}  // namespace

bool ptxRunsOn(int target, char suffix, int capability) {
  if (suffix == 'a') return target == capability;
  return target <= capability && (!suffix || target / 10 == capability / 10);
}

Image selectImage(const void* data, int capability, const std::string& kernelFolder) {
  const char* bytes = static_cast<const char*>(data);
  if (std::strncmp(bytes, reinterpret_cast<const char*>(&kFatbinMagic), sizeof kFatbinMagic) != 0) {
    require(std::strstr(bytes, ".version"), CUDA_ERROR_INVALID_IMAGE);
    return {bytes, {}};
  }
  const auto header = readAt<FatbinHeader>({bytes, sizeof(FatbinHeader)}, 0);
  std::string_view rest(bytes + header.headerBytes, header.bodyBytes), payload;
  EntryHeader best = {};
  while (!rest.empty()) {
    const auto entry = readAt<EntryHeader>(rest, 0);
    require(entry.headerBytes >= sizeof entry && entry.headerBytes <= rest.size() &&
                entry.payloadBytes <= rest.size() - entry.headerBytes,
            CUDA_ERROR_INVALID_IMAGE);
    if (suitability(entry, capability) > suitability(best, capability)) {
      best = entry;
      payload = rest.substr(entry.headerBytes, entry.payloadBytes);
    }
    rest.remove_prefix(entry.headerBytes + entry.payloadBytes);
  }
  require(best.kind, CUDA_ERROR_NO_BINARY_FOR_GPU);
  if (best.compressedBytes) rejectImage("the fatbin is compressed; make it with --compress=false");
  if (best.kind == kPtx) return {std::string(payload.substr(0, payload.find('\0'))), {}};
  return {findKeptPtx(payload, kernelFolder), readRegisterCounts(payload)};
}

}  // namespace dq::device
