#include "cuda/work.h"

#include <optional>
#include <utility>

#include "core/error.h"
#include "core/numbers.h"
#include "cuda/store.h"

namespace dq::cuda {
namespace {

// The driver's own capture is on only while a Graph is built from this record. Between a user's calls it would
// forbid allocating and waiting, and be undone by a collector that frees memory.
struct Capture {
  std::optional<Work> work;
  // Calls run one after another, so they can all use the same scratch.
  std::vector<SharedMemory> scratch;
};

thread_local std::optional<Capture> capture;

}  // namespace

uint8_t* Work::scratch(size_t bytes) {
  if (workspace_ != 0) {
    const size_t start = std::exchange(scratchBytes_, scratchBytes_ + roundUp(bytes, Store::kAlignment));
    return reinterpret_cast<uint8_t*>(static_cast<uintptr_t>(workspace_ + start));
  }
  std::vector<SharedMemory>& all = capture ? capture->scratch : scratch_;
  if (all.size() <= scratchCount_) all.resize(scratchCount_ + 1);
  SharedMemory& memory = all[scratchCount_++];
  if (!memory || memory->bytes() < bytes || &memory->device() != &device_) {
    memory = std::make_shared<const Memory>(device_, bytes, stream_);
    scratchBytes_ += bytes;
  }
  hold(memory);
  return memory->as();
}

uint32_t* Work::counters(size_t count) {
  if (count == 0) return nullptr;
  // Launches on another stream may run beside the device's, so they need their own.
  if (stream_ == device_.stream() && count <= Device::kCounters) return device_.counters();
  uint32_t* own = scratchFor<uint32_t>(count);
  clear(addressOf(own), count * sizeof(uint32_t));
  return own;
}

Work::Launch Work::prepare(const std::string& kernel, Grid grid, size_t threads, size_t sharedBytes) const {
  if (grid.x > INT32_MAX || grid.y > UINT16_MAX || grid.z > UINT16_MAX || sharedBytes > device_.info().sharedBytes) {
    fail(code::kLimitExceeded, "the call is too large for one launch of ", kernel, " on ", device_.info().name);
  }
  const auto narrow = [](size_t value) { return static_cast<unsigned>(value); };
  return {device_.kernel(kernel, sharedBytes),
          {narrow(grid.x), narrow(grid.y), narrow(grid.z)},
          narrow(threads),
          narrow(sharedBytes)};
}

void Work::Launch::start(Stream stream, void* params) const {
  driver().cuLaunchKernel(function, grid[0], grid[1], grid[2], threads, 1, 1, sharedBytes, stream, &params, nullptr);
}

void Work::copy(Address to, Address from, size_t bytes) {
  if (bytes > 0 && to != from)
    steps_.push_back([=](Stream stream) { driver().cuMemcpyDtoDAsync(to, from, bytes, stream); });
}

void Work::clear(Address to, size_t bytes) {
  if (bytes > 0) steps_.push_back([=](Stream stream) { driver().cuMemsetD8Async(to, 0, bytes, stream); });
}

void Work::run(Stream stream) const {
  const Device::Scope scope(device_);
  for (const auto& step : steps_) step(stream);
}

void Work::submit() {
  if (steps_.empty()) return;
  if (capture && capture->work && &capture->work->device_ != &device_) {
    fail(code::kDeviceMismatch, "the calls of a graph must all be on one GPU. Capture a graph for each");
  }
  run(stream_);
  if (!capture) return;
  Work& all = capture->work ? *capture->work : capture->work.emplace(device_);
  all.steps_.insert(all.steps_.end(), steps_.begin(), steps_.end());
  all.scratchBytes_ += scratchBytes_;
  all.held_.insert(all.held_.end(), held_.begin(), held_.end());
}

void Graph::beginCapture() {
  if (capture) fail(code::kInvalidArgument, "a graph cannot be captured inside another");
  capture.emplace();
}

void Graph::abandonCapture() { capture.reset(); }

std::shared_ptr<const Graph> Graph::endCapture() {
  std::optional<Work> work = capture ? std::move(capture->work) : std::nullopt;
  capture.reset();
  if (!work) fail(code::kInvalidArgument, "there is nothing to capture: no call ran on a GPU");
  return std::make_shared<const Graph>(std::move(*work));
}

Graph::Graph(Work work) : work_(std::move(work)) {
  const Driver& api = driver();
  const Device::Scope scope(device());
  // A stream of its own, since other threads may be queueing on the device's.
  Stream stream = nullptr;
  api.cuStreamCreate(&stream, kStreamNonBlocking);
  const std::unique_ptr<CUstream_st, Status (*)(Stream)> ownStream(stream, api.cuStreamDestroy.unchecked);
  api.cuStreamBeginCapture(stream, kCaptureThreadLocal);
  std::exception_ptr failure;
  try {
    work_.run(stream);
  } catch (...) {
    failure = std::current_exception();
  }
  CUgraph_st* graph = nullptr;
  const Status ended = api.cuStreamEndCapture.unchecked(stream, &graph);
  const std::unique_ptr<CUgraph_st, Status (*)(CUgraph_st*)> ownGraph(graph, api.cuGraphDestroy.unchecked);
  if (failure) std::rethrow_exception(failure);
  check(ended, "cuStreamEndCapture");
  api.cuGraphInstantiateWithFlags(&executable_, graph, 0);
}

Graph::~Graph() {
  device().tidy([&] { driver().cuGraphExecDestroy.unchecked(executable_); });
}

void Graph::replay() const {
  if (capture) fail(code::kInvalidArgument, "a graph cannot be replayed while another is captured");
  const Device::Scope scope(device());
  driver().cuGraphLaunch(executable_, device().stream());
}

}  // namespace dq::cuda
