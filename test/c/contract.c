/* contract CHECKPOINT: a layer built by hand gives the products worked out here, and every misuse gives a status. */
#define WITHOUT_DLPACK
#include <math.h>
#include <pthread.h>

#include "support.h"

#define REFUSED(call, status, words) EXPECT((call) == (status) && strstr(dq_last_error(), words) != NULL)

enum { IN = 4, OUT = 2 };

static const char* const ATTRIBUTES =
    "{\"method\": \"by h\\u00e4nd \\ud83d\\ude00\", \"inFeatures\": 4, \"outFeatures\": 2, \"width\": 0.4e1, "
    "\"rotation\": \"none\","
    "\"weightBits\": 4, \"groupSize\": 0, \"activationFormat\": \"float\", \"activationBits\": 16}";
static const char* ROLES[] = {"codes", "scales", "bias"};
/* A code stands for itself less 8, and the low nibble comes first. */
static const float WEIGHT[OUT][IN] = {{0.5f, 1, -4, 3.5f}, {0, -2, 4, -14}};

static int64_t x_shape[] = {2, IN}, y_shape[] = {2, OUT};
static float x_data[2 * IN] = {1, 2, 3, 4, -1, 0, 0, 1};

static dq_layer* build(void) {
  uint8_t codes[] = {0xa9, 0xf0, 0x78, 0x1a};
  float scales[] = {0.5f, 2}, bias[] = {100, 200};
  int64_t code_shape[] = {OUT, 2}, scale_shape[] = {OUT, 1};
  dq_tensor tensors[] = {tensor_of(codes, DQ_TYPE_UINT, 8, 2, code_shape), floats_of(scales, 2, scale_shape),
                         floats_of(bias, 1, scale_shape)};
  dq_layer* layer = (dq_layer*)codes;
  REFUSED(dq_layer_create(NULL, NULL, ROLES, tensors, 3, &layer), DQ_INVALID_ARGUMENT, "attributes is null");
  EXPECT(layer == NULL);
  REFUSED(dq_layer_create(NULL, ATTRIBUTES, NULL, tensors, 3, &layer), DQ_INVALID_ARGUMENT, "roles is null");
  REFUSED(dq_layer_create(NULL, ATTRIBUTES, ROLES, NULL, 3, &layer), DQ_INVALID_ARGUMENT, "tensors is null");
  REFUSED(dq_layer_create(NULL, ATTRIBUTES, ROLES, tensors, 3, NULL), DQ_INVALID_ARGUMENT, "null");
  REFUSED(dq_layer_create(NULL, ATTRIBUTES, (const char*[]){NULL}, tensors, 1, &layer), DQ_INVALID_ARGUMENT, "role");
  REFUSED(dq_layer_create(NULL, ATTRIBUTES, (const char*[]){"a", "a"}, tensors, 2, &layer), DQ_INVALID_LAYER, "twice");
  REFUSED(dq_layer_create(NULL, ATTRIBUTES, ROLES, tensors, 1, &layer), DQ_INVALID_LAYER, "scales is missing");
  REFUSED(dq_layer_create(NULL, "{\"a\": 01}", ROLES, tensors, 3, &layer), DQ_INVALID_ARGUMENT, "not valid JSON");
  REFUSED(dq_layer_create(NULL, "[]", ROLES, tensors, 3, &layer), DQ_INVALID_LAYER, "object");
  REFUSED(dq_layer_create(NULL, "{\"\\u001b[2J\": []}", ROLES, tensors, 3, &layer), DQ_INVALID_LAYER, "\\u001b[2J");
  bias[1] = NAN;
  REFUSED(dq_layer_create(NULL, ATTRIBUTES, ROLES, tensors, 3, &layer), DQ_INVALID_LAYER, "NaN");
  bias[1] = 200;
  OK(dq_layer_create(NULL, ATTRIBUTES, ROLES, tensors, 3, &layer));
  for (int index = 0; index < 3; ++index) memset(tensors[index].data, 0xff, 4);
  return layer;
}

static void* compute(void* layer) {
  float y_data[2 * OUT], weight[OUT][IN];
  const dq_tensor x = floats_of(x_data, 2, x_shape), y = floats_of(y_data, 2, y_shape);
  const dq_tensor weight_tensor = floats_of(weight, 2, (int64_t[]){OUT, IN});
  EXPECT(*dq_last_error() == 0);
  for (int round = 0; round < 200; ++round) {
    OK(dq_layer_forward(layer, &x, &y, NULL));
    EXPECT(y_data[0] == 104.5f && y_data[1] == 152 && y_data[2] == 103 && y_data[3] == 186);
  }
  OK(dq_layer_dequantize(layer, &weight_tensor));
  EXPECT(memcmp(weight, WEIGHT, sizeof weight) == 0);
  return NULL;
}

