#pragma once

#include "capi/runtime.h"
#include "cuda/store.h"
#include "cuda/work.h"

namespace dq::capi {

// Runs a call on the runtime's device. A GPU's work takes the launch's stream and workspace, or is only measured.
template <class OnCpu, class OnGpu>
void launch(const Runtime& runtime, const dq_launch* given, const OnCpu& onCpu, const OnGpu& onGpu) {
  const dq_launch options = optionsFrom(given);
  if (runtime.gpu() == nullptr) {
    if (options.stream != nullptr) fail(code::kDeviceMismatch, "a call on the CPU takes no stream");
    if (options.workspace_needed != nullptr) return void(*options.workspace_needed = 0);
    return runtime.run(onCpu);
  }
  const cuda::Address workspace = cuda::addressOf(options.workspace);
  if (workspace % cuda::Store::kAlignment != 0)
    fail(code::kInvalidArgument, "workspace must lie at a multiple of ", cuda::Store::kAlignment);
  // Work without a workspace is built at a stand-in address, and is never queued if it uses any.
  cuda::Work work(*runtime.gpu(), static_cast<cuda::Stream>(options.stream),
                  workspace == 0 ? cuda::Store::kAlignment : workspace);
  onGpu(work);
  if (options.workspace_needed != nullptr) return void(*options.workspace_needed = work.workspaceBytes());
  if (const size_t room = workspace == 0 ? 0 : options.workspace_bytes; work.workspaceBytes() > room)
    fail(code::kOutOfMemory, "the call needs a workspace of ", work.workspaceBytes(), " bytes, got ", room);
  work.submit();
}

}  // namespace dq::capi
