// Allocation: plain, pooled, in graphs, and pinned.
#include <algorithm>
#include <cstring>

#include "driver/state.h"

namespace dq::device {
namespace {

void charge(Context& context, uint64_t bytes) {
  require(bytes <= driver().settings.memoryBytes - context.usedBytes, CUDA_ERROR_OUT_OF_MEMORY);
  context.usedBytes += bytes;
}

// Takes `newBytes` from the device's budget, which is less than `bytes` when a pool has room.
DeviceBuffer& addBuffer(Context& context, uint64_t bytes, uint64_t newBytes) {
  require(bytes > 0, CUDA_ERROR_INVALID_VALUE);
  charge(context, newBytes);
  const std::shared_ptr<Allocation> allocation = driver().memory.allocate(context.device, bytes);
  if (!allocation) {
    context.usedBytes -= newBytes;
    throw CUDA_ERROR_OUT_OF_MEMORY;
  }
  return driver().buffers[allocation->base] = {allocation, &context};
}

DeviceBuffer& findBuffer(CUdeviceptr address) {
  const auto entry = driver().buffers.find(address);
  require(entry != driver().buffers.end() && entry->second.awaitsFree, CUDA_ERROR_INVALID_VALUE);
  return entry->second;
}

// The host's side of a free. The memory can be allocated again at once, as stream order allows.
DeviceBuffer beginFree(DeviceBuffer& buffer) {
  buffer.awaitsFree = false;
  const DeviceBuffer freed = buffer;
  if (freed.pool) {
    freed.pool->inUse -= freed.allocation->size;
    freed.pool->freesPending += freed.allocation->size;
  }
  if (!freed.ownedByGraph) driver().buffers.erase(freed.allocation->base);
  return freed;
}

// The stream's side.
void finishFree(const DeviceBuffer& buffer) {
  buffer.allocation->live = false;
  if (buffer.ownedByGraph) return;
  driver().memory.release(*buffer.allocation);
  (buffer.pool ? buffer.pool->freesPending : buffer.context->usedBytes) -= buffer.allocation->size;
}

void trim(Pool& pool, uint64_t keep) {
  const uint64_t kept = std::min(pool.reserved, std::max(keep, pool.inUse + pool.freesPending));
  pool.context->usedBytes -= pool.reserved - kept;
  pool.reserved = kept;
}

// What a graph allocated and nobody freed outlives the graph.
void disown(CUdeviceptr address) {
  Lock lock(driver().mutex);
  DeviceBuffer& buffer = driver().buffers.at(address);
  buffer.ownedByGraph = false;
  if (!buffer.awaitsFree) finishFree(beginFree(buffer));
}

CUdeviceptr allocateInGraph(const std::shared_ptr<Stream>& stream, Context& context, uint64_t bytes) {
  require(!stream->capture->invalidated, CUDA_ERROR_STREAM_CAPTURE_INVALIDATED);
  DeviceBuffer& buffer = addBuffer(context, bytes, bytes);
  const CUdeviceptr address = buffer.allocation->base;
  buffer.ownedByGraph = true;
  buffer.awaitsFree = buffer.allocation->live = false;
  Graph& graph = *stream->capture->graph;
  graph.allocates = true;
  graph.unfreed.insert(address);
  graph.owned.emplace_back(nullptr, [address](void*) { disown(address); });
  submit(stream, [allocation = buffer.allocation](bool) {
    std::memset(allocation->written.get(), 0, allocation->size);
    allocation->live = true;
  });
  return address;
}

}  // namespace

std::shared_ptr<Allocation> allocatePlain(Context& context, uint64_t bytes) {
  return addBuffer(context, bytes, bytes).allocation;
}

void trimPools(const Context& context) {
  for (const auto& [handle, pool] : driver().pools.all()) {
    if (pool->context == &context) trim(*pool, pool->releaseThreshold);
  }
}

}  // namespace dq::device

using namespace dq::device;

CUresult cuMemAlloc(CUdeviceptr* address, size_t bytes) {
  return call([&](Lock&) {
    Context& context = currentContext();
    requireNoCapture();
    require(address, CUDA_ERROR_INVALID_VALUE);
    *address = allocatePlain(context, bytes)->base;
  });
}

// Waits for the context's work, unless the memory came from a pool.
CUresult cuMemFree(CUdeviceptr address) {
  return call([&](Lock& lock) {
    currentContext();
    requireNoCapture();
    requireCurrent(findBuffer(address).context);
    const DeviceBuffer buffer = beginFree(findBuffer(address));
    if (!buffer.pool && !buffer.ownedByGraph) drainContext(lock, *buffer.context);
    finishFree(buffer);
    requireHealthy(*buffer.context);
  });
}

CUresult cuMemGetInfo(size_t* available, size_t* total) {
  return call([&](Lock&) {
    const Context& context = currentContext();
    require(available && total, CUDA_ERROR_INVALID_VALUE);
    *total = driver().settings.memoryBytes;
    *available = *total - context.usedBytes;
  });
}

