#include <napi.h>

#include "addon/call.h"
#include "addon/cuda.h"
#include "addon/fitting.h"
#include "addon/forward.h"
#include "addon/job.h"
#include "addon/layers.h"
#include "addon/machine.h"
#include "addon/ops.h"
#include "addon/training.h"
#include "addon/values.h"
#include "addon/vector_fitting.h"

namespace {

// Raised whenever a signature changes, together with lib/core/load-addon.ts.
constexpr int kInterfaceVersion = 10;

Napi::Object initialize(Napi::Env, Napi::Object exports) {
  using namespace dq::addon;
  exports.Set("interfaceVersion", kInterfaceVersion);
  define<cpuInfo>(exports, "cpuInfo");
  define<selectIsa>(exports, "selectIsa");
  define<measureLimits>(exports, "measureLimits");
  define<adviseHugePages>(exports, "adviseHugePages");
  define<openJobRunner>(exports, "openJobRunner");
  define<startJob>(exports, "startJob");
  define<finishJob>(exports, "finishJob");
  define<stopJobs>(exports, "stopJobs");
  define<runJobNow>(exports, "runJobNow");
  define<sequenceJob>(exports, "sequenceJob");
  define<dropJob>(exports, "dropJob");
  define<cancelJob>(exports, "cancelJob");
  define<jobProgress>(exports, "jobProgress");
  define<checkLayer>(exports, "checkLayer");
  define<packJob>(exports, "packJob");
  define<packFloatJob>(exports, "packFloatJob");
  define<withBranch>(exports, "withBranch");
  define<exportJob>(exports, "exportJob");
  define<readGgmlJob>(exports, "readGgmlJob");
  define<dequantize>(exports, "dequantize");
  define<describeKernel>(exports, "describeKernel");
  define<Handles<dq::cpu::Layer>::dispose>(exports, "disposeLayer");
  define<sharesTokens<dq::cpu::Layer>>(exports, "sharesTokens");
  define<forwardSync>(exports, "forwardSync");
  define<forwardJob>(exports, "forwardJob");
  define<privateForwardJob>(exports, "privateForwardJob");
  define<checkFiniteJob>(exports, "checkFiniteJob");
  define<measureColumnsJob>(exports, "measureColumnsJob");
  define<gramJob>(exports, "gramJob");
  define<transformJob>(exports, "transformJob");
  define<lowRankJob>(exports, "lowRankJob");
  define<fitScalarJob>(exports, "fitScalarJob");
  define<fitAdditiveJob>(exports, "fitAdditiveJob");
  define<fitColumnsJob>(exports, "fitColumnsJob");
  define<fitLatticesJob>(exports, "fitLatticesJob");
  define<driftJob>(exports, "driftJob");
  define<retargetJob>(exports, "retargetJob");
  define<outputDistanceJob>(exports, "outputDistanceJob");
  define<weightDistanceJob>(exports, "weightDistanceJob");
  define<haarJob>(exports, "haarJob");
  define<productJob>(exports, "productJob");
  defineOps(exports);
  defineTraining(exports);
  const auto cuda = Napi::Object::New(exports.Env());
  for (const auto defineAll : {defineCudaDevices, defineCudaArrays, defineCudaLayers, defineCudaOps, defineCudaGraphs})
    defineAll(cuda);
  exports.Set("cuda", cuda);
  return exports;
}

}  // namespace

NODE_API_MODULE(dq_kernels, initialize)
