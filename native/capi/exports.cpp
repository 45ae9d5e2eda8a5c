// The functions of dq.h. Exceptions end here.
#include <new>

#include "capi/attention.h"
#include "capi/checkpoint.h"
#include "capi/layout.h"
#include "capi/text.h"

using namespace dq;
using namespace dq::capi;

struct dq_context : Runtime {
  using Runtime::Runtime;
};
struct dq_checkpoint : Checkpoint {
  using Checkpoint::Checkpoint;
};
struct dq_layer : capi::Layer {
  using Layer::Layer;
};

namespace {

// In the order of their numbers.
constexpr std::string_view kStatusNames[] = {"DQ_OK",
                                             "DQ_INTERNAL",
                                             "DQ_INVALID_ARGUMENT",
                                             "DQ_INVALID_ENVIRONMENT",
                                             "DQ_INVALID_LAYER",
                                             "DQ_SHAPE_MISMATCH",
                                             "DQ_UNSUPPORTED",
                                             "DQ_LIMIT_EXCEEDED",
                                             "DQ_OUT_OF_MEMORY",
                                             "DQ_NOT_FOUND",
                                             "DQ_IO",
                                             "DQ_WRONG_FORMAT",
                                             "DQ_TRUNCATED_FILE",
                                             "DQ_CORRUPT_FILE",
                                             "DQ_NEWER_FORMAT",
                                             "DQ_DEVICE_MISMATCH",
                                             "DQ_DEVICE_UNAVAILABLE",
                                             "DQ_DEVICE_FAILED",
                                             "DQ_DRIVER_TOO_OLD",
                                             "DQ_UNSUPPORTED_GPU",
                                             "DQ_KERNELS_MISSING"};
constexpr dq_status kStatusCount = std::size(kStatusNames);
static_assert(kStatusCount == DQ_KERNELS_MISSING + 1);

// Of fixed size, so that reporting a failure cannot fail.
thread_local char lastError[1024];

dq_status report(std::string_view name, const char* message) noexcept {
  copyPrintable(message, lastError);
  const auto status = std::find(std::begin(kStatusNames), std::end(kStatusNames), name) - kStatusNames;
  return status < kStatusCount ? static_cast<dq_status>(status) : DQ_INTERNAL;
}

template <class Body>
dq_status guarded(const Body& body) noexcept {
  try {
    body();
    return DQ_OK;
  } catch (...) {
    return withCurrentError(report);
  }
}

template <class Handle, class Make>
dq_status made(Handle** result, const Make& make) noexcept {
  return guarded([&] {
    required(result, "the result's address") = nullptr;
    *result = make();
  });
}

Runtime runtimeOf(const dq_context* context) { return context != nullptr ? Runtime(*context) : Runtime({}); }

Description descriptionFrom(const char* attributes, const char* const* roles, const dq_tensor* tensors, size_t count) {
  Description description;
  description.attributes =
      attributesFrom(parseJson(&required(attributes, "attributes"), "attributes", code::kInvalidArgument));
  for (size_t index = 0; index < count; ++index) {
    const std::string role = &required((&required(roles, "roles"))[index], "a role");
    const TensorView view = viewOf(&required(tensors, "tensors") + index, "tensor " + role, {});
    if (!description.tensors.emplace(role, view).second) fail(code::kInvalidLayer, "tensor ", role, " is given twice");
  }
  return description;
}

}  // namespace

uint32_t dq_interface_version() { return DQ_INTERFACE_VERSION; }

const char* dq_version() { return DQ_RELEASE; }

const char* dq_status_name(dq_status status) {
  return status >= 0 && status < kStatusCount ? kStatusNames[status].data() : "DQ_UNKNOWN_STATUS";
}

const char* dq_last_error() { return lastError; }

dq_status dq_context_create(const dq_context_options* options, dq_context** context) {
  return made(context, [&] { return new dq_context(optionsFrom(options)); });
}

void dq_context_free(dq_context* context) { delete context; }

dq_status dq_checkpoint_open(const char* path, dq_checkpoint** checkpoint) {
  return made(checkpoint, [&] { return new dq_checkpoint(&required(path, "path")); });
}

