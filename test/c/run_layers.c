/* run_layers MODE CHECKPOINT OUTPUT writes the results of two calls on each layer: a plain one on one token, and a
 * batch with every option. test/support/bindings.ts makes the same calls in Node. */
#include <dlfcn.h>
#include <pthread.h>

#include "support.h"

enum { BATCH = 2, TOKENS = 5, THREADS = 3, STACK_BYTES = 128 << 10, MOST_TENSORS = 12 };

static const char* mode;
static int is(const char* name) { return strcmp(mode, name) == 0; }

/* The caller's threads, on musl's small stacks. */
struct job {
  void (*task)(void*, size_t);
  void* closure;
  size_t index;
};

static void* run_job(void* given) {
  struct job* job = given;
  job->task(job->closure, job->index);
  return NULL;
}

static void parallel_for(void* calls, size_t count, void (*task)(void*, size_t), void* closure) {
  static int busy;
  struct job jobs[THREADS];
  pthread_t threads[THREADS];
  pthread_attr_t small;
  EXPECT(count <= THREADS && busy++ == 0);
  ++*(int*)calls;
  pthread_attr_init(&small);
  EXPECT(pthread_attr_setstacksize(&small, STACK_BYTES) == 0);
  for (size_t index = 0; index < count; ++index) {
    jobs[index] = (struct job){task, closure, index};
    EXPECT(pthread_create(&threads[index], &small, run_job, &jobs[index]) == 0);
  }
  for (size_t index = 0; index < count; ++index) pthread_join(threads[index], NULL);
  pthread_attr_destroy(&small);
  --busy;
}

/* The caller's CUDA. The test device runs a stream's work only when that stream is waited for. */
static void* driver;
static void* stream;

static int call_driver(const char* name, const uintptr_t* arguments) {
  int (*function)(uintptr_t, uintptr_t, uintptr_t, uintptr_t);
  *(void**)&function = dlsym(driver, name);
  EXPECT(function != NULL);
  return function(arguments[0], arguments[1], arguments[2], arguments[3]);
}

#define CUDA(name, ...) EXPECT(call_driver(name, (uintptr_t[4]){__VA_ARGS__}) == 0)
#define AT(pointer) (uintptr_t)(pointer)

static void open_gpu(void) {
  void* primary;
  EXPECT((driver = dlopen(getenv("DQ_CUDA_DRIVER"), RTLD_NOW)) != NULL);
  CUDA("cuDevicePrimaryCtxRetain", AT(&primary), 0);
  CUDA("cuCtxPushCurrent_v2", AT(primary));
  CUDA("cuStreamCreate", AT(&stream), 1);
}

static struct {
  dq_tensor tensor;
  int64_t shape[3];
  size_t bytes;
  float* host;
} made[MOST_TENSORS];
static size_t made_count;

static const dq_tensor* make(int seed, int64_t batch, int64_t tokens, size_t width) {
  const size_t count = (size_t)(batch * tokens) * width;
  const int ndim = batch * tokens == 1 ? 1 : 3;
  int64_t* shape = memcpy(made[made_count].shape, (int64_t[]){batch, tokens, (int64_t)width}, sizeof made->shape);
  float* values = made[made_count].host = malloc(made[made_count].bytes = count * sizeof(float));
  for (size_t index = 0; index < count; ++index)
    values[index] = (float)((int)((index + seed) * 7919 % 2001) - 1000) / 512;
  dq_tensor* tensor = &made[made_count++].tensor;
  *tensor = floats_of(values, ndim, shape + 3 - ndim);
  if (driver == NULL) return tensor;
  tensor->device.device_type = 2;
  CUDA("cuMemAlloc_v2", AT(&tensor->data), count * sizeof(float));
  CUDA("cuMemcpyHtoDAsync_v2", AT(tensor->data), AT(values), count * sizeof(float), AT(stream));
  return tensor;
}

static void run_layer(dq_layer* layer, FILE* results) {
  const size_t in = dq_layer_in_features(layer), out = dq_layer_out_features(layer);
  made_count = 0;
  const dq_tensor* single = make(0, 1, 1, out);
  const dq_tensor* batch = make(1, BATCH, TOKENS, out);
  const dq_tensor* token = make(2, 1, 1, in);
  const dq_tensor* tokens = make(3, BATCH, TOKENS, in);
  const dq_forward_options plain = {.size = sizeof plain, .stream = stream};
  dq_forward_options all = {
      .size = sizeof all, .stream = stream, .norm = DQ_NORM_LAYER, .activation = DQ_ACTIVATION_GELU_TANH};
  all.norm_weight = make(4, 1, 1, in);
  all.norm_bias = make(5, 1, 1, in);
  all.scale = make(6, BATCH, 1, in);
  all.shift = make(7, 1, 1, in);
  all.gate = make(8, BATCH, 1, out);
  all.residual = batch;

  if (is("cuda-graph")) CUDA("cuStreamBeginCapture_v2", AT(stream), 0);
  OK(dq_layer_forward(layer, token, single, driver != NULL ? &plain : NULL));
  OK(dq_layer_forward(layer, tokens, batch, &all));
  if (is("cuda-graph")) {
    void *graph, *executable;
    CUDA("cuStreamEndCapture", AT(stream), AT(&graph));
    CUDA("cuGraphInstantiateWithFlags", AT(&executable), AT(graph), 0);
    CUDA("cuGraphLaunch", AT(executable), AT(stream));
  }
  if (!is("cuda")) dq_layer_free(layer);
  for (size_t index = 0; index < 2; ++index) {
    if (driver != NULL) {
      CUDA("cuMemcpyDtoHAsync_v2", AT(made[index].host), AT(made[index].tensor.data), made[index].bytes, AT(stream));
      CUDA("cuStreamSynchronize", AT(stream));
    }
    EXPECT(fwrite(made[index].host, made[index].bytes, 1, results) == 1);
  }
  if (is("cuda")) dq_layer_free(layer);
  while (made_count > 0) free(made[--made_count].host);
}

int main(int argc, char** argv) {
  EXPECT(argc == 4);
  mode = argv[1];
  int calls = 0;
  dq_context_options options = {.size = sizeof options};
  if (is("own-threads") || is("caller-threads")) options.threads = THREADS;
  if (is("caller-threads")) options.parallel_for = parallel_for, options.user = &calls;
  if (is("cuda") || is("cuda-graph")) options.device_type = DQ_DEVICE_CUDA;
  dq_context* context = NULL;
  if (!is("default")) OK(dq_context_create(&options, &context));
  if (options.device_type == DQ_DEVICE_CUDA) open_gpu();

  dq_checkpoint* checkpoint;
  OK(dq_checkpoint_open(argv[2], &checkpoint));
  const size_t count = dq_checkpoint_layer_count(checkpoint);
  dq_layer** layers = calloc(count, sizeof *layers);
  for (size_t index = 0; index < count; ++index)
    OK(dq_layer_load(context, checkpoint, dq_checkpoint_layer_name(checkpoint, index), &layers[index]));
  dq_checkpoint_close(checkpoint);
  dq_context_free(context);

  FILE* results = fopen(argv[3], "wb");
  calls = 0;
  for (size_t index = 0; index < count; ++index) run_layer(layers[index], results);
  free(layers);
  EXPECT((calls > 0) == is("caller-threads"));
  return fclose(results);
}
