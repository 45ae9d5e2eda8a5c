// Capturing, replaying and timing graphs.
#include "addon/cuda.h"
#include "addon/job.h"
#include "addon/values.h"
#include "cuda/timing.h"

namespace dq::addon {
namespace {

using Graphs = Handles<cuda::Graph>;

Napi::Value beginCapture(const Napi::CallbackInfo&) {
  cuda::Graph::beginCapture();
  return {};
}

Napi::Value abandonCapture(const Napi::CallbackInfo&) {
  cuda::Graph::abandonCapture();
  return {};
}

Napi::Value endCapture(const Napi::CallbackInfo& call) {
  const Graphs::Shared graph = cuda::Graph::endCapture();
  Napi::Object result = Napi::Object::New(call.Env());
  result.Set("handle", Graphs::make(call.Env(), graph));
  result.Set("ordinal", graph->device().info().ordinal);
  return result;
}

Napi::Value replay(const Napi::CallbackInfo& call) {
  Graphs::from(call[0], "the graph")->replay();
  return {};
}

Napi::Value timeJob(const Napi::CallbackInfo& call) {
  return makeValueJob(
      call,
      [graph = Graphs::from(call[0], "the graph"), passes = sizeFrom(call[1])](const cpu::Context&) {
        return cuda::timeGraph(*graph, passes);
      },
      Napi::Number::New);
}

}  // namespace

void defineCudaGraphs(Napi::Object exports) {
  define<beginCapture>(exports, "beginCapture");
  define<abandonCapture>(exports, "abandonCapture");
  define<endCapture>(exports, "endCapture");
  define<replay>(exports, "replay");
  define<timeJob>(exports, "timeJob");
  define<Graphs::dispose>(exports, "disposeGraph");
}

}  // namespace dq::addon