void dq_checkpoint_close(dq_checkpoint* checkpoint) { delete checkpoint; }

size_t dq_checkpoint_layer_count(const dq_checkpoint* checkpoint) {
  return checkpoint == nullptr ? 0 : checkpoint->layerNames().size();
}

const char* dq_checkpoint_layer_name(const dq_checkpoint* checkpoint, size_t index) {
  return index < dq_checkpoint_layer_count(checkpoint) ? checkpoint->layerNames()[index].c_str() : nullptr;
}

dq_status dq_layer_load(const dq_context* context, const dq_checkpoint* checkpoint, const char* name,
                        dq_layer** layer) {
  return made(layer, [&] {
    const Runtime runtime = runtimeOf(context);
    dq_layer* loaded = nullptr;
    required(checkpoint, "checkpoint").withDescription(&required(name, "name"), [&](const Description& description) {
      loaded = new dq_layer(runtime, description);
    });
    return loaded;
  });
}

dq_status dq_layer_create(const dq_context* context, const char* attributes, const char* const* roles,
                          const dq_tensor* tensors, size_t count, dq_layer** layer) {
  return made(layer,
              [&] { return new dq_layer(runtimeOf(context), descriptionFrom(attributes, roles, tensors, count)); });
}

void dq_layer_free(dq_layer* layer) { delete layer; }

size_t dq_layer_in_features(const dq_layer* layer) { return layer == nullptr ? 0 : layer->inFeatures(); }

size_t dq_layer_out_features(const dq_layer* layer) { return layer == nullptr ? 0 : layer->outFeatures(); }

dq_status dq_layer_forward(const dq_layer* layer, const dq_tensor* x, const dq_tensor* out,
                           const dq_forward_options* options) {
  return guarded([&] { required(layer, "layer").forward(x, out, optionsFrom(options)); });
}

dq_status dq_layer_dequantize(const dq_layer* layer, const dq_tensor* weight) {
  return guarded([&] { required(layer, "layer").dequantize(weight); });
}

dq_status dq_layout_create(const dq_context* context, const char* attributes, const char* const* roles,
                           const dq_tensor* tensors, size_t count, dq_allocate allocate, void* user,
                           dq_layout** layout) {
  return made(layout, [&] {
    return new dq_layout(runtimeOf(context), descriptionFrom(attributes, roles, tensors, count), allocate, user);
  });
}

void dq_layout_free(dq_layout* layout) { delete layout; }

dq_status dq_layout_export_codes(const dq_layout* layout, const void* weights, const dq_tensor* codes) {
  return guarded([&] { required(layout, "layout").exportCodes(weights, codes); });
}

int32_t dq_layout_shares_input(const dq_layout* layout, const dq_layout* other) {
  return layout != nullptr && other != nullptr && layout->sharesTokensWith(*other);
}

dq_status dq_run_layers(const dq_tensor* x, const dq_forward_options* prologue, const dq_window* window,
                        const dq_product* products, size_t count, const dq_launch* launch) {
  return guarded([&] {
    if (prologue != nullptr && window != nullptr) fail(code::kInvalidArgument, "a convolution takes no prologue");
    Layout::runLayers(x, optionsFrom(prologue), window, {&required(products, "products"), count}, launch);
  });
}

dq_status dq_run_linear(const dq_layout* layout, const void* weights, int32_t dtype, size_t tokens, const void* x,
                        void* out, const dq_launch* launch) {
  return guarded([&] { required(layout, "layout").runLinear(weights, dtype, tokens, x, out, launch); });
}

dq_status dq_run_embedding(const dq_layout* layout, const void* weights, const dq_tensor* ids, const dq_tensor* out,
                           const dq_launch* launch) {
  return guarded([&] { required(layout, "layout").runEmbedding(weights, ids, out, launch); });
}

dq_status dq_run_attention(const dq_context* context, const dq_tensor* queries, const dq_tensor* keys,
                           const dq_tensor* values, const dq_tensor* out, const dq_attention_options* options,
                           const dq_launch* launch) {
  return guarded([&] { runAttention(runtimeOf(context), queries, keys, values, out, optionsFrom(options), launch); });
}
