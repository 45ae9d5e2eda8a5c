#include "cuda/fatbin.h"

#include <filesystem>
#include <fstream>

#include "core/error.h"
#include "core/numbers.h"
#include "cuda/driver.h"

namespace dq::cuda {
namespace {

// These layouts are read off the output of fatbinary.
struct FileHeader {
  static constexpr uint32_t kMagic = 0xba55ed50;

  uint32_t magic;
  uint16_t version;
  uint16_t headerBytes;
  uint64_t contentBytes;
};

struct ImageHeader {
  static constexpr uint16_t kPtx = 1;

  uint16_t kind;
  uint16_t version;
  uint32_t headerBytes;
  uint64_t contentBytes;
  uint64_t unused;
  uint16_t minor;
  uint16_t major;
  uint32_t target;
};

template <class Header>
Header readAt(std::ifstream& file, uint64_t offset) {
  Header header{};
  file.seekg(static_cast<std::streamoff>(offset));
  file.read(reinterpret_cast<char*>(&header), sizeof header);
  return header;
}

// The driver is told no length, so a file that was cut short must not reach it. Returns the file's size.
size_t openFatbin(const std::string& path, std::ifstream& file) {
  const std::filesystem::path location(std::u8string(path.begin(), path.end()));
  std::error_code failure;
  const uintmax_t size = std::filesystem::file_size(location, failure);
  if (failure) fail(code::kKernelsMissing, "the CUDA kernels are not at ", path, ". ", kBuildAdvice);
  const auto expectWhole = [&](bool holds) {
    if (!file || !holds) fail(code::kKernelsMissing, path, " is not a whole fatbin. ", kBuildAdvice);
  };
  file.open(location, std::ios::binary);
  const auto header = readAt<FileHeader>(file, 0);
  expectWhole(header.magic == FileHeader::kMagic && header.contentBytes <= size &&
              header.headerBytes + header.contentBytes == size);
  for (uint64_t offset = header.headerBytes; offset < size;) {
    const auto image = readAt<ImageHeader>(file, offset);
    expectWhole(image.headerBytes >= sizeof image && image.contentBytes <= size &&
                offset + image.headerBytes + image.contentBytes <= size);
    // CUDA 12 writes PTX 8, and so on. Its machine code runs on every driver of the same major version.
    constexpr int kPtxToCuda = 4;
    if (image.kind == ImageHeader::kPtx) requireDriver(driver().version, image.major + kPtxToCuda);
    offset += image.headerBytes + image.contentBytes;
  }
  return size;
}

}  // namespace

void checkFatbin(const std::string& path) {
  std::ifstream file;
  openFatbin(path, file);
}

std::vector<uint64_t> readFatbin(const std::string& path) {
  std::ifstream file;
  const size_t size = openFatbin(path, file);
  std::vector<uint64_t> words(divideUp(size, sizeof(uint64_t)));
  if (!file.seekg(0).read(reinterpret_cast<char*>(words.data()), static_cast<std::streamsize>(size)))
    fail(code::kKernelsMissing, path, " could not be read. ", kBuildAdvice);
  return words;
}

}  // namespace dq::cuda
