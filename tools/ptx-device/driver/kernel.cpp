// Modules, functions and launches.
#include <cstdio>
#include <cstring>

#include "driver/image.h"
#include "driver/state.h"
#include "ptx/decoder.h"

namespace dq::device {
namespace {

constexpr uint32_t kSharedWithoutOptIn = 48 << 10;

void placeGlobals(Module& module) {
  for (Variable& variable : module.ptx->variables) {
    if (variable.space != Space::Global) continue;
    const std::shared_ptr<Allocation> allocation = allocatePlain(*module.context, variable.size);
    std::memcpy(allocation->data.get(), variable.initial.data(), variable.size);
    std::memset(allocation->written.get(), 1, variable.size);
    variable.address = allocation->base;
  }
}

void checkLimits(const Function& function, const Launch& launch) {
  const auto limit = [&](bool holds, const std::string& why, CUresult error = CUDA_ERROR_INVALID_VALUE) {
    if (holds) return;
    report("launch of " + launch.kernel + " refused: " + why);
    throw error;
  };
  constexpr Dim3 kMaxGrid = {0x7fffffff, 65535, 65535}, kMaxBlock = {1024, 1024, 64};
  for (int axis = 0; axis < 3; ++axis) {
    limit(launch.grid[axis] >= 1 && launch.grid[axis] <= kMaxGrid[axis], "a grid dimension is out of range");
    limit(launch.block[axis] >= 1 && launch.block[axis] <= kMaxBlock[axis], "a block dimension is out of range");
  }
  const Entry& entry = *function.entry;
  const uint32_t threads = launch.block[0] * launch.block[1] * launch.block[2];
  limit(threads <= 1024, "a block has over 1024 threads");
  limit(threads <= entry.maxThreads, "the block exceeds .maxntid");
  limit(!entry.requiredBlock[0] || entry.requiredBlock == launch.block, "the block differs from .reqntid");
  limit(function.shared.staticBytes <= kSharedWithoutOptIn, "static shared memory exceeds 48 KiB");
  limit(launch.dynamicSharedBytes <= function.maxDynamicShared,
        "dynamic shared memory exceeds the function's " + std::to_string(function.maxDynamicShared) + " bytes");
  // Registers go to a warp in units of 256, from one of four partitions of 16384.
  const uint64_t warpsPerPartition = alignUp(threads, 4 * kLanes) / (4 * kLanes);
  limit(warpsPerPartition * alignUp(function.registers * kLanes, 256) <= 16384,
        "too many threads for " + std::to_string(function.registers) + " registers each",
        CUDA_ERROR_LAUNCH_OUT_OF_RESOURCES);
}

std::vector<uint8_t> copyParameters(const Entry& entry, void** pointers) {
  std::vector<uint8_t> bytes(entry.parameterBytes);
  for (const Variable& parameter : entry.parameters) {
    require(pointers && *pointers, CUDA_ERROR_INVALID_VALUE);
    std::memcpy(bytes.data() + parameter.address, *pointers++, parameter.size);
  }
  return bytes;
}

void log(const Launch& launch, const Counters& counters, bool fromGraph) {
  const auto field = [](const char* name, uint64_t value) {
    return std::string("\"") + name + "\":" + std::to_string(value);
  };
  const auto triple = [](const Dim3& size) {
    return "[" + std::to_string(size[0]) + "," + std::to_string(size[1]) + "," + std::to_string(size[2]) + "]";
  };
  std::string reads;
  for (const Counters::Reads& each : counters.reads) {
    reads += (reads.empty() ? "{" : ",{") + field("allocationBytes", each.allocationBytes) + "," +
             field("sectors", each.sectors) + "," + field("distinctSectors", each.distinctSectors) + "}";
  }
  std::string line = "{\"kernel\":\"" + launch.kernel + "\"," + field("device", launch.device) +
                     ",\"grid\":" + triple(launch.grid) + ",\"block\":" + triple(launch.block) + "," +
                     field("sharedBytes", launch.sharedBytes) + ",\"fromGraph\":" + (fromGraph ? "true," : "false,");
  line += field("instructions", counters.instructions) + "," + field("mma", counters.mma) + ",";
  line += field("bankConflicts", counters.bankConflicts) + "," +
          field("mainLoopBankConflicts", counters.mainLoopBankConflicts) + ",";
  line += field("sectorsRead", counters.sectorsRead) + "," + field("sectorsWritten", counters.sectorsWritten) + ",";
  line += "\"reads\":[" + reads + "]}\n";
  // Opened for each line, so that a reader may truncate or remove the file between launches.
  const std::string& path = driver().settings.logFile;
  std::FILE* file = std::fopen(path.c_str(), "a");
  if (!file) throw std::runtime_error("cannot append to " + path);
  std::fwrite(line.data(), 1, line.size(), file);
  std::fclose(file);
}

}  // namespace
}  // namespace dq::device

