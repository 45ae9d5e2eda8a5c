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

struct Batch {
  int32_t count;
  int32_t* tokens;
  float* embeddings;
  int32_t* positions;
  int32_t* sequenceCounts;
  int32_t** sequences;
  int8_t* wantsLogits;
};

// Its default for the most tokens in one call.
constexpr int32_t kBatchTokens = 2048;

void* library = nullptr;

template <class Result = void*, class... Arguments>
Result llama(const char* name, Arguments... arguments) {
  return callIn<Result>(library, name, arguments...);
}

// (libllama, the CPU back end)
void startLlama(const Napi::CallbackInfo& call) {
  if (library != nullptr) return;
  library = openLibrary(call[0].ToString());
  llama<void>("llama_log_set", +[](int, const char*, void*) {}, nullptr);
  llama("ggml_backend_load", call[1].ToString().Utf8Value().c_str());
  llama<void>("llama_backend_init");
}

// (a GGUF in float, the one to write, its type)
void quantizeModel(const Napi::CallbackInfo& call) {
  auto params = llama<Struct>("llama_model_quantize_default_params");
  params.words[1] = call[2].ToNumber();
  if (llama<uint32_t>("llama_model_quantize", call[0].ToString().Utf8Value().c_str(),
                      call[1].ToString().Utf8Value().c_str(), &params) != 0)
    throw std::runtime_error("llama.cpp could not quantize the model");
}

class Llama : public Napi::ObjectWrap<Llama> {
 public:
  // (GGUF)
  explicit Llama(const Napi::CallbackInfo& call) : ObjectWrap(call) {
    model_ = llama("llama_model_load_from_file", call[0].ToString().Utf8Value().c_str(),
                   llama<Struct>("llama_model_default_params"));
    if (model_ == nullptr) throw std::runtime_error("llama.cpp could not load the model");
    vocabulary_ = llama<int32_t>("llama_vocab_n_tokens", llama("llama_model_get_vocab", model_));
  }

  // (context length, sequences, threads, flash attention)
  void open(const Napi::CallbackInfo& call) {
    if (context_ != nullptr) llama<void>("llama_free", context_);
    auto params = llama<Struct>("llama_context_default_params");
    // The kinds of rope scaling, pooling, attention and flash attention, which are all "auto" by default.
    int32_t* kinds = std::search_n(params.words, params.words + 32, 4, -1);
    if (kinds == params.words + 32 || params.words[1] != kBatchTokens || params.words[3] != 1)
      throw std::runtime_error("llama.cpp's context has another layout");
    params.words[0] = call[0].ToNumber();
    params.words[3] = call[1].ToNumber();
    kinds[3] = call[3].ToBoolean();
    context_ = llama("llama_init_from_model", model_, params);
    if (context_ == nullptr) throw std::runtime_error("llama.cpp could not make a context");
    const int32_t threads = call[2].ToNumber();
    llama<void>("llama_set_n_threads", context_, threads, threads);
    llama<void>("llama_attach_threadpool", context_, threadPool, nullptr);
  }

  // (prompts, users, count): so many tokens for each user, each the likeliest, with all users in one batch.
  void generate(const Napi::CallbackInfo& call) {
    auto prompts = call[0].As<Napi::Int32Array>();
    const int32_t users = call[1].ToNumber();
    const auto length = static_cast<int32_t>(prompts.ElementLength()) / users;
    forget();
    std::vector<int32_t> next(users);
    for (int32_t done = 0, count = call[2].ToNumber(); done < count; ++done) {
      for (int32_t first = 0; done == 0 && first < length; first += kBatchTokens / users)
        decode(prompts.Data() + first, length, users, first, std::min(kBatchTokens / users, length - first));
      if (done > 0) decode(next.data(), 1, users, length + done - 1, 1);
      for (int32_t user = 0; user < users; ++user) {
        const float* logits = logitsAt(user - users);
        next[user] = static_cast<int32_t>(std::max_element(logits, logits + vocabulary_) - logits);
      }
    }
  }

  // (tokens): the logits after each.
  Napi::Value logits(const Napi::CallbackInfo& call) {
    auto tokens = call[0].As<Napi::Int32Array>();
    auto out = Napi::Float32Array::New(call.Env(), tokens.ElementLength() * vocabulary_);
    forget();
    for (size_t index = 0; index < tokens.ElementLength(); ++index) {
      decode(&tokens[index], 1, 1, static_cast<int32_t>(index), 1);
      std::copy_n(logitsAt(-1), vocabulary_, out.Data() + index * vocabulary_);
    }
    return out;
  }

 private:
  void forget() { llama<void>("llama_memory_clear", llama("llama_get_memory", context_), false); }

  // A negative index counts from the last row of logits.
  const float* logitsAt(int32_t index) { return llama<const float*>("llama_get_logits_ith", context_, index); }

  // Reads `count` tokens of each user, whose tokens lie `stride` apart, from the position `past` on.
  void decode(const int32_t* all, int32_t stride, int32_t users, int32_t past, int32_t count) {
    const int32_t total = users * count;
    std::vector<int32_t> tokens(total), positions(total), ones(total, 1), owners(total);
    std::vector<int32_t*> sequences(total);
    std::vector<int8_t> wantsLogits(total);
    for (int32_t index = 0; index < total; ++index) {
      owners[index] = index / count;
      tokens[index] = all[owners[index] * stride + index % count];
      positions[index] = past + index % count;
      sequences[index] = &owners[index];
      wantsLogits[index] = index % count == count - 1;
    }
    const Batch batch{total,       tokens.data(),    nullptr,           positions.data(),
                      ones.data(), sequences.data(), wantsLogits.data()};
    if (llama<int32_t>("llama_decode", context_, batch) != 0) throw std::runtime_error("llama.cpp failed");
  }

  void* model_ = nullptr;
  void* context_ = nullptr;
  size_t vocabulary_ = 0;
};

}  // namespace

void defineLlama(Napi::Env env, Napi::Object exports) {
  exports.Set("startLlama", Napi::Function::New(env, startLlama));
  exports.Set("quantizeModel", Napi::Function::New(env, quantizeModel));
  exports.Set("Llama", Llama::DefineClass(env, "Llama",
                                          {Llama::InstanceMethod("open", &Llama::open),
                                           Llama::InstanceMethod("generate", &Llama::generate),
                                           Llama::InstanceMethod("logits", &Llama::logits)}));
}
