// The driver's objects. One mutex guards them all; it is released while queued work runs.
#pragma once

#include <cuda.h>

#include <condition_variable>
#include <deque>
#include <functional>
#include <set>
#include <thread>

#include "driver/settings.h"
#include "machine/fault.h"
#include "ptx/module.h"

namespace dq::device {

using Lock = std::unique_lock<std::mutex>;

// An entry point's body throws its CUresult.
inline void require(bool condition, CUresult otherwise) {
  if (!condition) throw otherwise;
}

struct Stream;

// A device and its primary context, the only kind there is.
struct Context {
  int device = 0;
  Generation generation = {};
  bool retained = false;
  CUresult stickyError = CUDA_SUCCESS;
  uint64_t usedBytes = 0;  // Plain and graph allocations, and what the pools have reserved.
  std::shared_ptr<Stream> defaultStream;
  std::vector<std::shared_ptr<Stream>> streams;  // With destroyed ones that still have work.
};

// Runs without the mutex. Throws Fault.
using Work = std::function<void(bool fromGraph)>;

struct Graph {
  Context* context = nullptr;
  std::vector<Work> nodes;
  std::set<CUdeviceptr> unfreed;  // What its nodes allocate and do not free.
  std::vector<std::shared_ptr<void>> owned;
  bool allocates = false, instantiated = false;
};

struct GraphExec {
  std::shared_ptr<Graph> graph;
  bool freesOnLaunch = false;
};

struct Capture {
  std::shared_ptr<Graph> graph;
  CUstreamCaptureMode mode;
  std::thread::id thread;
  bool invalidated = false;
};

struct Stream {
  Context* context = nullptr;
  bool blocking = false;  // Ordered against the default stream.
  bool destroyed = false, running = false;
  std::deque<std::function<void()>> queue;
  uint64_t submitted = 0, completed = 0;
  std::shared_ptr<Capture> capture;
};

struct Event {
  Context* context = nullptr;
  bool timed = true;
  std::shared_ptr<Stream> stream;  // Null until recorded.
  uint64_t position = 0;
  bool captured = false;
  std::weak_ptr<Capture> capture;
};

struct Pool {
  Context* context = nullptr;
  uint64_t reserved = 0, inUse = 0, freesPending = 0, releaseThreshold = 0;
};

// The host's view of an allocation, which runs ahead of the streams' view.
struct DeviceBuffer {
  std::shared_ptr<Allocation> allocation;
  Context* context = nullptr;
  Pool* pool = nullptr;
  bool ownedByGraph = false;  // Each launch of the graph allocates it again.
  bool awaitsFree = true;
};

struct PinnedBuffer {
  Allocation::Bytes bytes;
  size_t size = 0;
  std::atomic<bool> freed = false;
};

struct Module {
  Context* context = nullptr;
  std::unique_ptr<PtxModule> ptx;
  std::map<std::string, int> registerCounts;
  std::map<std::string, CUfunction> functions;
};

struct Function {
  Module* module = nullptr;
  const Entry* entry = nullptr;
  SharedLayout shared;
  uint32_t maxDynamicShared = 0;
  int registers = 0;  // 0 when there is no machine code to say.
  std::optional<Program> program;
};

// Handles are serial numbers, so a stale one or one of the wrong kind is never mistaken for a live object.
template <class Handle, class Object>
class Handles {
 public:
  explicit Handles(uintptr_t kind) : next_(kind << 40) {}
  Handle add(std::shared_ptr<Object> object) {
    return objects_.emplace(reinterpret_cast<Handle>(next_ += 16), std::move(object)).first->first;
  }
  std::shared_ptr<Object> get(Handle handle, CUresult otherwise = CUDA_ERROR_INVALID_HANDLE) const {
    const auto entry = objects_.find(handle);
    require(entry != objects_.end(), otherwise);
    return entry->second;
  }
  void remove(Handle handle) { objects_.erase(handle); }
  const auto& all() const { return objects_; }

 private:
  std::map<Handle, std::shared_ptr<Object>> objects_;
  uintptr_t next_;
};

struct Driver {
  std::mutex mutex;
  std::condition_variable progress;
  bool initialised = false;
  Settings settings;
  std::deque<Context> contexts;
  GlobalMemory memory;
  std::map<CUdeviceptr, DeviceBuffer> buffers;
  std::map<const uint8_t*, std::shared_ptr<PinnedBuffer>> pinned;
  Handles<CUstream, Stream> streams{1};
  Handles<CUevent, Event> events{2};
  Handles<CUmemoryPool, Pool> pools{3};
  Handles<CUmodule, Module> modules{4};
  Handles<CUfunction, Function> functions{5};
  Handles<CUgraph, Graph> graphs{6};
  Handles<CUgraphExec, GraphExec> graphExecs{7};
  std::string lastFault;
};

Driver& driver();

// Runs an entry point's body under the mutex.
CUresult call(const std::function<void(Lock&)>& body);

// context.cpp. These fail with the context's sticky error, if it has one.
Context& currentContext();
void requireCurrent(const Context* owner);
void requireHealthy(const Context& context);
Context& contextOf(CUdevice device);
void report(const std::string& message);

// stream.cpp
std::shared_ptr<Stream> findStream(CUstream handle);
// Queues work, or adds it to the graph being captured.
void submit(const std::shared_ptr<Stream>& stream, Work work);
// Runs a stream's work up to a position, on this thread.
void drain(Lock& lock, const std::shared_ptr<Stream>& stream, uint64_t position);
void drainContext(Lock& lock, Context& context);

// graph.cpp
[[noreturn]] void rejectInCapture(Capture& capture, CUresult error = CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED);
// For the calls that the documentation terms potentially unsafe during capture.
void requireNoCapture();

// memory.cpp
std::shared_ptr<Allocation> allocatePlain(Context& context, uint64_t bytes);
void trimPools(const Context& context);

}  // namespace dq::device
