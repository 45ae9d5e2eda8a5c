/* Loads every layer of each file, and prints a line for the file: its status, and the message if it failed. */
#include "support.h"

int main(int argc, char** argv) {
  for (int file = 1; file < argc; ++file) {
    dq_checkpoint* checkpoint;
    dq_status status = dq_checkpoint_open(argv[file], &checkpoint);
    for (size_t index = 0; status == DQ_OK && index < dq_checkpoint_layer_count(checkpoint); ++index) {
      dq_layer* layer;
      status = dq_layer_load(NULL, checkpoint, dq_checkpoint_layer_name(checkpoint, index), &layer);
      dq_layer_free(layer);
    }
    dq_checkpoint_close(checkpoint);
    printf("%s %s\n", dq_status_name(status), status == DQ_OK ? "" : dq_last_error());
  }
  return 0;
}
