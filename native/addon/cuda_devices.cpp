// Finding, opening, waiting for and measuring GPUs.
#include "addon/cuda.h"
#include "addon/job.h"
#include "addon/values.h"
#include "cuda/branch.h"
#include "cuda/schemes.h"
#include "cuda/timing.h"

namespace dq::addon {
namespace {

cuda::Paths pathsFrom(Napi::Value value) {
  const auto paths = value.As<Napi::Object>();
  return {paths.Get("driver").As<Napi::String>(), paths.Get("kernels").As<Napi::String>()};
}

int ordinalFrom(Napi::Value value) { return static_cast<int>(std::min<size_t>(sizeFrom(value), INT32_MAX)); }

Napi::Value deviceHandle(Napi::Env env, cuda::Device* device) { return Napi::External<cuda::Device>::New(env, device); }

Napi::Array arrayOf(Napi::Env env, const std::vector<std::string>& names) {
  Napi::Array array = Napi::Array::New(env);
  for (const std::string& name : names) array.Set(array.Length(), name);
  return array;
}

Napi::Value list(const Napi::CallbackInfo& call) {
  const cuda::Paths paths = pathsFrom(call[0]);
  Napi::Array all = Napi::Array::New(call.Env());
  for (const cuda::DeviceInfo& info : cuda::listDevices(paths)) {
    Napi::Object entry = Napi::Object::New(call.Env());
    entry.Set("name", info.name);
    entry.Set("capability", info.capability);
    entry.Set("driverVersion", cuda::driver().version);
    entry.Set("memoryBytes", static_cast<double>(info.memoryBytes));
    entry.Set("bytesPerSecond", info.bytesPerSecond);
    try {
      cuda::checkUsable(paths, info);
    } catch (const Error& error) {
      entry.Set("problem", error.what());
    }
    all.Set(all.Length(), entry);
  }
  return all;
}

Napi::Value open(const Napi::CallbackInfo& call) {
  return deviceHandle(call.Env(), &cuda::Device::open(pathsFrom(call[0]), ordinalFrom(call[1])));
}

Napi::Value openJob(const Napi::CallbackInfo& call) {
  return makeValueJob(
      call,
      [paths = pathsFrom(call[0]), ordinal = ordinalFrom(call[1])](const cpu::Context&) {
        return &cuda::Device::open(paths, ordinal);
      },
      deviceHandle);
}

Napi::Value waitJob(const Napi::CallbackInfo& call) {
  cuda::Device* device = &deviceFrom(call[0]);
  return makeJob(call, [device, reached = std::make_shared<const cuda::Event>(*device)](const cpu::Context&) {
    reached->wait();
    device->trim();
  });
}

Napi::Value kernels(const Napi::CallbackInfo& call) {
  Napi::Object result = Napi::Object::New(call.Env());
  result.Set("all", arrayOf(call.Env(), cuda::listKernels(deviceFrom(call[0]))));
  result.Set("used", arrayOf(call.Env(), deviceFrom(call[0]).usedKernels()));
  return result;
}

Napi::Value adapterCheckJob(const Napi::CallbackInfo& call) {
  return makeValueJob(
      call,
      [device = &deviceFrom(call[0])](const cpu::Context& context) {
        return cuda::packsAdaptersExactly(context, *device);
      },
      Napi::Boolean::New);
}

Napi::Value peakJob(const Napi::CallbackInfo& call) {
  return makeValueJob(
      call,
      [device = &deviceFrom(call[0]), mma = call[1].As<Napi::String>().Utf8Value(),
       rounds = sizeFrom(call[2])](const cpu::Context&) { return cuda::measurePeak(*device, mma, rounds); },
      [](Napi::Env env, std::optional<double> rate) { return rate ? Napi::Number::New(env, *rate) : env.Undefined(); });
}

Napi::Value cublasJob(const Napi::CallbackInfo& call) {
  const auto given = call[1].As<Napi::Object>();
  const auto size = [&](const char* name) { return sizeFrom(given.Get(name)); };
  const cuda::CublasProblem problem{given.Get("library").As<Napi::String>(),
                                    size("tokens"),
                                    size("inFeatures"),
                                    size("outFeatures"),
                                    size("copies"),
                                    size("calls"),
                                    size("passes"),
                                    given.Get("isInt8").ToBoolean()};
  return makeValueJob(
      call,
      [device = &deviceFrom(call[0]), problem](const cpu::Context&) { return cuda::timeCublas(*device, problem); },
      Napi::Number::New);
}

}  // namespace

cuda::Device& deviceFrom(Napi::Value handle) { return *handle.As<Napi::External<cuda::Device>>().Data(); }

void defineCudaDevices(Napi::Object exports) {
  define<list>(exports, "list");
  define<open>(exports, "open");
  define<openJob>(exports, "openJob");
  define<waitJob>(exports, "waitJob");
  define<kernels>(exports, "kernels");
  define<adapterCheckJob>(exports, "adapterCheckJob");
  define<peakJob>(exports, "peakJob");
  define<cublasJob>(exports, "cublasJob");
}

}  // namespace dq::addon
