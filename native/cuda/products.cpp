#include "cuda/products.h"

#include <algorithm>

#include "core/numbers.h"

namespace dq::cuda {
namespace {

// Only the layer's shape decides, so its bits are the same on every card and beside any other layer.
uint32_t splitsOf(const GemmParams& params, Tile tile) {
  constexpr uint32_t kEnoughBlocks = 192;
  constexpr uint32_t kMostSplits = 16;
  uint32_t splits = 1;
  while (splits < kMostSplits && splits * params.panels < kEnoughBlocks &&
         2 * splits * tile.depthWarps <= params.blocks)
    splits *= 2;
  return splits;
}

// These all store their codes as bit planes, so the kernel for any width can run them side by side.
bool hasPlanes(const Product& product) {
  const Scheme scheme = product.problem.named->scheme;
  return scheme.mma == Mma::S8 && scheme.span == 0 && scheme.codes != Codes::Widened4 && !scheme.decodesVectors();
}

void shareGemvKernel(std::vector<Product>& products) {
  const auto first = std::ranges::find_if(products, hasPlanes);
  const auto differs = [&](const Product& other) {
    return hasPlanes(other) && other.problem.named != first->problem.named;
  };
  if (std::ranges::none_of(products, differs)) return;
  const NamedScheme& any = namedScheme({Mma::S8, Codes::Any, 0, Scales::None});
  for (Product& product : products) {
    if (hasPlanes(product)) product.problem.named = &any;
  }
}

void launchTogether(Work& work, const NamedScheme& named, TileKind kind, std::span<const GemmParams> products,
                    const DirectInput& direct) {
  const DeviceInfo& gpu = work.device().info();
  const Tile tile = tileOf(named.scheme, kind);
  Products launch{{}, 0, direct.input, direct.factor, direct.columns, {}};
  std::ranges::fill(launch.starts, UINT32_MAX);
  std::ranges::copy(products, launch.each);
  const std::span<GemmParams> all(launch.each, products.size());
  size_t tiles = 0;
  size_t counters = 0;
  for (GemmParams& params : all) {
    if (kind == TileKind::Gemv) params.splits = splitsOf(params, tile);
    launch.starts[&params - launch.each] = narrow32(tiles);
    tiles += divideUp(params.panels, tile.panels) * divideUp(params.output.tokens, tile.tokens()) * params.splits;
    if (params.splits > 1) counters += size_t{params.panels} * params.octets;
  }
  uint32_t* arrivals = work.counters(counters);
  for (GemmParams& params : all) {
    if (params.splits == 1) continue;
    params.arrivals = std::exchange(arrivals, arrivals + params.panels * params.octets);
    params.partials =
        work.scratchFor<uint32_t>(size_t{params.splits} * params.output.tokens * params.panels * kPanelRows);
  }
  const size_t halved = halvesTiles(named.scheme, kind) ? halvedTiles(tiles, gpu.multiprocessors) : 0;
  launch.wholeTiles = narrow32(tiles - halved);
  work.launch(kernelName(named, kind), {tiles + halved}, tile.threads(),
              sharedBytesOf(named.scheme, kind, gpu.capability >= 80), launch);
}

}  // namespace

void launchProducts(Work& work, std::vector<Product> products, const DirectInput& direct) {
  if (!products.empty() && products.front().problem.tokens <= kMaxGemvTokens) shareGemvKernel(products);
  struct Launch {
    const NamedScheme* named;
    TileKind kind;
    std::vector<GemmParams> products;
  };
  std::vector<Launch> launches;
  for (const auto& [problem, params] : products) {
    size_t panels = 0;
    for (const Product& other : products) panels += other.problem.named == problem.named ? other.problem.panels : 0;
    const TileKind kind = chooseTile(work.device(), problem, panels);
    const auto found = std::ranges::find_if(launches, [&, named = problem.named](const Launch& launch) {
      return launch.named == named && launch.kind == kind && launch.products.size() < kMaxProducts &&
             sharesLaunch(named->scheme, kind);
    });
    (found != launches.end() ? *found : launches.emplace_back(Launch{problem.named, kind, {}}))
        .products.push_back(params);
  }
  for (const Launch& launch : launches) launchTogether(work, *launch.named, launch.kind, launch.products, direct);
}

}  // namespace dq::cuda
