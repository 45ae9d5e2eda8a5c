/* Runs a checkpoint's first layer on one token of ones.
 *   cc layer.c $(pkg-config --cflags --libs dq) -o layer && ./layer model.safetensors */
#include <dq.h>
#include <stdio.h>
#include <stdlib.h>

static void check(dq_status status) {
  if (status == DQ_OK) return;
  fprintf(stderr, "%s: %s\n", dq_status_name(status), dq_last_error());
  exit(1);
}

static dq_tensor vector(int64_t* length) {
  return (dq_tensor){.data = malloc((size_t)*length * sizeof(float)),
                     .device = {DQ_DEVICE_CPU, 0},
                     .ndim = 1,
                     .dtype = {DQ_TYPE_FLOAT, 32, 1},
                     .shape = length};
}

int main(int argc, char** argv) {
  dq_checkpoint* checkpoint;
  dq_layer* layer;
  check(dq_checkpoint_open(argc > 1 ? argv[1] : "model.safetensors", &checkpoint));
  check(dq_layer_load(NULL, checkpoint, dq_checkpoint_layer_name(checkpoint, 0), &layer));
  dq_checkpoint_close(checkpoint);

  int64_t inputs = (int64_t)dq_layer_in_features(layer);
  int64_t outputs = (int64_t)dq_layer_out_features(layer);
  dq_tensor x = vector(&inputs);
  dq_tensor y = vector(&outputs);
  for (int64_t index = 0; x.data != NULL && index < inputs; ++index) ((float*)x.data)[index] = 1;
  dq_forward_options options = {.size = sizeof options, .activation = DQ_ACTIVATION_GELU};
  check(dq_layer_forward(layer, &x, &y, &options));
  printf("%.9g\n", *(float*)y.data);

  free(x.data);
  free(y.data);
  dq_layer_free(layer);
  return 0;
}