CUresult cuMemPoolCreate(CUmemoryPool* handle, const CUmemPoolProps* properties) {
  return call([&](Lock&) {
    require(driver().settings.pools, CUDA_ERROR_NOT_SUPPORTED);
    require(handle && properties && properties->allocType == CU_MEM_ALLOCATION_TYPE_PINNED &&
                properties->location.type == CU_MEM_LOCATION_TYPE_DEVICE &&
                size_t(properties->location.id) < driver().contexts.size() && !properties->win32SecurityAttributes &&
                std::ranges::count(properties->reserved, 0) == sizeof properties->reserved,
            CUDA_ERROR_INVALID_VALUE);
    require(properties->handleTypes == CU_MEM_HANDLE_TYPE_NONE && !properties->maxSize, CUDA_ERROR_NOT_SUPPORTED);
    *handle = driver().pools.add(std::make_shared<Pool>(Pool{&contextOf(properties->location.id)}));
  });
}

CUresult cuMemPoolSetAttribute(CUmemoryPool handle, CUmemPool_attribute attribute, void* value) {
  return call([&](Lock&) {
    const std::shared_ptr<Pool> pool = driver().pools.get(handle, CUDA_ERROR_INVALID_VALUE);
    const bool isReusePolicy = attribute >= CU_MEMPOOL_ATTR_REUSE_FOLLOW_EVENT_DEPENDENCIES &&
                               attribute <= CU_MEMPOOL_ATTR_REUSE_ALLOW_INTERNAL_DEPENDENCIES;
    require(value && (isReusePolicy || attribute == CU_MEMPOOL_ATTR_RELEASE_THRESHOLD), CUDA_ERROR_INVALID_VALUE);
    if (!isReusePolicy) pool->releaseThreshold = *static_cast<cuuint64_t*>(value);
  });
}

CUresult cuMemPoolTrimTo(CUmemoryPool handle, size_t keep) {
  return call([&](Lock&) { trim(*driver().pools.get(handle, CUDA_ERROR_INVALID_VALUE), keep); });
}

CUresult cuMemAllocFromPoolAsync(CUdeviceptr* address, size_t bytes, CUmemoryPool handle, CUstream streamHandle) {
  return call([&](Lock&) {
    require(driver().settings.pools, CUDA_ERROR_NOT_SUPPORTED);
    Pool& pool = *driver().pools.get(handle, CUDA_ERROR_INVALID_VALUE);
    const std::shared_ptr<Stream> stream = findStream(streamHandle);
    requireHealthy(*stream->context);
    require(address, CUDA_ERROR_INVALID_VALUE);
    if (stream->capture) {
      *address = allocateInGraph(stream, *pool.context, bytes);
      return;
    }
    const uint64_t growth = bytes - std::min<uint64_t>(bytes, pool.reserved - pool.inUse);
    DeviceBuffer& buffer = addBuffer(*pool.context, bytes, growth);
    buffer.pool = &pool;
    buffer.allocation->live = false;
    pool.reserved += growth;
    pool.inUse += bytes;
    submit(stream, [allocation = buffer.allocation](bool) { allocation->live = true; });
    *address = buffer.allocation->base;
  });
}

CUresult cuMemFreeAsync(CUdeviceptr address, CUstream streamHandle) {
  return call([&](Lock&) {
    require(driver().settings.pools, CUDA_ERROR_NOT_SUPPORTED);
    const std::shared_ptr<Stream> stream = findStream(streamHandle);
    requireHealthy(*stream->context);
    if (stream->capture) {
      require(stream->capture->graph->unfreed.erase(address), CUDA_ERROR_INVALID_VALUE);
      return submit(stream, [allocation = driver().buffers.at(address).allocation](bool) { allocation->live = false; });
    }
    submit(stream, [buffer = beginFree(findBuffer(address))](bool) {
      Lock lock(driver().mutex);
      finishFree(buffer);
    });
  });
}

CUresult cuMemHostAlloc(void** pointer, size_t bytes, unsigned flags) {
  return call([&](Lock&) {
    currentContext();
    requireNoCapture();
    constexpr unsigned kFlags = CU_MEMHOSTALLOC_PORTABLE | CU_MEMHOSTALLOC_DEVICEMAP | CU_MEMHOSTALLOC_WRITECOMBINED;
    require(pointer && bytes && !(flags & ~kFlags), CUDA_ERROR_INVALID_VALUE);
    void* memory = nullptr;
    require(posix_memalign(&memory, 256, bytes) == 0, CUDA_ERROR_OUT_OF_MEMORY);
    const auto buffer = std::make_shared<PinnedBuffer>();
    buffer->bytes.reset(static_cast<uint8_t*>(memory));
    buffer->size = bytes;
    // So that a host that reads a result too early does not find plausible zeros.
    std::memset(memory, 0xcd, bytes);
    driver().pinned[buffer->bytes.get()] = buffer;
    *pointer = memory;
  });
}

CUresult cuMemFreeHost(void* pointer) {
  return call([&](Lock& lock) {
    Context& context = currentContext();
    requireNoCapture();
    const auto entry = driver().pinned.extract(static_cast<const uint8_t*>(pointer));
    require(!entry.empty(), CUDA_ERROR_INVALID_VALUE);
    drainContext(lock, context);
    entry.mapped()->freed = true;
    requireHealthy(context);
  });
}
