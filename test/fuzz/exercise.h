// What the fuzzers share.
#pragma once

#include <dq.h>

#include <array>

// Whether it is DQ_OK. Aborts on a status that no input may cause, and on a message that is not one printable line.
bool succeeded(dq_status status);

// One thread each, on the portable kernels and on the fastest.
const std::array<dq_context*, 2>& contexts();

dq_tensor tensorOf(void* data, int code, int bits, int axes, int64_t* shape);

// Runs each kind of kernel on a layer that was accepted, and frees it.
void exercise(dq_layer* layer);