static void accept_tensors(const dq_layer* layer) {
  uint16_t halves[OUT];
  dq_tensor x = floats_of(x_data, 2, (int64_t[]){1, IN});
  x.byte_offset = IN * sizeof(float);
  x.strides = (int64_t[]){77, 1};
  x.device.device_type = DQ_DEVICE_CUDA_HOST;
  const dq_tensor y = tensor_of(halves, DQ_TYPE_BFLOAT, 16, 2, (int64_t[]){1, OUT});
  OK(dq_layer_forward(layer, &x, &y, NULL));
  EXPECT(halves[0] == 0x42ce && halves[1] == 0x433a);
  const dq_tensor no_x = floats_of(NULL, 2, (int64_t[]){0, IN}), no_y = floats_of(NULL, 2, (int64_t[]){0, OUT});
  OK(dq_layer_forward(layer, &no_x, &no_y, NULL));
}

static void refuse_calls(const dq_layer* layer) {
  float y_data[2 * OUT + 1] = {7};
  const dq_tensor good = floats_of(x_data, 2, x_shape), y = floats_of(y_data, 2, y_shape);
  dq_tensor x;
  REFUSED(dq_layer_forward(NULL, &good, &y, NULL), DQ_INVALID_ARGUMENT, "layer is null");
  REFUSED(dq_layer_forward(layer, NULL, &y, NULL), DQ_INVALID_ARGUMENT, "x is null");
  REFUSED(dq_layer_forward(layer, &good, NULL, NULL), DQ_INVALID_ARGUMENT, "out is null");
  REFUSED(dq_layer_forward(layer, &good, &good, NULL), DQ_SHAPE_MISMATCH, "out must have shape [2, 2], got [2, 4]");
#define BAD_X(change, status, words) \
  x = good, (change);                \
  REFUSED(dq_layer_forward(layer, &x, &y, NULL), status, words)
  BAD_X(x.data = NULL, DQ_INVALID_ARGUMENT, "data of x is null");
  BAD_X(x.shape = NULL, DQ_INVALID_ARGUMENT, "shape of x is null");
  BAD_X(x.ndim = -1, DQ_INVALID_ARGUMENT, "dimensions");
  BAD_X(x.ndim = 17, DQ_INVALID_ARGUMENT, "dimensions");
  BAD_X(x.ndim = 0, DQ_SHAPE_MISMATCH, "[..., 4]");
  BAD_X(x.shape = y_shape, DQ_SHAPE_MISMATCH, "[..., 4]");
  BAD_X(x.shape = ((int64_t[]){-2, IN}), DQ_INVALID_ARGUMENT, "negative");
  BAD_X(x.shape = ((int64_t[]){INT64_C(1) << 62, IN}), DQ_LIMIT_EXCEEDED, "bytes");
  BAD_X(x.strides = ((int64_t[]){1, 2}), DQ_INVALID_ARGUMENT, "stride 2");
  BAD_X(x.strides = ((int64_t[]){0, 1}), DQ_INVALID_ARGUMENT, "stride 0");
  BAD_X(x.byte_offset = 2, DQ_INVALID_ARGUMENT, "aligned");
  BAD_X(x.dtype.bits = 64, DQ_INVALID_ARGUMENT, "64 bits");
  BAD_X(x.dtype.lanes = 4, DQ_INVALID_ARGUMENT, "4 lanes");
  BAD_X(x.dtype.code = DQ_TYPE_UINT, DQ_INVALID_ARGUMENT, "f32, f16 or bf16");
  BAD_X(x.device.device_type = DQ_DEVICE_CUDA, DQ_DEVICE_MISMATCH, "cuda:0");
  BAD_X(x.device.device_type = 0, DQ_DEVICE_MISMATCH, "device type 0");

  const dq_tensor shifted = floats_of(y_data + 1, 2, y_shape);
  struct {
    dq_forward_options known;
    uint64_t later;
  } options;
#define BAD_OPTION(change, status, words)                                             \
  memset(&options, 0, sizeof options), options.known.size = sizeof options, (change); \
  REFUSED(dq_layer_forward(layer, &good, &y, &options.known), status, words)
  BAD_OPTION(options.known.size = 0, DQ_INVALID_ARGUMENT, "size");
  BAD_OPTION(options.later = 1, DQ_UNSUPPORTED, "later release");
  BAD_OPTION(options.known.activation = 4, DQ_INVALID_ARGUMENT, "activation");
  BAD_OPTION(options.known.norm = -1, DQ_INVALID_ARGUMENT, "norm");
  BAD_OPTION(options.known.epsilon = NAN, DQ_INVALID_ARGUMENT, "epsilon");
  BAD_OPTION(options.known.norm_bias = &good, DQ_INVALID_ARGUMENT, "need a norm");
  BAD_OPTION(options.known.stream = &x, DQ_DEVICE_MISMATCH, "stream");
  BAD_OPTION(options.known.scale = &y, DQ_SHAPE_MISMATCH, "scale");
  BAD_OPTION(options.known.gate = &y, DQ_INVALID_ARGUMENT, "overlaps");
  BAD_OPTION(options.known.residual = &shifted, DQ_INVALID_ARGUMENT, "overlaps");
  REFUSED(dq_layer_dequantize(layer, &y), DQ_SHAPE_MISMATCH, "weight");
  EXPECT(y_data[0] == 7);
  options.known.residual = NULL;
  OK(dq_layer_forward(layer, &good, &y, &options.known));
}

