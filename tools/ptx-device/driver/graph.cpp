// Stream capture and replay. A graph is the list of work that one stream was given.
//
// A graph that owns memory takes the mutex to give it back, so references to graphs are dropped outside `call`.
#include "driver/state.h"

namespace dq::device {

void rejectInCapture(Capture& capture, CUresult error) {
  capture.invalidated = true;
  throw error;
}

void requireNoCapture() {
  for (const auto& [handle, stream] : driver().streams.all()) {
    Capture* capture = stream->capture.get();
    if (!capture || capture->mode == CU_STREAM_CAPTURE_MODE_RELAXED) continue;
    if (capture->mode == CU_STREAM_CAPTURE_MODE_GLOBAL || capture->thread == std::this_thread::get_id())
      rejectInCapture(*capture);
  }
}

}  // namespace dq::device

using namespace dq::device;

CUresult cuStreamBeginCapture(CUstream handle, CUstreamCaptureMode mode) {
  return call([&](Lock&) {
    const std::shared_ptr<Stream> stream = findStream(handle);
    requireHealthy(*stream->context);
    require(unsigned(mode) <= CU_STREAM_CAPTURE_MODE_RELAXED, CUDA_ERROR_INVALID_VALUE);
    require(stream != stream->context->defaultStream, CUDA_ERROR_STREAM_CAPTURE_UNSUPPORTED);
    require(!stream->capture, CUDA_ERROR_ILLEGAL_STATE);
    stream->capture = std::make_shared<Capture>(Capture{std::make_shared<Graph>(), mode, std::this_thread::get_id()});
    stream->capture->graph->context = stream->context;
  });
}

CUresult cuStreamEndCapture(CUstream handle, CUgraph* graph) {
  std::shared_ptr<Capture> capture;
  return call([&](Lock&) {
    const std::shared_ptr<Stream> stream = findStream(handle);
    require(graph, CUDA_ERROR_INVALID_VALUE);
    *graph = nullptr;
    require(stream->capture != nullptr, CUDA_ERROR_ILLEGAL_STATE);
    require(stream->capture->mode == CU_STREAM_CAPTURE_MODE_RELAXED ||
                stream->capture->thread == std::this_thread::get_id(),
            CUDA_ERROR_STREAM_CAPTURE_WRONG_THREAD);
    capture = std::move(stream->capture);
    require(!capture->invalidated, CUDA_ERROR_STREAM_CAPTURE_INVALIDATED);
    *graph = driver().graphs.add(capture->graph);
  });
}

CUresult cuGraphInstantiateWithFlags(CUgraphExec* handle, CUgraph graphHandle, unsigned long long flags) {
  return call([&](Lock&) {
    const std::shared_ptr<Graph> graph = driver().graphs.get(graphHandle, CUDA_ERROR_INVALID_VALUE);
    requireCurrent(graph->context);
    require(handle && flags <= CUDA_GRAPH_INSTANTIATE_FLAG_AUTO_FREE_ON_LAUNCH, CUDA_ERROR_INVALID_VALUE);
    require(!graph->allocates || !graph->instantiated, CUDA_ERROR_INVALID_VALUE);
    graph->instantiated = true;
    *handle = driver().graphExecs.add(std::make_shared<GraphExec>(GraphExec{graph, flags != 0}));
  });
}

CUresult cuGraphLaunch(CUgraphExec handle, CUstream streamHandle) {
  return call([&](Lock&) {
    const std::shared_ptr<GraphExec> exec = driver().graphExecs.get(handle, CUDA_ERROR_INVALID_VALUE);
    const std::shared_ptr<Graph> graph = exec->graph;
    const std::shared_ptr<Stream> stream = findStream(streamHandle);
    requireCurrent(graph->context);
    require(stream->context == graph->context, CUDA_ERROR_INVALID_VALUE);
    if (stream->capture) rejectInCapture(*stream->capture);
    for (const CUdeviceptr address : graph->unfreed) {
      require(exec->freesOnLaunch || !driver().buffers.at(address).awaitsFree, CUDA_ERROR_INVALID_VALUE);
    }
    submit(stream, [graph](bool) {
      for (const Work& node : graph->nodes) node(true);
    });
    for (const CUdeviceptr address : graph->unfreed) driver().buffers.at(address).awaitsFree = true;
  });
}

CUresult cuGraphDestroy(CUgraph handle) {
  std::shared_ptr<Graph> graph;
  return call([&](Lock&) {
    graph = driver().graphs.get(handle, CUDA_ERROR_INVALID_VALUE);
    driver().graphs.remove(handle);
  });
}

CUresult cuGraphExecDestroy(CUgraphExec handle) {
  std::shared_ptr<GraphExec> exec;
  return call([&](Lock&) {
    exec = driver().graphExecs.get(handle, CUDA_ERROR_INVALID_VALUE);
    exec->graph->instantiated = false;
    driver().graphExecs.remove(handle);
  });
}
