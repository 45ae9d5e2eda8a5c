#include "addon/machine.h"

#include "addon/job.h"
#include "addon/values.h"
#include "core/buffer.h"
#include "cpu/isa/isa.h"
#include "cpu/machine_limits.h"

namespace dq::addon {

Napi::Value cpuInfo(const Napi::CallbackInfo& call) {
  Napi::Array supported = Napi::Array::New(call.Env());
  for (const cpu::Kernels& kernels : cpu::supportedKernels()) supported.Set(supported.Length(), kernels.isa);
  Napi::Object info = Napi::Object::New(call.Env());
  info.Set("isa", activeKernels(call.Env()).isa);
  info.Set("supportedIsas", supported);
  info.Set("threads", static_cast<double>(ThreadPool::shared().threads()));
  return info;
}

Napi::Value selectIsa(const Napi::CallbackInfo& call) {
  const cpu::Kernels& kernels = cpu::kernelsNamed(call[0].As<Napi::String>().Utf8Value());
  napi_set_instance_data(call.Env(), const_cast<cpu::Kernels*>(&kernels), nullptr, nullptr);
  return {};
}

Napi::Value measureLimits(const Napi::CallbackInfo& call) {
  Napi::Object result = Napi::Object::New(call.Env());
  runNow(activeKernels(call.Env()), [&](const cpu::Context& context) {
    const cpu::MachineLimits limits = cpu::measureLimits(context);
    result.Set("intOpsPerSecond", limits.intOpsPerSecond);
    result.Set("floatOpsPerSecond", limits.floatOpsPerSecond);
    result.Set("bytesPerSecond", limits.bytesPerSecond);
  });
  return result;
}

Napi::Value adviseHugePages(const Napi::CallbackInfo& call) {
  const std::span<uint8_t> bytes = bytesOf(call[0]);
  dq::adviseHugePages(bytes.data(), bytes.size());
  return {};
}

}  // namespace dq::addon
