#pragma once

/* With DLPack's own header, the tests pass its own struct. */
#if __has_include(<dlpack/dlpack.h>) && !defined(WITHOUT_DLPACK)
#include <dlpack/dlpack.h>
#endif

#include <dq.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#define EXPECT(condition)                                                                    \
  do {                                                                                       \
    if (condition) break;                                                                    \
    fprintf(stderr, "line %d: %s\nlast error: %s\n", __LINE__, #condition, dq_last_error()); \
    exit(1);                                                                                 \
  } while (0)
#define OK(call) EXPECT((call) == DQ_OK)

static inline dq_tensor tensor_of(void* data, int code, int bits, int ndim, int64_t* shape) {
  dq_tensor tensor = {.data = data, .ndim = ndim, .dtype = {(uint8_t)code, (uint8_t)bits, 1}, .shape = shape};
  tensor.device.device_type = 1;
  return tensor;
}

static inline dq_tensor floats_of(void* data, int ndim, int64_t* shape) {
  return tensor_of(data, DQ_TYPE_FLOAT, 32, ndim, shape);
}
