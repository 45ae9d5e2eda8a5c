// Writes a token in the order in which the GEMM reads it.
#pragma once

#include "cuda/kernels/basics.cuh"

namespace dq::cuda {

using LevelQuad = Vector<int32_t, 4>;

// The encoder's threads take a quad each, turn after turn.
DQ_DEVICE uint32_t turnChannels() { return 4 * blockDim.x; }

// A thread's quad is at the same place in a block in every turn, so its addresses are worked out once.
class TokenWriter {
 public:
  DQ_DEVICE TokenWriter(const EncodeParams& params, uint32_t token) : layout_(params.layout) {
    const uint32_t index = token % kOctet;
    const uint32_t channel = 4 * threadIdx.x % kBlockChannels;
    const uint64_t blockStride = uint64_t{params.octets} * params.blockBytes;
    // With nibbles, lane t holds the eight channels from 8t in its first word, and those from 32 + 8t in its second.
    const uint32_t value = layout_.quadBytes == 2
                               ? (4 * index + channel / 8 % 4) * 8 + channel / 32 * 4 + channel / 4 % 2 * 2
                               : layout_.quadAt(4 * index + channel / 4 % 4, channel / kStepChannels);
    value_ = params.values + 4 * threadIdx.x / kBlockChannels * blockStride +
             uint64_t{token / kOctet} * params.blockBytes + value;
    turnStride_ = turnChannels() / kBlockChannels * blockStride;
    startsSpan_ = layout_.span != 0 && (channel & (layout_.span - 1)) == 0;
    const uint32_t span = channel / kStepChannels >> layout_.span / 32;
    toScale_ = (layout_.scaleBytes == 1 ? layout_.scalesAt(0) + index * layout_.spans() + span
                                        : layout_.scalesAt(span) + 4 * index) -
               value;
  }

  // Each of these writes this turn's quad, and the terms of a span that starts with it, and moves on to the next turn.
  DQ_DEVICE void writeLevels(const LevelQuad& levels, float scale = 1, int32_t zero = 0) {
    const uint32_t bytes = packBytes(levels[0], levels[1], levels[2], levels[3]);
    if (layout_.quadBytes == 4) {
      store(value_, bytes);
    } else {
      writeNibbles(bytes);
    }
    if (startsSpan_) {
      // To 22 bits, which the GEMM needs to scale an integer sum in one instruction.
      store(value_ + toScale_, (__float_as_uint(scale) + 2) & ~3u);
      if (layout_.hasZeros) store(value_ + toScale_ + (layout_.zerosAt(0) - layout_.scalesAt(0)), zero);
    }
    value_ += turnStride_;
  }

  // `codes` has one to a byte.
  DQ_DEVICE void writeFp4(uint32_t codes, uint32_t scale) {
    writeNibbles(codes);
    if (startsSpan_) value_[toScale_] = static_cast<uint8_t>(scale);
    value_ += turnStride_;
  }

  DQ_DEVICE void writeHalves(const Quad& quad) {
    const Words<2> first = splitIntoHalves(quad[0], quad[1]);
    const Words<2> second = splitIntoHalves(quad[2], quad[3]);
    store(value_, Words<2>{first[0], second[0]});
    if (layout_.parts == 2) store(value_ + layout_.partBytes(), Words<2>{first[1], second[1]});
    value_ += turnStride_;
  }

  DQ_DEVICE void writeZeros() {
    if (layout_.quadBytes == 8) return writeHalves({});
    if (layout_.scaleBytes == 1) return writeFp4(0, 0);
    writeLevels({});
  }

 private:
  DQ_DEVICE void writeNibbles(uint32_t bytes) const {
    const uint32_t low = bytes & 0x0f0f0f0fu;
    store(value_, static_cast<uint16_t>(permute(low | low >> 4, 0, 0x20)));
  }

  const TokenBlock& layout_;
  uint8_t* value_;
  uint64_t turnStride_;
  uint32_t toScale_;
  bool startsSpan_;
};

}  // namespace dq::cuda