static void never(void* user, size_t count, void (*task)(void*, size_t), void* closure) {
  (void)user, (void)count, (void)task, (void)closure;
  abort();
}

static void refuse_handles(const char* path) {
  dq_context* context;
#define BAD_CONTEXT(field, status, words) \
  REFUSED(dq_context_create(&(dq_context_options){.size = sizeof(dq_context_options), field}, &context), status, words)
  BAD_CONTEXT(.isa = "mmx", DQ_INVALID_ARGUMENT, "portable");
  BAD_CONTEXT(.threads = 5000, DQ_INVALID_ARGUMENT, "threads");
  BAD_CONTEXT(.parallel_for = never, DQ_INVALID_ARGUMENT, "threads");
  BAD_CONTEXT(.device_type = 8, DQ_INVALID_ARGUMENT, "device_type");
  BAD_CONTEXT(.device_id = 1, DQ_INVALID_ARGUMENT, "device_id");
  BAD_CONTEXT(.device_type = DQ_DEVICE_CUDA, DQ_DEVICE_UNAVAILABLE, "driver");
  REFUSED(dq_context_create(NULL, NULL), DQ_INVALID_ARGUMENT, "null");

  dq_checkpoint* checkpoint;
  dq_layer* layer;
  REFUSED(dq_checkpoint_open(NULL, &checkpoint), DQ_INVALID_ARGUMENT, "path is null");
  OK(dq_checkpoint_open(path, &checkpoint));
  EXPECT(dq_checkpoint_layer_name(checkpoint, dq_checkpoint_layer_count(checkpoint)) == NULL);
  REFUSED(dq_layer_load(NULL, NULL, "a", &layer), DQ_INVALID_ARGUMENT, "checkpoint is null");
  REFUSED(dq_layer_load(NULL, checkpoint, NULL, &layer), DQ_INVALID_ARGUMENT, "name is null");
  REFUSED(dq_layer_load(NULL, checkpoint, "\xff\n", &layer), DQ_NOT_FOUND, "\"\\ufffd\\u000a\"");
  dq_checkpoint_close(checkpoint);

  dq_context_free(NULL);
  dq_checkpoint_close(NULL);
  dq_layer_free(NULL);
  EXPECT(dq_checkpoint_layer_count(NULL) == 0 && dq_checkpoint_layer_name(NULL, 0) == NULL);
  EXPECT(dq_layer_in_features(NULL) == 0 && dq_layer_out_features(NULL) == 0);
  EXPECT(strcmp(dq_status_name(-1), "DQ_UNKNOWN_STATUS") == 0);
}

int main(int argc, char** argv) {
  EXPECT(argc == 2 && dq_interface_version() == DQ_INTERFACE_VERSION);
  dq_layer* layer = build();
  pthread_t callers[3];
  for (int index = 0; index < 3; ++index) EXPECT(pthread_create(&callers[index], NULL, compute, layer) == 0);
  accept_tensors(layer);
  refuse_calls(layer);
  refuse_handles(argv[1]);
  for (int index = 0; index < 3; ++index) pthread_join(callers[index], NULL);
  dq_layer_free(layer);
  puts(dq_version());
  return 0;
}
