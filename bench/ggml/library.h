// The libraries of ggml and llama.cpp ship without headers, so each function is looked up by name and its handles are
// passed as plain pointers.
#pragma once

#include <dlfcn.h>
#include <napi.h>

#include <stdexcept>
#include <string>

inline void* openLibrary(const std::string& path) {
  void* library = dlopen(path.c_str(), RTLD_NOW | RTLD_LOCAL);
  if (library == nullptr) throw std::runtime_error(dlerror());
  return library;
}

template <class Result = void*, class... Arguments>
Result callIn(void* library, const char* name, Arguments... arguments) {
  void* function = dlsym(library, name);
  if (function == nullptr) throw std::runtime_error(std::string("ggml has no function ") + name);
  return reinterpret_cast<Result (*)(Arguments...)>(function)(arguments...);
}

// Made by `start`.
inline void* threadPool = nullptr;

void defineLlama(Napi::Env env, Napi::Object exports);