using namespace dq::device;

CUresult cuModuleLoadData(CUmodule* handle, const void* data) {
  return call([&](Lock&) {
    const auto module = std::make_shared<Module>();
    module->context = &currentContext();
    require(handle && data, CUDA_ERROR_INVALID_VALUE);
    const int capability = module->context->generation.capability;
    Image image = selectImage(data, capability, driver().settings.kernelFolder);
    try {
      module->ptx = std::make_unique<PtxModule>(std::move(image.ptx));
    } catch (Fault& fault) {
      fault.place = "PTX line " + std::to_string(fault.line);
      throw;
    }
    require(ptxRunsOn(module->ptx->target, module->ptx->targetSuffix, capability), CUDA_ERROR_NO_BINARY_FOR_GPU);
    module->registerCounts = std::move(image.registerCounts);
    placeGlobals(*module);
    *handle = driver().modules.add(module);
  });
}

CUresult cuModuleGetFunction(CUfunction* handle, CUmodule moduleHandle, const char* name) {
  return call([&](Lock&) {
    Module& module = *driver().modules.get(moduleHandle);
    requireCurrent(module.context);
    require(handle && name, CUDA_ERROR_INVALID_VALUE);
    const auto entry = module.ptx->entries.find(name);
    require(entry != module.ptx->entries.end(), CUDA_ERROR_NOT_FOUND);
    CUfunction& known = module.functions[name];
    if (!known) {
      const auto function = std::make_shared<Function>();
      function->module = &module;
      function->entry = &entry->second;
      function->shared = module.ptx->layOutShared(entry->second);
      function->maxDynamicShared = kSharedWithoutOptIn - std::min(function->shared.staticBytes, kSharedWithoutOptIn);
      function->registers = module.registerCounts[name];
      known = driver().functions.add(function);
    }
    *handle = known;
  });
}

CUresult cuFuncSetAttribute(CUfunction handle, CUfunction_attribute attribute, int value) {
  return call([&](Lock&) {
    Function& function = *driver().functions.get(handle);
    requireCurrent(function.module->context);
    if (attribute == CU_FUNC_ATTRIBUTE_PREFERRED_SHARED_MEMORY_CARVEOUT) {
      return require(value >= -1 && value <= 100, CUDA_ERROR_INVALID_VALUE);
    }
    const uint32_t ceiling = function.module->context->generation.sharedOptInKiB << 10;
    require(attribute == CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES && value >= 0 &&
                function.shared.staticBytes + value <= ceiling,
            CUDA_ERROR_INVALID_VALUE);
    function.maxDynamicShared = value;
  });
}

CUresult cuLaunchKernel(CUfunction handle, unsigned gridX, unsigned gridY, unsigned gridZ, unsigned blockX,
                        unsigned blockY, unsigned blockZ, unsigned sharedBytes, CUstream streamHandle,
                        void** parameters, void** extra) {
  return call([&](Lock&) {
    Function& function = *driver().functions.get(handle);
    const Module& module = *function.module;
    requireCurrent(module.context);
    const std::shared_ptr<Stream> stream = findStream(streamHandle);
    require(stream->context == module.context, CUDA_ERROR_INVALID_HANDLE);
    require(!extra, parameters ? CUDA_ERROR_INVALID_VALUE : CUDA_ERROR_NOT_SUPPORTED);
    Launch launch;
    launch.kernel = function.entry->name;
    launch.grid = {gridX, gridY, gridZ};
    launch.block = {blockX, blockY, blockZ};
    launch.dynamicSharedBytes = sharedBytes;
    launch.sharedBytes = function.shared.staticBytes + sharedBytes;
    checkLimits(function, launch);
    if (!function.program) function.program = Decoder::decode(*module.ptx, *function.entry, function.shared);
    launch.program = &*function.program;
    launch.parameters = copyParameters(*function.entry, parameters);
    launch.constants = module.ptx->constants;
    launch.memory = &driver().memory;
    launch.device = module.context->device;
    launch.countTraffic = !driver().settings.logFile.empty();
    submit(stream, [launch = std::move(launch)](bool fromGraph) {
      const Counters counters = execute(launch);
      if (launch.countTraffic) log(launch, counters, fromGraph);
    });
  });
}
