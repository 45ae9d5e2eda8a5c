#include "cuda/branch.h"

#include "cuda/half_parts.h"
#include "cuda/transfer.h"

namespace dq::cuda {
namespace {

// [chunk][piece of 64 along the factor's long side][part]. placeOf(Fragment) gives the rank and the place within those.
template <class PlaceOf>
SharedMemory packFactor(const Workers& workers, Device& device, const ScaledRows& factor, size_t chunks, size_t length,
                        const PlaceOf& placeOf) {
  static_assert(kBlockChannels == kPanelRows);
  const size_t pieces = divideUp(length, kPanelRows);
  const size_t pieceBytes = factor.parts() * kFactorPartBytes;
  std::vector<uint8_t> packed(chunks * pieces * pieceBytes);
  workers.forRanges(chunks * pieces, 1, [&](size_t index, size_t) {
    packHalves(kFactorPartBytes / kLineBytes, factor.parts(), packed.data() + index * pieceBytes, [&](Fragment at) {
      const auto [rank, place] = placeOf(at);
      return factor.at(index / pieces * kRankChunk + rank, index % pieces * kPanelRows + place);
    });
  });
  return uploaded(device, packed);
}

}  // namespace

Branch::Branch(const Workers& workers, Device& device, const BranchSpec& spec)
    : chunks_(static_cast<uint32_t>(divideUp(spec.rank(), kRankChunk))) {
  // Both are scaled by rank, so each hidden value is as large as what it adds to the output.
  const ScaledRows down(workers, spec.down, false);
  const ScaledRows up(workers, spec.up, true);
  downParts_ = down.parts();
  upParts_ = up.parts();
  down_ = packFactor(workers, device, down, chunks_, spec.down.columns, [](Fragment at) {
    return std::pair{at.line / 2 * 8 + at.g, 16 * at.t + at.line % 2 * 8 + 2 * at.word + at.element};
  });
  up_ = packFactor(workers, device, up, chunks_, spec.up.rows, [](Fragment at) {
    return std::pair{at.line % 2 * 16 + at.word / 2 * 8 + 2 * at.t + at.element,
                     8 * at.g + at.line / 2 * 2 + at.word % 2};
  });
  std::vector<float> rankScales(chunks_ * kRankChunk);
  for (size_t rank = 0; rank < rankScales.size(); ++rank) rankScales[rank] = down.unit(rank) * up.unit(rank);
  rankScales_ = uploaded(device, rankScales);
}

std::pair<DownParams, UpParams> Branch::prepare(Work& work, size_t octets, uint32_t parts) const {
  uint8_t* hidden = work.scratch(chunks_ * octets * hiddenBytes(parts));
  return {{down_->as(), rankScales_->as<float>(), hidden, chunks_, downParts_, parts},
          {up_->as(), hidden, chunks_, upParts_, parts}};
}

}  // namespace dq::cuda
