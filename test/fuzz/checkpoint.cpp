// Any bytes as a checkpoint.
#include <sys/mman.h>
#include <unistd.h>

#include <cstdlib>
#include <string>

#include "exercise.h"

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const int file = memfd_create("checkpoint", 0);
  if (ftruncate(file, 0) != 0 || pwrite(file, data, size, 0) != static_cast<ssize_t>(size)) std::abort();
  dq_checkpoint* checkpoint = nullptr;
  if (!succeeded(dq_checkpoint_open(("/proc/self/fd/" + std::to_string(file)).c_str(), &checkpoint))) return 0;
  for (size_t index = 0; index < dq_checkpoint_layer_count(checkpoint); ++index) {
    dq_layer* layer = nullptr;
    if (succeeded(dq_layer_load(contexts()[1], checkpoint, dq_checkpoint_layer_name(checkpoint, index), &layer)))
      exercise(layer);
  }
  dq_checkpoint_close(checkpoint);
  return 0;
}
