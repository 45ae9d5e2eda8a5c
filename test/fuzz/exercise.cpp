#include "exercise.h"

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <string_view>
#include <vector>

#include "capi/crc32.h"

uint32_t dq::capi::crc32(const void*, size_t, uint32_t) { return 0; }

bool succeeded(dq_status status) {
  if (status == DQ_OK) return true;
  const std::string_view message = dq_last_error();
  const bool printable = std::ranges::none_of(message, [](unsigned char byte) { return byte < ' '; });
  if (status != DQ_INTERNAL && status != DQ_OUT_OF_MEMORY && printable && !message.empty()) return false;
  std::fprintf(stderr, "%s: %s\n", dq_status_name(status), message.data());
  std::abort();
}

const std::array<dq_context*, 2>& contexts() {
  const auto make = [](const char* isa) {
    dq_context_options options{};
    options.size = sizeof options;
    options.threads = 1;
    options.isa = isa;
    dq_context* context = nullptr;
    if (dq_context_create(&options, &context) != DQ_OK) std::abort();
    return context;
  };
  static const std::array<dq_context*, 2> both{make("portable"), make(nullptr)};
  return both;
}

dq_tensor tensorOf(void* data, int code, int bits, int axes, int64_t* shape) {
  return {data, {DQ_DEVICE_CPU, 0}, axes, {static_cast<uint8_t>(code), static_cast<uint8_t>(bits), 1}, shape, nullptr,
          0};
}

void exercise(dq_layer* layer) {
  constexpr int64_t kMostTokens = 9;
  const auto inputs = static_cast<int64_t>(dq_layer_in_features(layer));
  const auto outputs = static_cast<int64_t>(dq_layer_out_features(layer));
  const auto expectOk = [](dq_status status) {
    if (!succeeded(status)) std::abort();
  };
  for (const int64_t tokens : {int64_t{1}, kMostTokens}) {
    std::vector<float> x(static_cast<size_t>(tokens * inputs));
    std::vector<float> y(static_cast<size_t>(tokens * outputs));
    for (size_t index = 0; index < x.size(); ++index) x[index] = static_cast<float>(index * 37 % 23) - 11;
    int64_t shapes[2][2] = {{tokens, inputs}, {tokens, outputs}};
    const dq_tensor in = tensorOf(x.data(), DQ_TYPE_FLOAT, 32, 2, shapes[0]);
    const dq_tensor out = tensorOf(y.data(), DQ_TYPE_FLOAT, 32, 2, shapes[1]);
    expectOk(dq_layer_forward(layer, &in, &out, nullptr));
  }
  std::vector<float> values(static_cast<size_t>(outputs * inputs));
  int64_t shape[] = {outputs, inputs};
  const dq_tensor weight = tensorOf(values.data(), DQ_TYPE_FLOAT, 32, 2, shape);
  expectOk(dq_layer_dequantize(layer, &weight));
  dq_layer_free(layer);
}
