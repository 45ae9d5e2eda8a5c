// The launches of one call, and graphs that replay many of them.
#pragma once

#include <functional>

#include "cuda/device.h"

namespace dq::cuda {

struct Grid {
  size_t x = 1;
  size_t y = 1;
  size_t z = 1;
};

// A call builds all of its work before any is queued, so one that runs out of memory has changed nothing.
class Work {
 public:
  explicit Work(Device& device) : Work(device, device.stream()) {}
  Work(Device& device, Stream stream) : device_(device), stream_(stream) {}

  // Its scratch comes from `workspace`, so it allocates nothing. Check workspaceBytes() before it is submitted.
  Work(Device& device, Stream stream, Address workspace) : device_(device), stream_(stream), workspace_(workspace) {}

  Device& device() const { return device_; }
  size_t workspaceBytes() const { return scratchBytes_; }

  // Memory that only this work uses.
  uint8_t* scratch(size_t bytes);
  template <class Element>
  Element* scratchFor(size_t count) {
    return reinterpret_cast<Element*>(scratch(count * sizeof(Element)));
  }
  // Zeros for the next launch, which must leave them as zeros.
  uint32_t* counters(size_t count);
  // Runs `part`, whose scratch later parts then take over. That is safe because launches run in order.
  template <class Part>
  void withOwnScratch(const Part& part) {
    const size_t count = scratchCount_;
    part();
    scratchCount_ = count;
  }
  // Keeps something that the work reads or writes for as long as a graph may replay it.
  void hold(std::shared_ptr<const void> owner) { held_.push_back(std::move(owner)); }

  template <class Params>
  void launch(const std::string& kernel, Grid grid, size_t threads, size_t sharedBytes, Params params) {
    const Launch shape = prepare(kernel, grid, threads, sharedBytes);
    steps_.push_back([shape, params](Stream stream) mutable { shape.start(stream, &params); });
  }
  void copy(Address to, Address from, size_t bytes);
  void clear(Address to, size_t bytes);

  // Queues the work without waiting for it. If this thread is capturing, it also becomes part of the graph.
  void submit();

 private:
  friend class Graph;

  struct Launch {
    CUfunc_st* function;
    unsigned grid[3];
    unsigned threads;
    unsigned sharedBytes;

    void start(Stream stream, void* params) const;
  };

  Launch prepare(const std::string& kernel, Grid grid, size_t threads, size_t sharedBytes) const;
  void run(Stream stream) const;

  Device& device_;
  Stream stream_;
  Address workspace_ = 0;
  std::vector<std::function<void(Stream)>> steps_;
  std::vector<std::shared_ptr<const void>> held_;
  std::vector<SharedMemory> scratch_;
  size_t scratchCount_ = 0;
  size_t scratchBytes_ = 0;
};

// A fixed sequence of calls that one launch replays.
class Graph {
 public:
  // Starts to record the work that this thread submits, which also runs as usual.
  static void beginCapture();
  // Throws if there was no work.
  static std::shared_ptr<const Graph> endCapture();
  static void abandonCapture();

  explicit Graph(Work work);
  Graph(const Graph&) = delete;
  ~Graph();

  Device& device() const { return work_.device(); }
  // Of its scratch memory.
  size_t bytes() const { return work_.scratchBytes_; }
  // Queues it without waiting.
  void replay() const;

 private:
  Work work_;
  CUgraphExec_st* executable_ = nullptr;
};

}  // namespace dq::cuda
