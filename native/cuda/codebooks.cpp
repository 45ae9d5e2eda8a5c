#include "cuda/codebooks.h"

#include <cmath>

#include "core/buffer.h"
#include "cuda/transfer.h"

namespace dq::cuda {

Codebooks::Codebooks(const cpu::Context& context, Device& device, const WeightSpec& spec)
    : stored_(spec), rows_(spec.rows) {
  const CodebookSpec& books = spec.codebooks;
  const IndexPlanes planes = params_.planes = IndexPlanes::of(books, spec.width);
  std::vector<uint8_t> packed(divideUp(rows_, kPanelRows) * planes.panelBytes());
  context.forRanges(rows_, kPanelRows, [&](size_t begin, size_t end) {
    planes.pack(books, spec.width, spec.codes.as<uint8_t>() + begin * spec.rowBytes(), end - begin,
                &packed[begin / kPanelRows * planes.panelBytes()]);
  });
  indices_ = uploaded(device, packed);

  if (books.rounded) {
    const RoundedCodebooks rounded(books);
    unit_ = rounded.unit;
    uploadEntries(device, rounded.raised);
    return;
  }
  const double reach = std::max(reachOf(books), 0x1p-64);
  const float factor = std::ldexp(kHalfRange, -std::ilogb(reach));
  std::vector<float> values = floatsOf(books);
  for (float& value : values) value *= factor;
  // The tokens are kHalfRange too large as well.
  unit_ = 1 / factor / kHalfRange;
  uploadEntries(device, values);
}

template <class Element>
void Codebooks::uploadEntries(Device& device, const std::vector<Element>& codewords) {
  const size_t length = params_.planes.length;
  std::vector<Element> shifted;
  for (size_t start = 0; !params_.hasWholeQuads() && start < codewords.size(); start += length) {
    for (size_t index = 0; index < 4 * size_t{params_.quadsPerCodeword()}; ++index) {
      const size_t padded = index / 4 + index % 4;
      shifted.push_back(padded >= 3 && padded - 3 < length ? codewords[start + padded - 3] : Element{0});
    }
  }
  entries_ = uploaded(device, params_.hasWholeQuads() ? codewords : shifted);
  params_.entries = entries_->as();
}

void Codebooks::exportCodes(const cpu::Context& context, uint8_t* codes) const {
  const Buffer packed(indices_->bytes());
  download(indices_->device(), packed.data(), indices_->address(), indices_->bytes());
  context.forRanges(rows_, kPanelRows, [&](size_t begin, size_t end) {
    params_.planes.unpack(stored_.codebooks, stored_.width,
                          packed.data() + begin / kPanelRows * params_.planes.panelBytes(), end - begin,
                          codes + begin * stored_.rowBytes());
  });
}

}  // namespace dq::cuda
