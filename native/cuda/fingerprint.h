// A number that the host and the kernels must agree on, so that a fatbin from other sources is refused and never run.
#pragma once

#include "cuda/attention_layout.h"
#include "cuda/instances.h"
#include "cuda/params.h"

namespace dq::cuda {

// Raise it for a change of layout or meaning that leaves every size below as it is.
inline constexpr uint32_t kInterfaceVersion = 2;

constexpr uint32_t fingerprint() {
  uint32_t hash = kInterfaceVersion;
  const auto mix = [&hash](auto... values) { ((hash = (hash ^ static_cast<uint32_t>(values)) * 16777619u), ...); };
  mix(sizeof(EncodeParams), sizeof(Products), sizeof(FlashParams), sizeof(LookupParams), sizeof(LogitParams));
  mix(sizeof(SamplerStep), sizeof(Rearrangement), sizeof(Elementwise), sizeof(Rope), sizeof(RowNorm));
  mix(sizeof(AdapterParams), sizeof(CodedAttentionParams), sizeof(GroupNormParams), sizeof(DrawParams),
      sizeof(DecodeParams));
  mix(kEncodeThreads, kMaxEncodeThreads, kReductionBytes, kDownSharedBytes, kOpThreads, kHeldTurns, kDrawThreads);
  mix(kFlashThreads, kPrepareThreads, kPrepareTokens, kCodedColumns);
  for (const HeadLayout layout : kFlashLayouts) mix(layout.headBytes(1), flashSharedBytes(layout));
  for (const NamedScheme& named : kSchemes) {
    for (const TileKind kind : kTileKinds) {
      const Tile tile = tileOf(named.scheme, kind);
      mix(tile.panels, tile.tokens(), tile.threads(), sharedBytesOf(named.scheme, kind, true),
          sharedBytesOf(named.scheme, kind, false));
    }
  }
  return hash;
}

inline constexpr uint32_t kFingerprint = fingerprint();

}  // namespace dq::cuda
