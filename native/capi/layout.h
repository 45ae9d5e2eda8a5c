#pragma once

#include "capi/layer.h"

namespace dq::capi {

// A layer whose packed weights are its caller's bytes. They start with a tag, by which the host can tell them.
class Layout {
 public:
  Layout(Runtime runtime, const Description& description, dq_allocate allocate, void* user);

  bool sharesTokensWith(const Layout& other) const;
  void exportCodes(const void* weights, const dq_tensor* codes) const;

  static void runLayers(const dq_tensor* x, const dq_forward_options& prologue, const dq_window* window,
                        std::span<const dq_product> products, const dq_launch* launch);
  void runLinear(const void* weights, int32_t dtype, size_t tokens, const void* x, void* out,
                 const dq_launch* launch) const;
  void runEmbedding(const void* weights, const dq_tensor* ids, const dq_tensor* out, const dq_launch* launch) const;

 private:
  static constexpr size_t kHeaderBytes = cuda::Store::kAlignment;

  // One layer of a call.
  struct Use {
    const Layout& layout;
    const void* weights;
    std::vector<Adapter> adapters;
  };

  static void run(std::span<const Use> uses, const Matrix& input, const Prologue& prologue,
                  std::span<const Target> targets, const dq_launch* launch);
  const uint8_t* checkOnHost(const void* weights) const;
  cpu::Layer cpuLayerAt(const cpu::Context& context, const void* weights, std::span<const Adapter> adapters = {}) const;
  cuda::Layer gpuLayerAt(const void* weights, std::span<const Adapter> adapters = {}) const;

  Runtime runtime_;
  size_t inFeatures_;
  size_t outFeatures_;
  std::vector<size_t> codeShape_;
  std::array<uint64_t, 2> tag_{};  // the weights' size, and a checksum of what the layout keeps
  std::optional<cpu::Layer> onCpu_;
  std::optional<cuda::Layer> onGpu_;
};

}  // namespace dq::capi

struct dq_layout : dq::capi::Layout {
  using Layout::Layout;
};
