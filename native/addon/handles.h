// Native objects that JavaScript owns. A call that copies the pointer keeps the object through a later dispose.
#pragma once

#include <napi.h>

#include <memory>

#include "core/error.h"

namespace dq::addon {

template <class Object>
class Handles {
 public:
  using Shared = std::shared_ptr<const Object>;

  static Napi::Value make(Napi::Env env, Shared object) {
    auto owner = std::make_unique<Shared>(std::move(object));
    const auto handle = Napi::External<Shared>::New(env, owner.get(), [](Napi::Env finalizing, Shared* owned) {
      release(finalizing, *owned);
      delete owned;
    });
    reportMemory(env, **owner.release(), 1);
    return handle;
  }

  // Throws DQ_DISPOSED.
  static const Shared& from(Napi::Value handle, const char* name = "the layer") {
    const Shared& object = *handle.As<Napi::External<Shared>>().Data();
    if (!object) fail(code::kDisposed, name, " was disposed");
    return object;
  }

  static Napi::Value dispose(const Napi::CallbackInfo& call) {
    release(call.Env(), *call[0].As<Napi::External<Shared>>().Data());
    return {};
  }

 private:
  // Lets the collector weigh a small handle by the memory behind it.
  static void reportMemory(napi_env env, const Object& object, int sign) {
    int64_t total = 0;
    napi_adjust_external_memory(env, sign * static_cast<int64_t>(object.bytes()), &total);
  }

  static void release(napi_env env, Shared& object) {
    if (object) reportMemory(env, *object, -1);
    object.reset();
  }
};

}  // namespace dq::addon
