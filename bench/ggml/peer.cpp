// Runs ggml's matrix product from its shared libraries.
#include <cstdint>
#include <cstring>
#include <vector>

#include "library.h"

namespace {

// The chosen CPU back end. Looking a name up in it searches libggml-base too.
void* backendLibrary = nullptr;
void* backend = nullptr;

template <class Result = void*, class... Arguments>
Result ggml(const char* name, Arguments... arguments) {
  return callIn<Result>(backendLibrary, name, arguments...);
}

constexpr int kF32 = 0;
constexpr int kLastType = 39;

int typeNamed(const std::string& name) {
  for (int type = 0; type <= kLastType; ++type) {
    const char* known = ggml<const char*>("ggml_type_name", type);
    if (known != nullptr && name == known) return type;
  }
  throw std::runtime_error("ggml has no type " + name);
}

void* newContext() {
  struct InitParams {
    size_t memorySize;
    void* memory;
    bool metadataOnly;
  };
  return ggml("ggml_init", InitParams{size_t{4} << 20, nullptr, true});
}

void* repackBufferType() {
  using ListExtras = void** (*)(void* device);
  const auto list = ggml<ListExtras>("ggml_backend_reg_get_proc_address", ggml("ggml_backend_cpu_reg"),
                                     "ggml_backend_dev_get_extra_bufts");
  for (void** type = list(ggml("ggml_backend_get_device", backend)); *type != nullptr; ++type) {
    if (std::strcmp(ggml<const char*>("ggml_backend_buft_name", *type), "CPU_REPACK") == 0) return *type;
  }
  throw std::runtime_error("ggml has no CPU_REPACK buffer type");
}

int64_t integer(Napi::Value value) { return value.As<Napi::Number>().Int64Value(); }

// One graph that multiplies the same tokens by each copy of a weight.
class Product : public Napi::ObjectWrap<Product> {
 public:
  // (type, quantized weight, tokens as f32, inFeatures, outFeatures, copies, repack)
  explicit Product(const Napi::CallbackInfo& call) : ObjectWrap(call) {
    const int type = typeNamed(call[0].ToString());
    const auto weight = call[1].As<Napi::Uint8Array>();
    const auto x = call[2].As<Napi::Float32Array>();
    const int64_t inFeatures = integer(call[3]);
    void* input =
        ggml("ggml_new_tensor_2d", context_, kF32, inFeatures, static_cast<int64_t>(x.ElementLength()) / inFeatures);
    graph_ = ggml("ggml_new_graph", context_);
    std::vector<void*> weights(static_cast<size_t>(integer(call[5])));
    for (void*& copy : weights) {
      copy = ggml("ggml_new_tensor_2d", weightContext_, type, inFeatures, integer(call[4]));
      output_ = ggml("ggml_mul_mat", context_, copy, input);
      ggml<void>("ggml_build_forward_expand", graph_, output_);
    }
    void* plain = ggml("ggml_backend_cpu_buffer_type");
    weightBuffer_ = ggml("ggml_backend_alloc_ctx_tensors_from_buft", weightContext_,
                         call[6].ToBoolean() ? repackBufferType() : plain);
    buffer_ = ggml("ggml_backend_alloc_ctx_tensors_from_buft", context_, plain);
    const bool supported = ggml<bool>("ggml_backend_supports_op", backend, output_);
    call.This().As<Napi::Object>().Set("supported", supported);
    if (!supported) return;
    for (void* copy : weights)
      ggml<void>("ggml_backend_tensor_set", copy, weight.Data(), size_t{0}, weight.ByteLength());
    ggml<void>("ggml_backend_tensor_set", input, x.Data(), size_t{0}, x.ByteLength());
  }

  void run(const Napi::CallbackInfo&) {
    if (ggml<int>("ggml_backend_graph_compute", backend, graph_) != 0) throw std::runtime_error("ggml failed");
  }

  void read(const Napi::CallbackInfo& call) {
    auto out = call[0].As<Napi::Float32Array>();
    ggml<void>("ggml_backend_tensor_get", output_, out.Data(), size_t{0}, out.ByteLength());
  }

  void dispose(const Napi::CallbackInfo&) {
    for (void* buffer : {buffer_, weightBuffer_}) ggml<void>("ggml_backend_buffer_free", buffer);
    for (void* context : {context_, weightContext_}) ggml<void>("ggml_free", context);
  }

 private:
  void* weightContext_ = newContext();
  void* context_ = newContext();
  void* weightBuffer_ = nullptr;
  void* buffer_ = nullptr;
  void* graph_ = nullptr;
  void* output_ = nullptr;
};

// (path): ggml's own rating of a back end for this CPU; 0 if it cannot run.
Napi::Value score(const Napi::CallbackInfo& call) {
  return Napi::Number::New(call.Env(), callIn<int>(openLibrary(call[0].ToString()), "ggml_backend_score"));
}

// (path, threads)
void start(const Napi::CallbackInfo& call) {
  backendLibrary = openLibrary(call[0].ToString());
  const auto threads = static_cast<int>(integer(call[1]));
  ggml<void>("ggml_log_set", +[](int, const char*, void*) {}, nullptr);
  backend = ggml("ggml_backend_cpu_init");
  // Without a pool of its own, ggml starts threads for every graph.
  alignas(16) char poolParams[4096] = {};
  ggml<void>("ggml_threadpool_params_init", poolParams, threads);
  threadPool = ggml("ggml_threadpool_new", poolParams);
  ggml<void>("ggml_backend_cpu_set_threadpool", backend, threadPool);
  ggml<void>("ggml_backend_cpu_set_n_threads", backend, threads);
}

// Stops the pool's polling until the next run.
void rest(const Napi::CallbackInfo&) { ggml<void>("ggml_threadpool_pause", threadPool); }

// (type, weight as f32, inFeatures)
Napi::Value quantize(const Napi::CallbackInfo& call) {
  const int type = typeNamed(call[0].ToString());
  const auto weight = call[1].As<Napi::Float32Array>();
  const int64_t inFeatures = integer(call[2]);
  const int64_t rows = static_cast<int64_t>(weight.ElementLength()) / inFeatures;
  auto out =
      Napi::Uint8Array::New(call.Env(), ggml<size_t>("ggml_row_size", type, inFeatures) * static_cast<size_t>(rows));
  // The lattice types insist on a weight for each channel.
  const std::vector<float> alike(static_cast<size_t>(inFeatures), 1);
  const float* importance = ggml<bool>("ggml_quantize_requires_imatrix", type) ? alike.data() : nullptr;
  ggml<size_t>("ggml_quantize_chunk", type, weight.Data(), out.Data(), int64_t{0}, rows, inFeatures, importance);
  return out;
}

Napi::Object initialize(Napi::Env env, Napi::Object exports) {
  exports.Set("score", Napi::Function::New(env, score));
  exports.Set("start", Napi::Function::New(env, start));
  exports.Set("rest", Napi::Function::New(env, rest));
  exports.Set("quantize", Napi::Function::New(env, quantize));
  exports.Set("Product", Product::DefineClass(env, "Product",
                                              {Product::InstanceMethod("run", &Product::run),
                                               Product::InstanceMethod("read", &Product::read),
                                               Product::InstanceMethod("dispose", &Product::dispose)}));
  defineLlama(env, exports);
  return exports;
}

}  // namespace

NODE_API_MODULE(ggml_peer, initialize)
