#include "cpu/packed_vectors.h"

#include <cmath>

namespace dq::cpu {

PackedVectors::PackedVectors(const Context& context, const WeightSpec& spec)
    : rounded_(spec.rounded),
      codes_(VectorCodes::of(spec, tables_)),
      packed_(packVectors(context, *codes_, spec)),
      view_{codes_->shape} {
  view_.bytePermutes = context.kernels.bytePermutes;
  view_.codes = packed_.data();
  view_.raised = tables_.raised.data();
  view_.floats = tables_.floats.data();
  view_.firstEntries = tables_.firstEntries.data();
  view_.groups = tables_.groups.data();
  if (view_.kind == VectorKind::Rows && view_.rows.size == kTableEntries)
    prepareLookups(context.kernels, spec.codebooks);
}

void PackedVectors::prepareLookups(const Kernels& kernels, const CodebookSpec& books) {
  const std::vector<float> floats = floatsOf(books);
  const size_t codewords = books.count * kTableEntries;
  const size_t length = books.length;
  if (!rounded_) {
    forLookups_ = Buffer(floats.size() * sizeof(float));
    for (size_t index = 0; index < floats.size(); ++index)
      forLookups_.data<float>()[index % length * codewords + index / length] = floats[index];
    view_.transposed = forLookups_.data<float>();
    return;
  }
  const size_t padded = roundUp(length, 4);
  const int offset = kernels.dotInstruction == DotInstruction::SignedBySigned ? 0 : 128;
  forLookups_ = Buffer(codewords * padded);
  for (size_t word = 0; word < codewords; ++word) {
    for (size_t channel = 0; channel < padded; ++channel) {
      const size_t quad = word / kTableEntries * (padded / 4) + channel / 4;
      const int level = channel < length ? levelOf(floats[word * length + channel], codes_->unit) : 0;
      forLookups_.data()[(quad * kTableEntries + word % kTableEntries) * 4 + channel % 4] =
          static_cast<uint8_t>(level + offset);
    }
  }
  view_.quads = forLookups_.data();
}

void PackedVectors::exportCodes(const Context& context, const VectorsView& view, uint8_t* stored) const {
  unpackVectors(context, *codes_, view.codes, stored);
}

void PackedVectors::decode(const Context& context, const WeightView& weights, size_t first, size_t count,
                           float* values) const {
  context.forRanges(divideUp(first + count, kPanelRows) - first / kPanelRows, 1, [&](size_t task, size_t) {
    const size_t panel = first / kPanelRows + task;
    for (size_t start = 0; start < weights.width; start += kWidthMultiple) {
      float floats[kWidthMultiple][kPanelRows];
      uint8_t levels[kWidthMultiple / 4][kPanelRows][4];
      if (rounded_) {
        context.kernels.codebooks.decodeLevels(*weights.vectors, panel, start, kWidthMultiple, 0, 0,
                                               reinterpret_cast<uint8_t*>(levels));
      } else {
        context.kernels.codebooks.decodeFloats(weights, panel, start, reinterpret_cast<float*>(floats));
      }
      for (size_t row = std::max(first, panel * kPanelRows); row < std::min(first + count, (panel + 1) * kPanelRows);
           ++row) {
        const float scale = floatAt(weights.scaleType, weights.scales, row) *
                            (weights.rowScales == nullptr ? 1 : weights.rowScales[row]);
        float* out = values + (row - first) * weights.width + start;
        for (size_t channel = 0; channel < kWidthMultiple; ++channel) {
          out[channel] = rounded_ ? static_cast<int8_t>(levels[channel / 4][row % kPanelRows][channel % 4]) * scale
                                  : floats[channel][row % kPanelRows];
        }
      }
    }
  });
}

}  // namespace dq::cpu
