/* The C interface of dq-kernels. docs/reference/c-interface.md is its manual.
 *
 * A function that can fail returns a status, and never throws or aborts. Handles never change once they are made, so
 * any number of threads may use one at once. Text is UTF-8. No pointer that you pass is kept after the call, except
 * `parallel_for`, its `user`, and the memory of work that is queued on a GPU. */
#ifndef DQ_H
#define DQ_H

#include <stddef.h>
#include <stdint.h>

#if defined(_WIN32) && defined(DQ_BUILDING)
#define DQ_API __declspec(dllexport)
#elif defined(_WIN32)
#define DQ_API __declspec(dllimport)
#else
#define DQ_API __attribute__((visibility("default")))
#endif

#ifdef __cplusplus
extern "C" {
#endif

/* It rises when functions or options are added. A program runs on any library whose number is at least its header's. */
#define DQ_INTERFACE_VERSION 2

DQ_API uint32_t dq_interface_version(void);
/* The release, such as "0.1.0". */
DQ_API const char* dq_version(void);

/* Statuses ----------------------------------------------------------------------------------------------------------
 */

typedef int32_t dq_status;

/* The names and meanings are those of the Node library's error codes. */
enum {
  DQ_OK = 0,
  DQ_INTERNAL = 1,
  DQ_INVALID_ARGUMENT = 2,
  DQ_INVALID_ENVIRONMENT = 3,
  DQ_INVALID_LAYER = 4,
  DQ_SHAPE_MISMATCH = 5,
  DQ_UNSUPPORTED = 6,
  DQ_LIMIT_EXCEEDED = 7,
  DQ_OUT_OF_MEMORY = 8,
  DQ_NOT_FOUND = 9,
  DQ_IO = 10,
  DQ_WRONG_FORMAT = 11,
  DQ_TRUNCATED_FILE = 12,
  DQ_CORRUPT_FILE = 13,
  DQ_NEWER_FORMAT = 14,
  DQ_DEVICE_MISMATCH = 15,
  DQ_DEVICE_UNAVAILABLE = 16,
  DQ_DEVICE_FAILED = 17,
  DQ_DRIVER_TOO_OLD = 18,
  DQ_UNSUPPORTED_GPU = 19,
  DQ_KERNELS_MISSING = 20
};

/* Such as "DQ_OK". Never null. */
DQ_API const char* dq_status_name(dq_status status);
/* Why this thread's last failed call failed: one line that is safe to print. It lasts until the next one fails. */
DQ_API const char* dq_last_error(void);

/* Tensors -----------------------------------------------------------------------------------------------------------
 */

/* DLPack's numbers. */
enum { DQ_DEVICE_CPU = 1, DQ_DEVICE_CUDA = 2, DQ_DEVICE_CUDA_HOST = 3, DQ_DEVICE_CUDA_MANAGED = 13 };
enum {
  DQ_TYPE_INT = 0,
  DQ_TYPE_UINT = 1,
  DQ_TYPE_FLOAT = 2,
  DQ_TYPE_BFLOAT = 4,
  DQ_TYPE_FLOAT8_E4M3FN = 10,
  DQ_TYPE_FLOAT8_E8M0FNU = 14
};

/* Include dlpack.h first and this is its DLTensor. Otherwise it is a struct with the same layout and names. */
#ifdef DLPACK_DLPACK_H_
typedef DLTensor dq_tensor;
#else
typedef struct dq_tensor {
  void* data;
  struct {
    int32_t device_type;
    int32_t device_id;
  } device;
  int32_t ndim;
  struct {
    uint8_t code;
    uint8_t bits;
    uint16_t lanes;
  } dtype;
  int64_t* shape;
  int64_t* strides; /* in elements; null, or those of a dense row-major array */
  uint64_t byte_offset;
} dq_tensor;
#endif

/* Contexts: a device, and threads -----------------------------------------------------------------------------------
 */

typedef struct dq_context dq_context;

/* Calls task(closure, 0) to task(closure, count - 1), in any order on any threads, and returns once all have. No task
 * waits for another, and none calls this again. */
typedef void (*dq_parallel_for)(void* user, size_t count, void (*task)(void* closure, size_t index), void* closure);

/* In every options struct, `size` is its sizeof and zero is each other field's default. */
typedef struct dq_context_options {
  size_t size;
  int32_t device_type; /* DQ_DEVICE_CPU, the default, or DQ_DEVICE_CUDA */
  int32_t device_id;
  size_t threads;               /* for each call, the caller's included; by default one pool serves all contexts */
  dq_parallel_for parallel_for; /* your threads in place of ours; `threads` then says how many they are */
  void* user;                   /* must outlive the context and its layers */
  const char* isa;              /* "portable", "avx2", "avxvnni", "avx512" or "neon"; default: DQ_ISA, or the fastest */
  const char* cuda_kernels;     /* default: DQ_CUDA_KERNELS, or dq-kernels.fatbin beside the library */
} dq_context_options;

/* Wherever a context or options are taken, null means the defaults. A call that fails sets its result to null. */
DQ_API dq_status dq_context_create(const dq_context_options* options, dq_context** context);
/* Its layers stay usable. Like the other functions that free, it takes null too. */
DQ_API void dq_context_free(dq_context* context);

/* Checkpoints -------------------------------------------------------------------------------------------------------
 */

typedef struct dq_checkpoint dq_checkpoint;

/* Reads the header of a file from `dq-kernels quantize` or saveLayers, and keeps the file open. */
DQ_API dq_status dq_checkpoint_open(const char* path, dq_checkpoint** checkpoint);
/* Layers that were loaded from it stay usable. */
DQ_API void dq_checkpoint_close(dq_checkpoint* checkpoint);
DQ_API size_t dq_checkpoint_layer_count(const dq_checkpoint* checkpoint);
/* Null past the last layer. It lasts as long as the checkpoint. */
DQ_API const char* dq_checkpoint_layer_name(const dq_checkpoint* checkpoint, size_t index);

/* Layers ------------------------------------------------------------------------------------------------------------
 */

typedef struct dq_layer dq_layer;

/* Reads a layer, checks every byte of it, and packs it for the context's device. */
DQ_API dq_status dq_layer_load(const dq_context* context, const dq_checkpoint* checkpoint, const char* name,
                               dq_layer** layer);
/* The same from a JSON object of attributes and `count` tensors on the CPU, as docs/reference/file-format.md defines
 * them. */
DQ_API dq_status dq_layer_create(const dq_context* context, const char* attributes, const char* const* roles,
                                 const dq_tensor* tensors, size_t count, dq_layer** layer);
/* No call on it may be running. On a GPU it first waits for the work that is queued there, on all streams. */
DQ_API void dq_layer_free(dq_layer* layer);
DQ_API size_t dq_layer_in_features(const dq_layer* layer);
DQ_API size_t dq_layer_out_features(const dq_layer* layer);

enum { DQ_NORM_NONE = 0, DQ_NORM_LAYER = 1, DQ_NORM_RMS = 2 };
enum { DQ_ACTIVATION_NONE = 0, DQ_ACTIVATION_GELU = 1, DQ_ACTIVATION_GELU_TANH = 2, DQ_ACTIVATION_SILU = 3 };

/* out = residual + gate * activation(layer((norm(x) * norm_weight + norm_bias) * (1 + scale) + shift))
 * `scale`, `shift` and `gate` have one row, or one for each leading index: [batch, 1, features]. */
typedef struct dq_forward_options {
  size_t size;
  void* stream; /* a cudaStream_t or CUstream of the device's primary context; null is CUDA's default stream */
  int32_t norm;
  int32_t activation;
  double epsilon; /* of the norm, up to 1; default 1e-5 */
  const dq_tensor* norm_weight;
  const dq_tensor* norm_bias;
  const dq_tensor* scale;
  const dq_tensor* shift;
  const dq_tensor* gate;
  const dq_tensor* residual;
} dq_forward_options;

/* From x, [..., in_features], to out, [..., out_features], which may be x or the residual. Each tensor is f32, f16 or
 * bf16 on the layer's device, and none is copied. On a GPU it queues the work on the stream and does not wait. */
DQ_API dq_status dq_layer_forward(const dq_layer* layer, const dq_tensor* x, const dq_tensor* out,
                                  const dq_forward_options* options);
/* Writes the weight that a layer on the CPU stands for: f32, [out_features, in_features]. */
DQ_API dq_status dq_layer_dequantize(const dq_layer* layer, const dq_tensor* weight);

/* Layers in your memory, since version 2 ----------------------------------------------------------------------------
 */

/* A layer without its packed weights. Those are plain bytes that you own, and may copy, move and page out between
 * calls. They are good only for this layout. Nothing below allocates on a GPU or waits for one. */
typedef struct dq_layout dq_layout;

/* Returns this many bytes on the host, at a multiple of 64, or null. */
typedef void* (*dq_allocate)(void* user, size_t bytes);

/* Like dq_layer_create, but it packs into memory from one call of `allocate`. For a GPU, copy that there afterwards,
 * to a multiple of 256. */
DQ_API dq_status dq_layout_create(const dq_context* context, const char* attributes, const char* const* roles,
                                  const dq_tensor* tensors, size_t count, dq_allocate allocate, void* user,
                                  dq_layout** layout);
/* No call on it may be running. Work that is queued on a GPU does not need it. */
DQ_API void dq_layout_free(dq_layout* layout);
/* Writes the tensor `codes` that the layout was made from. `weights` is on the host, whatever the device. */
DQ_API dq_status dq_layout_export_codes(const dq_layout* layout, const void* weights, const dq_tensor* codes);
/* Nonzero if one coding of the input serves both. */
DQ_API int32_t dq_layout_shares_input(const dq_layout* layout, const dq_layout* other);

/* Where a call on a GPU runs. On the CPU, pass null. */
typedef struct dq_launch {
  size_t size;
  void* stream;
  void* workspace; /* on the GPU, at a multiple of 256; the call's until the stream has passed it */
  size_t workspace_bytes;
  size_t* workspace_needed; /* if not null, the call only writes here how much workspace it takes */
} dq_launch;

/* A LoRA: scale * up * (down * x) joins the layer's own low-rank branch for this call. */
typedef struct dq_adapter {
  const dq_tensor* down; /* [rank, in_features] */
  const dq_tensor* up;   /* [out_features, rank] */
  double scale;
} dq_adapter;

/* One layer of a call: out = residual + gate * activation(layer(x)). */
typedef struct dq_product {
  const dq_layout* layout;
  const void* weights;
  const dq_tensor* out;
  const dq_tensor* gate;
  const dq_tensor* residual;
  const dq_adapter* adapters;
  size_t adapter_count;
  int32_t activation;
} dq_product;

/* A convolution's patches. Each pair is for y and x. */
typedef struct dq_window {
  uint32_t taps[2];
  uint32_t stride[2];
  uint32_t dilation[2];
  uint32_t padding_before[2];
  uint32_t padding_after[2];
} dq_window;

/* Runs `count` layers that share their input on one coding of x. Of `prologue`, only the norm and the modulation
 * may be set. With a `window` there is no prologue, and x and the outputs are [images, height, width, channels]. */
DQ_API dq_status dq_run_layers(const dq_tensor* x, const dq_forward_options* prologue, const dq_window* window,
                               const dq_product* products, size_t count, const dq_launch* launch);

enum { DQ_F32 = 0, DQ_F16 = 1, DQ_BF16 = 2 };

/* The plainest call, for hosts to which structs cost time: `tokens` dense rows of one dtype, on the layout's device. */
DQ_API dq_status dq_run_linear(const dq_layout* layout, const void* weights, int32_t dtype, size_t tokens,
                               const void* x, void* out, const dq_launch* launch);

/* Writes the weight's rows `ids`, of any shape in u32, to `out`, [..., in_features] in f32. An id past the last row
 * is an error on the CPU. A GPU cannot report one without waiting, and reads the last row. */
DQ_API dq_status dq_run_embedding(const dq_layout* layout, const void* weights, const dq_tensor* ids,
                                  const dq_tensor* out, const dq_launch* launch);

typedef struct dq_attention_options {
  size_t size;
  double scale;          /* default: 1 / sqrt(head width) */
  const dq_tensor* mask; /* added to the scores: [batch, heads, queries, keys], where the first three may be 1 */
  int32_t causal;        /* the queries stand at the last positions of the keys */
  int32_t bits;          /* 8 runs both products on integers; default 32 */
  /* RMS norms over each head, [head width], and then rotary angles, [tokens, 2, pairs] as cosines and sines. */
  const dq_tensor* query_norm;
  const dq_tensor* key_norm;
  double epsilon; /* default 1e-5 */
  const dq_tensor* angles;
  int32_t interleaved; /* a pair is two neighbours, and not one channel from each half */
} dq_attention_options;

/* out = softmax(scale * queries keys^T + mask) values. All are [batch, tokens, heads, head width]. Keys and values
 * may have fewer heads, each of which serves an equal run of the queries'. The CPU takes f32. A GPU also takes f16 and
 * bf16, and multiplies in f16 if `out` has 16 bits. */
DQ_API dq_status dq_run_attention(const dq_context* context, const dq_tensor* queries, const dq_tensor* keys,
                                  const dq_tensor* values, const dq_tensor* out, const dq_attention_options* options,
                                  const dq_launch* launch);

#ifdef __cplusplus
}
#endif

#endif
