// Runs a whole model on llama.cpp.
#include <algorithm>
#include <cstdint>
#include <vector>

#include "library.h"

namespace {

// Room for any of its structs. The x86-64 ABI passes and returns those through memory, so a longer one will do.
struct Struct {
  int32_t words[128];
};

constexpr int32_t kMostlyQ4_0 = 2;

void* library = nullptr;

template <class Result = void*, class... Arguments>
Result llama(const char* name, Arguments... arguments) {
  return callIn<Result>(library, name, arguments...);
}

// (libllama, the CPU back end, a GGUF in float, the one to write)
void quantizeModel(const Napi::CallbackInfo& call) {
  library = openLibrary(call[0].ToString());
  llama<void>("llama_log_set", +[](int, const char*, void*) {}, nullptr);
  llama("ggml_backend_load", call[1].ToString().Utf8Value().c_str());
  llama<void>("llama_backend_init");
  auto params = llama<Struct>("llama_model_quantize_default_params");
  params.words[1] = kMostlyQ4_0;
  if (llama<uint32_t>("llama_model_quantize", call[2].ToString().Utf8Value().c_str(),
                      call[3].ToString().Utf8Value().c_str(), &params) != 0)
    throw std::runtime_error("llama.cpp could not quantize the model");
}

class Llama : public Napi::ObjectWrap<Llama> {
 public:
  // (GGUF, context length, threads, flash attention)
  explicit Llama(const Napi::CallbackInfo& call) : ObjectWrap(call) {
    void* model = llama("llama_model_load_from_file", call[0].ToString().Utf8Value().c_str(),
                        llama<Struct>("llama_model_default_params"));
    if (model == nullptr) throw std::runtime_error("llama.cpp could not load the model");
    auto params = llama<Struct>("llama_context_default_params");
    params.words[0] = call[1].ToNumber();
    // The kinds of rope scaling, pooling, attention and flash attention, which are all "auto" by default.
    int32_t* kinds = std::search_n(params.words, params.words + 32, 4, -1);
    if (kinds == params.words + 32) throw std::runtime_error("llama.cpp's context has another layout");
    kinds[3] = call[3].ToBoolean();
    context_ = llama("llama_init_from_model", model, params);
    if (context_ == nullptr) throw std::runtime_error("llama.cpp could not make a context");
    const int32_t threads = call[2].ToNumber();
    llama<void>("llama_set_n_threads", context_, threads, threads);
    llama<void>("llama_attach_threadpool", context_, threadPool, nullptr);
    vocabulary_ = llama<int32_t>("llama_vocab_n_tokens", llama("llama_model_get_vocab", model));
    call.This().As<Napi::Object>().Set("bytes", static_cast<double>(llama<uint64_t>("llama_model_size", model)));
  }

  // (prompt, count): so many tokens, each the likeliest.
  void generate(const Napi::CallbackInfo& call) {
    auto prompt = call[0].As<Napi::Int32Array>();
    forget();
    int32_t next = 0;
    for (int32_t done = 0, count = call[1].ToNumber(); done < count; ++done) {
      const float* logits = done == 0 ? decode(prompt.Data(), prompt.ElementLength()) : decode(&next, 1);
      next = static_cast<int32_t>(std::max_element(logits, logits + vocabulary_) - logits);
    }
  }

  // (tokens): the logits after each.
  Napi::Value logits(const Napi::CallbackInfo& call) {
    auto tokens = call[0].As<Napi::Int32Array>();
    auto out = Napi::Float32Array::New(call.Env(), tokens.ElementLength() * vocabulary_);
    forget();
    for (size_t index = 0; index < tokens.ElementLength(); ++index)
      std::copy_n(decode(&tokens[index], 1), vocabulary_, out.Data() + index * vocabulary_);
    return out;
  }

 private:
  void forget() { llama<void>("llama_memory_clear", llama("llama_get_memory", context_), false); }

  const float* decode(int32_t* tokens, size_t count) {
    const auto batch = llama<Struct>("llama_batch_get_one", tokens, static_cast<int32_t>(count));
    if (llama<int32_t>("llama_decode", context_, batch) != 0) throw std::runtime_error("llama.cpp failed");
    return llama<const float*>("llama_get_logits_ith", context_, -1);
  }

  void* context_ = nullptr;
  size_t vocabulary_ = 0;
};

}  // namespace

void defineLlama(Napi::Env env, Napi::Object exports) {
  exports.Set("quantizeModel", Napi::Function::New(env, quantizeModel));
  exports.Set("Llama", Llama::DefineClass(env, "Llama",
                                          {Llama::InstanceMethod("generate", &Llama::generate),
                                           Llama::InstanceMethod("logits", &Llama::logits)}));
}
