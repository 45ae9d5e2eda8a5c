// The driver API's rules: contexts, launch limits, lazy streams, pools and capture.
#include <algorithm>
#include <numeric>
#include <set>
#include <thread>

#include "harness.h"

namespace dq::device::test {
namespace {

const std::string kIncrement =
    probe("ld.global.u32 %r0, [%mine]; add.u32 %r0, %r0, 1; st.global.u32 [%result], %r0;", "sm_75");
constexpr CUresult kInvalid = CUDA_ERROR_INVALID_VALUE;

CUresult createPool(CUmemoryPool& pool) {
  CUmemPoolProps properties = {};
  properties.allocType = CU_MEM_ALLOCATION_TYPE_PINNED;
  properties.location.type = CU_MEM_LOCATION_TYPE_DEVICE;
  return cuMemPoolCreate(&pool, &properties);
}

size_t freeBytes() {
  size_t available, total;
  OK(cuMemGetInfo(&available, &total));
  return available;
}

TEST(blocksRunOnceEachInAnOrderThatChanges) {
  constexpr uint32_t kBlocks = 30;
  const Gpu gpu;
  // Each block takes the next number from a counter, without any care for the others.
  const CUfunction racing = gpu.load(probe(R"(ld.global.u32 %r0, [%in]; add.u32 %r1, %r0, 1; st.global.u32 [%in], %r1;
    mov.u32 %r2, %ctaid.x; mad.wide.u32 %d0, %r2, 4, %out; st.global.u32 [%d0], %r0;)"));
  Words inOrder(kBlocks);
  std::iota(inOrder.begin(), inOrder.end(), 0);
  std::set<Words> orders;
  for (int launch = 0; launch < 4; ++launch) {
    const CUdeviceptr counter = gpu.upload(Words{0}), turns = gpu.allocate(4 * kBlocks);
    OK(gpu.run(racing, {{kBlocks, 1, 1}, {1, 1, 1}}, {&counter, &turns}));
    CHECK(std::ranges::is_permutation(*orders.insert(gpu.download(turns, kBlocks)).first, inOrder));
  }
  CHECK(orders.size() == 4);
}

TEST(environmentSelectsDevices) {
  int value = 0;
  FAILS_WITH(CUDA_ERROR_NOT_INITIALIZED, cuDeviceGetCount(&value));
  setenv("DQ_TEST_DEVICE", "none", 1);
  FAILS_WITH(CUDA_ERROR_NO_DEVICE, cuInit(0));
  setenv("DQ_TEST_DEVICE", "89,42", 1);
  FAILS_WITH(kInvalid, cuInit(0));
  setenv("DQ_TEST_DEVICE_DRIVER_VERSION", "12040", 1);
  setenv("DQ_TEST_DEVICE_POOLS", "0", 1);
  setenv("DQ_TEST_DEVICE_SMS", "7", 1);
  const Gpu gpu("75,121");
  const auto attribute = [&](CUdevice_attribute which) { return OK(cuDeviceGetAttribute(&value, which, 1)), value; };
  CHECK(attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MAJOR) == 12 &&
        attribute(CU_DEVICE_ATTRIBUTE_COMPUTE_CAPABILITY_MINOR) == 1);
  CHECK(attribute(CU_DEVICE_ATTRIBUTE_MULTIPROCESSOR_COUNT) == 7 &&
        attribute(CU_DEVICE_ATTRIBUTE_MEMORY_POOLS_SUPPORTED) == 0);
  CHECK(cuDriverGetVersion(&value) == CUDA_SUCCESS && value == 12040);
  FAILS_WITH(CUDA_ERROR_INVALID_DEVICE, cuDeviceGet(&value, 2));
  char name[64];
  CHECK(cuDeviceGetName(name, sizeof name, 0) == CUDA_SUCCESS && std::string(name) == "dq test device (sm_75)");
  CUmemoryPool pool;
  FAILS_WITH(CUDA_ERROR_NOT_SUPPORTED, createPool(pool));
  CUmodule module;
  FAILS_WITH(CUDA_ERROR_NO_BINARY_FOR_GPU, cuModuleLoadData(&module, probe("", "sm_80").c_str()));
}

TEST(handlesNeedTheirContext) {
  const Gpu first("89,86");
  const CUfunction function = first.load(kIncrement);
  CUdeviceptr data = first.upload(Words(32));
  OK(cuStreamSynchronize(first.stream));
  std::thread([&] { FAILS_WITH(CUDA_ERROR_INVALID_CONTEXT, cuMemAlloc(&data, 4)); }).join();
  Gpu second = first;
  OK(cuDevicePrimaryCtxRetain(&second.context, 1));
  OK(cuCtxPushCurrent(second.context));
  OK(cuStreamCreate(&second.stream, 0));
  FAILS_WITH(CUDA_ERROR_INVALID_CONTEXT, first.launch(function, {}, {&data, &data}));
  FAILS_WITH(CUDA_ERROR_INVALID_CONTEXT, cuStreamSynchronize(first.stream));
  FAILS_WITH(CUDA_ERROR_ILLEGAL_ADDRESS, second.run(second.load(kIncrement), {}, {&data, &data}));
  CHECK(lastFaultHas("another device"));
  FAILS_WITH(CUDA_ERROR_ILLEGAL_ADDRESS, cuMemAlloc(&data, 4));  // Sticky, but only in that context.
  OK(cuCtxPopCurrent(nullptr));
  OK(first.run(function, {}, {&data, &data}));
  OK(cuStreamDestroy(first.stream));
  FAILS_WITH(CUDA_ERROR_INVALID_HANDLE, cuStreamSynchronize(first.stream));
}

TEST(launchShapesAreLimited) {
  const Gpu gpu;
  const CUdeviceptr unused = 0;
  const auto launch = [&](const Shape& shape, const char* directives = "") {
    return gpu.launch(gpu.load(probe("", "sm_89", directives)), shape, {&unused, &unused});
  };
  OK(launch({{0x7fffffff, 65535, 65535}, {16, 1, 64}}));
  for (const Dim3& grid : {Dim3{0, 1, 1}, {0x80000000, 1, 1}, {1, 65536, 1}, {1, 1, 65536}})
    FAILS_WITH(kInvalid, launch({.grid = grid}));
  for (const Dim3& block : {Dim3{0, 1, 1}, {1025, 1, 1}, {33, 32, 1}, {1, 1, 65}})
    FAILS_WITH(kInvalid, launch({.block = block}));
  OK(launch({.block = {32, 4, 1}}, ".maxntid 128, 1, 1"));
  FAILS_WITH(kInvalid, launch({.block = {129, 1, 1}}, ".maxntid 128, 1, 1"));
  OK(launch({.block = {64, 1, 1}}, ".reqntid 64"));
  FAILS_WITH(kInvalid, launch({}, ".reqntid 64"));
}

const bool kSharedLimitsAdded = [] {
  for (const auto& [capability, kibibytes] :
       {std::pair{75, 64u}, {80, 163}, {86, 99}, {89, 99}, {90, 227}, {120, 99}}) {
    addTest("sharedMemoryIsLimitedOn" + std::to_string(capability), [capability = capability, most = (kibibytes - 1)
                                                                                                     << 10] {
      const Gpu gpu(std::to_string(capability));
      const CUfunction function = gpu.load(probe("", "sm_75"));  // With 1 KiB of its own.
      const CUdeviceptr unused = 0;
      const auto run = [&](unsigned bytes) { return gpu.run(function, {.sharedBytes = bytes}, {&unused, &unused}); };
      OK(run(47 << 10));
      FAILS_WITH(kInvalid, run((47 << 10) + 1));
      FAILS_WITH(kInvalid, cuFuncSetAttribute(function, CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, most + 1));
      OK(cuFuncSetAttribute(function, CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES, most));
      OK(run(most));
      FAILS_WITH(kInvalid, run(most + 1));
    });
  }
  return true;
}();

TEST(streamsRunOnlyWhenAwaited) {
  const Gpu gpu;
  uint32_t* pinned;
  OK(cuMemHostAlloc(reinterpret_cast<void**>(&pinned), 12, 0));
  CUevent start, end;
  OK(cuEventCreate(&start, 0));
  OK(cuEventCreate(&end, 0));
  const CUdeviceptr data = gpu.allocate(4);
  pinned[0] = pinned[1] = pinned[2] = 1;
  OK(cuEventRecord(start, gpu.stream));
  OK(cuMemcpyHtoDAsync(data, pinned, 4, gpu.stream));
  pinned[0] = 10;  // Too early, so this is the value that gets copied.
  OK(gpu.launch(gpu.load(kIncrement), {.block = {1, 1, 1}}, {&data, &data}));
  OK(cuMemcpyDtoHAsync(pinned + 1, data, 4, gpu.stream));
  OK(cuEventRecord(end, gpu.stream));
  OK(cuMemcpyDtoHAsync(pinned + 2, data, 4, gpu.stream));
  float time = 0;
  FAILS_WITH(CUDA_ERROR_NOT_READY, cuEventQuery(end));
  FAILS_WITH(CUDA_ERROR_NOT_READY, cuEventElapsedTime(&time, start, end));
  CHECK(pinned[1] == 1);
  OK(cuEventSynchronize(end));
  CHECK(pinned[1] == 11 && pinned[2] == 1);
  CHECK(cuEventElapsedTime(&time, start, end) == CUDA_SUCCESS && time > 0);
  OK(cuMemFree(data));
  CHECK(pinned[2] == 11);
  OK(cuMemFreeHost(pinned));
  FAILS_WITH(kInvalid, cuMemFreeHost(pinned));
  OK(cuEventDestroy(end));
  FAILS_WITH(CUDA_ERROR_INVALID_HANDLE, cuEventQuery(end));
}

TEST(threadsShareAStream) {
  const Gpu gpu;
  const CUfunction function = gpu.load(kIncrement);
  const CUdeviceptr data = gpu.upload(Words(32));
  std::vector<std::thread> threads;
  for (int index = 0; index < 4; ++index) {
    threads.emplace_back([&] {
      OK(cuCtxPushCurrent(gpu.context));
      for (int round = 0; round < 200; ++round) OK(gpu.run(function, {}, {&data, &data}));
    });
  }
  for (std::thread& thread : threads) thread.join();
  CHECK(gpu.download(data, 32) == Words(32, 800));
}

TEST(defaultStreamWaitsForBlockingStreams) {
  Gpu gpu;
  OK(cuStreamCreate(&gpu.stream, 0));
  const CUdeviceptr data = gpu.upload(Words{5});
  gpu.stream = nullptr;
  CHECK(gpu.download(data, 1)[0] == 5);
}

TEST(copiesCheckRangesAndCarryUnwrittenBytes) {
  const Gpu gpu;
  CUdeviceptr source = gpu.allocate(8), target = gpu.upload(Words(2));
  FAILS_WITH(kInvalid, cuMemAlloc(&source, 0));
  FAILS_WITH(kInvalid, cuMemFree(source + 4));
  FAILS_WITH(kInvalid, cuMemsetD8Async(source + 1, 0, 8, gpu.stream));
  OK(cuMemsetD8Async(source, 3, 7, gpu.stream));
  OK(cuMemcpyDtoDAsync(target, source, 8, gpu.stream));
  CHECK(gpu.download<uint8_t>(target, 7) == std::vector<uint8_t>(7, 3));
  uint64_t all;
  FAILS_WITH(CUDA_ERROR_LAUNCH_FAILED, cuMemcpyDtoHAsync(&all, target, 8, gpu.stream));
  CHECK(lastFaultHas("uninitialised read in a copy to the host: byte 7"));
}

TEST(poolsReuseMemoryInStreamOrder) {
  setenv("DQ_TEST_DEVICE_MEMORY", "1000", 1);
  const Gpu gpu;
  CUmemoryPool pool;
  OK(createPool(pool));
  cuuint64_t keepAll = ~cuuint64_t{0};
  OK(cuMemPoolSetAttribute(pool, CU_MEMPOOL_ATTR_RELEASE_THRESHOLD, &keepAll));
  const CUfunction function = gpu.load(kIncrement);
  CUdeviceptr first, second;
  OK(cuMemAllocFromPoolAsync(&first, 600, pool, gpu.stream));
  FAILS_WITH(CUDA_ERROR_OUT_OF_MEMORY, cuMemAllocFromPoolAsync(&second, 600, pool, gpu.stream));
  OK(cuMemsetD8Async(first, 0, 600, gpu.stream));
  OK(gpu.launch(function, {}, {&first, &first}));
  OK(cuMemFreeAsync(first, gpu.stream));
  FAILS_WITH(kInvalid, cuMemFreeAsync(first, gpu.stream));
  OK(cuMemAllocFromPoolAsync(&second, 600, pool, gpu.stream));
  OK(cuMemFreeAsync(second, gpu.stream));
  OK(cuMemPoolTrimTo(pool, 0));
  CHECK(second != first && freeBytes() == 400);
  OK(cuStreamSynchronize(gpu.stream));
  CHECK(freeBytes() == 400);
  OK(cuMemPoolTrimTo(pool, 0));
  CHECK(freeBytes() == 1000);
  FAILS_WITH(CUDA_ERROR_ILLEGAL_ADDRESS, gpu.run(function, {}, {&first, &first}));
  CHECK(lastFaultHas("freed"));
}

TEST(graphsReplayTheirCapturedWork) {
  const LaunchLog log;
  const Gpu gpu;
  CUmemoryPool pool;
  OK(createPool(pool));
  const CUfunction function = gpu.load(kIncrement);
  const CUdeviceptr data = gpu.upload(Words(32));
  const size_t before = freeBytes();
  CUdeviceptr scratch;
  OK(cuStreamBeginCapture(gpu.stream, CU_STREAM_CAPTURE_MODE_THREAD_LOCAL));
  OK(cuMemAllocFromPoolAsync(&scratch, 128, pool, gpu.stream));
  OK(gpu.launch(function, {}, {&data, &scratch}));
  OK(gpu.launch(function, {}, {&scratch, &data}));
  OK(cuMemFreeAsync(scratch, gpu.stream));
  FAILS_WITH(kInvalid, cuMemFreeAsync(data, gpu.stream));
  CUgraph graph;
  CUgraphExec exec;
  OK(cuStreamEndCapture(gpu.stream, &graph));
  OK(cuGraphInstantiateWithFlags(&exec, graph, 0));
  OK(cuGraphDestroy(graph));
  for (int round = 0; round < 3; ++round) OK(cuGraphLaunch(exec, gpu.stream));
  OK(cuGraphExecDestroy(exec));
  FAILS_WITH(kInvalid, cuGraphLaunch(exec, gpu.stream));
  CHECK(gpu.download(data, 32) == Words(32, 6));
  CHECK(log.lastLine().find("\"fromGraph\":true") != std::string::npos && freeBytes() == before);
}

TEST(illegalCallsSpoilACapture) {
  const Gpu gpu;
  CUgraph graph;
  CUdeviceptr data = gpu.allocate(4);
  CUevent event;
  OK(cuEventCreate(&event, 0));
  const auto allocateElsewhere = [&] {
    CUresult result;
    std::thread([&] { cuCtxPushCurrent(gpu.context), result = cuMemAlloc(&data, 4); }).join();
    return result;
  };
  const auto spoils = [&](CUstreamCaptureMode mode, CUresult error, const std::function<CUresult()>& action) {
    OK(cuStreamBeginCapture(gpu.stream, mode));
    FAILS_WITH(CUDA_ERROR_ILLEGAL_STATE, cuStreamBeginCapture(gpu.stream, mode));
    FAILS_WITH(error, action());
    const CUresult after = error ? CUDA_ERROR_STREAM_CAPTURE_INVALIDATED : CUDA_SUCCESS;
    FAILS_WITH(after, cuMemsetD8Async(data, 0, 4, gpu.stream));
    FAILS_WITH(after, cuStreamEndCapture(gpu.stream, &graph));
    CHECK(!graph == bool(error));
  };
  constexpr CUresult kUnsupported = CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED;
  spoils(CU_STREAM_CAPTURE_MODE_RELAXED, kUnsupported, [&] { return cuStreamSynchronize(gpu.stream); });
  spoils(CU_STREAM_CAPTURE_MODE_RELAXED, CUDA_SUCCESS, [&] { return cuMemAlloc(&data, 4); });
  spoils(CU_STREAM_CAPTURE_MODE_THREAD_LOCAL, kUnsupported, [&] { return cuMemAlloc(&data, 4); });
  spoils(CU_STREAM_CAPTURE_MODE_THREAD_LOCAL, CUDA_SUCCESS, allocateElsewhere);
  spoils(CU_STREAM_CAPTURE_MODE_GLOBAL, kUnsupported, allocateElsewhere);
  spoils(CU_STREAM_CAPTURE_MODE_RELAXED, CUDA_ERROR_CAPTURED_EVENT,
         [&] { return cuEventRecord(event, gpu.stream), cuEventQuery(event); });
  FAILS_WITH(CUDA_ERROR_ILLEGAL_STATE, cuStreamEndCapture(gpu.stream, &graph));
  OK(cuStreamBeginCapture(gpu.stream, CU_STREAM_CAPTURE_MODE_GLOBAL));
  std::thread([&] {
    FAILS_WITH(CUDA_ERROR_STREAM_CAPTURE_WRONG_THREAD, cuStreamEndCapture(gpu.stream, &graph));
  }).join();
}

}  // namespace
}  // namespace dq::device::test
