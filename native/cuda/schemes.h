// Which kernel runs a layer, and in which tile.
#pragma once

#include <optional>
#include <string>

#include "cuda/device.h"
#include "cuda/instances.h"
#include "formats/layer_spec.h"

namespace dq::cuda {

std::string kernelName(const NamedScheme& named, TileKind tile);

const NamedScheme& namedScheme(Scheme scheme);

// The first that fits the layer, of those that the device's code has.
const NamedScheme& chooseScheme(Device& device, const LayerSpec& spec);

// For more tokens than a GEMV takes, vectors are decoded first, and another scheme multiplies them.
const NamedScheme& schemeFor(const NamedScheme& own, size_t tokens);
std::string decoderName(const NamedScheme& named);

// What the choice of a tile depends on.
struct Problem {
  const NamedScheme* named;
  size_t panels;
  size_t blocks;
  size_t tokens;
  size_t tokenParts;

  // Whether both the medium and the large tile can run it. Nothing else is ever tuned, since only they give the same
  // bits.
  bool hasChoice(Device& device) const;
  // Equal for problems that take the same time on the same model of card.
  std::string key(const Device& device) const;
};

// `panels` are those of all the layers that may share its launch.
TileKind chooseTile(Device& device, const Problem& problem, size_t panels);

// A last wave of large tiles that leaves half of the multiprocessors idle is run as half tiles. This is how many it
// has.
size_t halvedTiles(size_t tiles, size_t multiprocessors);

// Overrides the rule for the problems with this key, or with no tile restores it.
void preferTile(const std::string& key, std::optional<TileKind> tile);

// Every kernel that does work for users, of those that the device's code has.
std::vector<std::string> listKernels(Device& device);

}  // namespace dq::cuda
