#include "cuda/schemes.h"

#include <numeric>

#include "core/error.h"
#include "cuda/ops.h"

namespace dq::cuda {
namespace {

bool takesTokens(Mma mma, const ActivationSpec& activation) {
  using enum ActivationFormat;
  const ActivationFormat format = activation.format;
  switch (mma) {
    case Mma::S4:
      // Less its zero point, a code needs one more bit.
      return ((format == Int || format == IntClipped) && activation.bits <= 4) ||
             (format == IntZeroPoint && activation.bits <= 3);
    case Mma::U4:
      return format == IntUnsigned && activation.bits <= 4;
    case Mma::S8:
      return format != Float;
    case Mma::F16:
      return format == Float;
    case Mma::Nvfp4:
      return format == Nvfp4;
    case Mma::Mxfp4:
      return format == Mxfp4;
  }
  return false;
}

bool takesCodes(Scheme scheme, const WeightSpec& weight) {
  if (!weight.codes || scheme.codes == Codes::Floats) return !weight.codes && scheme.codes == Codes::Floats;
  if (weight.inVectors()) {
    const Codes own = weight.format == WeightFormat::Columns   ? Codes::Columns
                      : weight.format == WeightFormat::Lattice ? Codes::Lattices
                                                               : Codes::Codewords;
    return scheme.codes == own && (scheme.mma != Mma::S4 || weight.columns.int4);
  }
  if (scheme.decodesVectors()) return false;
  if (scheme.codes == Codes::Any || scheme.isFp4()) return true;
  if (static_cast<uint32_t>(weight.bits) != mostLinesOf(scheme.codes)) return false;
  if (scheme.codes == Codes::Table4 || scheme.codes == Codes::Table2) return true;
  return weight.format == WeightFormat::Int && !weight.levels;
}

bool takesScales(Scheme scheme, const WeightSpec& weight, const ActivationSpec& activation) {
  if (scheme.codes == Codes::Floats || scheme.decodesVectors()) return true;
  const WeightBlock block = largestBlock(scheme);
  if (((weight.zeros || activation.keepsZeroPoint()) && !block.hasZeros) || (weight.offsets && !block.hasOffsets))
    return false;
  if (scheme.span == 0) return weight.groupSize == 0 && weight.width <= kMaxExactChannels;
  if (scheme.span != std::gcd(weight.groupSize, size_t{kBlockChannels})) return false;
  const DType dtype = weight.scales.dtype;
  return scheme.scales == Scales::Any || (scheme.scales == Scales::E4m3 && dtype == DType::E4M3) ||
         (scheme.scales == Scales::E8m0 && dtype == DType::E8M0) ||
         (scheme.scales == Scales::Halves && sizeOf(dtype) == 2 && weight.groupSize != 0);
}

// What a tile costs if every multiprocessor works at the same rate, the last wave included.
size_t costOf(const Problem& problem, size_t panels, TileKind kind, size_t multiprocessors) {
  const Tile tile = tileOf(problem.named->scheme, kind);
  if (!sharesLaunch(problem.named->scheme, kind)) panels = problem.panels;
  const size_t tiles = divideUp(panels, tile.panels) * divideUp(problem.tokens, tile.tokens());
  // A warp that has a tensor core to itself cannot keep it quite full, so half tiles count as two thirds.
  const bool endsInHalves = halvesTiles(problem.named->scheme, kind) && halvedTiles(tiles, multiprocessors) > 0;
  return (3 * divideUp(tiles, multiprocessors) - (endsInHalves ? 1 : 0)) * tile.panels * tile.tokens();
}

struct Preferences {
  std::mutex mutex;
  std::map<std::string, TileKind> tiles;
};

Preferences& preferences() {
  static auto& all = *new Preferences;
  return all;
}

}  // namespace

std::string kernelName(const NamedScheme& named, TileKind tile) {
  return std::string(tile == TileKind::Gemv     ? "gemv_"
                     : tile == TileKind::Medium ? "gemm_medium_"
                                                : "gemm_large_") +
         named.name;
}

const NamedScheme& namedScheme(Scheme scheme) { return *std::ranges::find(kSchemes, scheme, &NamedScheme::scheme); }

const NamedScheme& chooseScheme(Device& device, const LayerSpec& spec) {
  for (const NamedScheme& named : kSchemes) {
    if (takesTokens(named.scheme.mma, spec.activation) && takesCodes(named.scheme, spec.weight) &&
        takesScales(named.scheme, spec.weight, spec.activation) &&
        device.hasKernel(kernelName(named, TileKind::Gemv))) {
      return named;
    }
  }
  fail(code::kInternal, "no CUDA kernel fits the layer");
}

const NamedScheme& schemeFor(const NamedScheme& own, size_t tokens) {
  if (!own.scheme.decodesVectors() || tokens <= kMaxGemvTokens) return own;
  return namedScheme(decodedScheme(own.scheme));
}

std::string decoderName(const NamedScheme& named) { return std::string("decode_") + named.name; }

bool Problem::hasChoice(Device& device) const {
  return tokens > kMaxGemvTokens && tokenParts <= tileOf(named->scheme, TileKind::Large).maxParts &&
         device.hasKernel(kernelName(*named, TileKind::Large));
}

std::string Problem::key(const Device& device) const {
  return device.info().name + ", " + named->name + ", " +
         std::to_string(roundUp(tokens, tileOf(named->scheme, TileKind::Medium).tokens())) + "x" +
         std::to_string(blocks * kBlockChannels) + "x" + std::to_string(panels * kPanelRows);
}

size_t halvedTiles(size_t tiles, size_t multiprocessors) {
  return 2 * (tiles % multiprocessors) <= multiprocessors ? tiles % multiprocessors : 0;
}

TileKind chooseTile(Device& device, const Problem& problem, size_t panels) {
  if (problem.tokens <= kMaxGemvTokens) return TileKind::Gemv;
  if (!problem.hasChoice(device)) return TileKind::Medium;
  {
    Preferences& preferred = preferences();
    const std::lock_guard lock(preferred.mutex);
    const auto found = preferred.tiles.empty() ? preferred.tiles.end() : preferred.tiles.find(problem.key(device));
    if (found != preferred.tiles.end()) return found->second;
  }
  // The medium tile moves twice the bytes for each MMA. That this costs it a quarter more time is an estimate.
  const auto cost = [&](TileKind kind) { return costOf(problem, panels, kind, device.info().multiprocessors); };
  return 4 * cost(TileKind::Large) <= 5 * cost(TileKind::Medium) ? TileKind::Large : TileKind::Medium;
}

void preferTile(const std::string& key, std::optional<TileKind> tile) {
  Preferences& preferred = preferences();
  const std::lock_guard lock(preferred.mutex);
  if (tile) {
    preferred.tiles[key] = *tile;
  } else {
    preferred.tiles.erase(key);
  }
}

std::vector<std::string> listKernels(Device& device) {
  std::vector<std::string> names = {"encode",
                                    "encode_with_branch",
                                    "encode_wide",
                                    "pack_adapter",
                                    "lookup",
                                    "log_probability",
                                    "token_draw",
                                    "sampler_step",
                                    "rearrange_elements",
                                    "elementwise",
                                    "rope",
                                    "row_norm",
                                    "group_moments",
                                    "group_norm",
                                    "prepare_attention",
                                    "prepare_coded_attention",
                                    "attention_s8_coded"};
  for (const HeadLayout layout : kFlashLayouts) names.push_back(flashKernelName(layout));
  for (const NamedScheme& named : kSchemes) {
    for (const TileKind tile : kTileKinds) {
      if (device.hasKernel(kernelName(named, tile))) names.push_back(kernelName(named, tile));
    }
    if (named.scheme.decodesVectors() && device.hasKernel(decoderName(named))) names.push_back(decoderName(named));
  }
  return names;
}

}  // namespace dq::cuda
