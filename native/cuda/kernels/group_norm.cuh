// Group norm in two launches. In both, a block takes a slice of the pixels of one group of one image.
#pragma once

#include "cuda/kernels/activations.cuh"

namespace dq::cuda {

class GroupSlice {
 public:
  // Neighbouring groups share sectors, so they run together.
  DQ_DEVICE explicit GroupSlice(const GroupNormParams& params)
      : params_(params),
        group_(blockIdx.x % params.norm.groups),
        slice_(blockIdx.x / params.norm.groups % params.slices),
        image_(blockIdx.x / params.norm.groups / params.slices) {}

  DQ_DEVICE uint32_t image() const { return image_; }
  DQ_DEVICE SliceMoments* momentsOfGroup() const {
    return params_.moments + (image_ * params_.norm.groups + group_) * params_.slices;
  }
  DQ_DEVICE SliceMoments& moments() const { return momentsOfGroup()[slice_]; }
  DQ_DEVICE uint32_t channels() const { return params_.norm.channels / params_.norm.groups; }
  DQ_DEVICE uint32_t elementsOf(uint32_t slice) const {
    return min(params_.slicePixels, params_.norm.pixels - slice * params_.slicePixels) * channels();
  }
  DQ_DEVICE uint32_t elements() const { return elementsOf(slice_); }

  template <class Body>
  DQ_DEVICE void forEachElement(const Body& body) const {
    const GroupNorm& norm = params_.norm;
    const uint32_t size = channels();
    const uint32_t firstPixel = image_ * norm.pixels + slice_ * params_.slicePixels;
    for (uint32_t index = threadIdx.x, end = elements(); index < end; index += kOpThreads) {
      const uint32_t channel = group_ * size + index % size;
      const uint32_t at = (firstPixel + index / size) * norm.channels + channel;
      body(at, channel, norm.input[at] + norm.addedTo(image_, channel));
    }
  }

 private:
  const GroupNormParams& params_;
  uint32_t group_;
  uint32_t slice_;
  uint32_t image_;
};

DQ_DEVICE void measureGroupSlice(const GroupNormParams& params) {
  __shared__ float slots[3][kOpThreads / kWarp];
  const GroupSlice slice(params);
  float sum = 0;
  slice.forEachElement([&](uint32_t, uint32_t, float value) { sum += value; });
  const float mean = sumInBlock(sum, kOpThreads, slots[0]) / static_cast<float>(slice.elements());
  float rest = 0;
  float squares = 0;
  slice.forEachElement([&](uint32_t, uint32_t, float value) {
    rest += value - mean;
    squares = fmaf(value - mean, value - mean, squares);
  });
  const SliceMoments moments{mean, sumInBlock(rest, kOpThreads, slots[1]), sumInBlock(squares, kOpThreads, slots[2])};
  if (threadIdx.x == 0) slice.moments() = moments;
}

DQ_DEVICE void normaliseGroupSlice(const GroupNormParams& params) {
  __shared__ float slots[2][kOpThreads / kWarp];
  const GroupNorm& norm = params.norm;
  const GroupSlice slice(params);
  // A thread for each slice. Means are taken as differences from the first, so equal values give exactly their own.
  const bool hasSlice = threadIdx.x < params.slices;
  const float base = slice.momentsOfGroup()->mean;
  const SliceMoments own = hasSlice ? slice.momentsOfGroup()[threadIdx.x] : SliceMoments{base, 0, 0};
  const float count = hasSlice ? static_cast<float>(slice.elementsOf(threadIdx.x)) : 0;
  const auto all = static_cast<float>(norm.pixels * slice.channels());
  const float mean = base + sumInBlock(fmaf(own.mean - base, count, own.rest), kOpThreads, slots[0]) / all;
  const float shift = own.mean - mean;
  const float squares = sumInBlock(fmaf(shift, fmaf(shift, count, 2 * own.rest), own.squares), kOpThreads, slots[1]);
  const float variance = (squares < 0 ? 0 : squares) / all + norm.epsilon;
  const float factor = variance == 0 ? 0 : 1 / sqrtf(variance);
  const uint32_t image = slice.image();
  slice.forEachElement([&](uint32_t at, uint32_t channel, float value) {
    Floats<1> result{(value - mean) * (factor * norm.gainOf(image, channel)) + norm.offsetOf(image, channel)};
    activate(norm.activation, result);
    norm.out[at] = result[0];
  });
}

}  // namespace dq::cuda
