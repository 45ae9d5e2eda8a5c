#include "cuda/branch.h"

#include <cstring>

#include "core/relocate.h"
#include "cuda/half_parts.h"
#include "cuda/transfer.h"

namespace dq::cuda {
namespace {

// [chunk][piece of 64 along the factor's long side][part]. placeOf(Fragment) gives the rank and the place within those.
template <class PlaceOf>
Stored packFactor(const Workers& workers, const Store& store, const ScaledRows& factor, size_t chunks, size_t length,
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
  return store.keep(packed);
}

size_t factorBytes(size_t chunks, size_t length, uint32_t parts) {
  return chunks * divideUp(length, kPanelRows) * parts * kFactorPartBytes;
}

}  // namespace

Branch::Branch(const Workers& workers, const Store& store, const BranchSpec& spec)
    : chunks_(static_cast<uint32_t>(divideUp(spec.rank(), kRankChunk))) {
  // Both are scaled by rank, so each hidden value is as large as what it adds to the output.
  const ScaledRows down(workers, spec.down, false);
  const ScaledRows up(workers, spec.up, true);
  downParts_ = down.parts();
  upParts_ = up.parts();
  down_ = packFactor(workers, store, down, chunks_, spec.down.columns, [](Fragment at) {
    return std::pair{at.line / 2 * 8 + at.g, 16 * at.t + at.line % 2 * 8 + 2 * at.word + at.element};
  });
  up_ = packFactor(workers, store, up, chunks_, spec.up.rows, [](Fragment at) {
    return std::pair{at.line % 2 * 16 + at.word / 2 * 8 + 2 * at.t + at.element,
                     8 * at.g + at.line / 2 * 2 + at.word % 2};
  });
  std::vector<float> rankScales(chunks_ * kRankChunk);
  for (size_t rank = 0; rank < rankScales.size(); ++rank) rankScales[rank] = down.unit(rank) * up.unit(rank);
  rankScales_ = store.keep(rankScales);
}

Factors Branch::factors(Address image) const {
  Factors own{down_.as(), up_.as(), rankScales_.as<float>(), chunks_, downParts_, upParts_};
  relocate(image, own.down, own.up, own.rankScales);
  return own;
}

Factors Factors::with(Work& work, std::span<const Adapter> adapters) const {
  if (adapters.empty()) return *this;
  const size_t columns = adapters.front().down.columns;
  const size_t rows = adapters.front().up.rows;
  Factors all = *this;
  // One part holds every bit of a 16-bit factor.
  const auto partsOf = [&](Matrix Adapter::* factor) {
    return std::ranges::any_of(adapters, [&](const Adapter& each) { return (each.*factor).dtype == DType::F32; }) ? 2u
                                                                                                                  : 1u;
  };
  if (chunks == 0) std::tie(all.downParts, all.upParts) = std::pair(partsOf(&Adapter::down), partsOf(&Adapter::up));
  for (const Adapter& adapter : adapters) all.chunks += narrow32(divideUp(adapter.down.rows, kRankChunk));

  const auto widen = [&](const void* own, size_t chunkBytes) {
    uint8_t* room = work.scratch(all.chunks * chunkBytes);
    work.copy(addressOf(room), addressOf(own), chunks * chunkBytes);
    return room;
  };
  AdapterParams params{};
  params.columns = narrow32(columns);
  params.rows = narrow32(rows);
  params.downParts = all.downParts;
  params.upParts = all.upParts;
  params.firstChunk = chunks;
  all.down = params.packedDown = widen(down, factorBytes(1, columns, all.downParts));
  all.up = params.packedUp = widen(up, factorBytes(1, rows, all.upParts));
  all.rankScales = params.rankScales = reinterpret_cast<float*>(widen(rankScales, kRankChunk * sizeof(float)));
  for (const Adapter& adapter : adapters) {
    params.down = {static_cast<const uint8_t*>(adapter.down.data), adapter.down.dtype, 1};
    params.up = {static_cast<const uint8_t*>(adapter.up.data), adapter.up.dtype, 1};
    params.rank = narrow32(adapter.down.rows);
    params.scale = adapter.scale;
    work.launch("pack_adapter", {roundUp(params.rank, kRankChunk)}, kOpThreads, kReductionBytes, params);
    params.firstChunk += narrow32(divideUp(params.rank, kRankChunk));
  }
  return all;
}

std::pair<DownParams, UpParams> Factors::prepare(Work& work, size_t octets, uint32_t parts) const {
  uint8_t* hidden = work.scratch(chunks * octets * hiddenBytes(parts));
  return {{down, rankScales, hidden, chunks, downParts, parts}, {up, hidden, chunks, upParts, parts}};
}

bool packsAdaptersExactly(const Workers& workers, Device& device) {
  constexpr size_t kRank = 37;
  constexpr size_t kSide = 333;
  std::vector<float> values(kRank * kSide);
  for (size_t index = 0; index < values.size(); ++index) values[index] = std::sin(static_cast<float>(index));
  const SharedMemory onDevice = uploaded(device, values);
  const auto factorsAt = [](const float* data) {
    return BranchSpec{{DType::F32, data, kRank, kSide}, {DType::F32, data, kSide, kRank}};
  };
  const Branch branch(workers, Store(device), factorsAt(values.data()));
  const BranchSpec given = factorsAt(onDevice->as<float>());
  const Adapter adapter{given.down, given.up};
  Work work(device);
  const Factors packed = Factors{}.with(work, {&adapter, 1});
  work.submit();
  const auto areEqual = [&](const void* first, const void* second, size_t bytes) {
    std::vector<uint8_t> both(2 * bytes);
    download(device, both.data(), addressOf(first), bytes);
    download(device, both.data() + bytes, addressOf(second), bytes);
    return std::memcmp(both.data(), both.data() + bytes, bytes) == 0;
  };
  const Factors expected = branch.factors(0);
  return areEqual(packed.down, expected.down, factorBytes(expected.chunks, kSide, expected.downParts)) &&
         areEqual(packed.up, expected.up, factorBytes(expected.chunks, kSide, expected.upParts)) &&
         areEqual(packed.rankScales, expected.rankScales, expected.chunks * kRankChunk * sizeof(float));
}

}  // namespace dq::cuda
