// Kinds of layer to test, most of them random.
#pragma once

#include <random>

#include "sample_layer.h"

namespace dq::test {

Recipe orbitRecipe(size_t inFeatures, size_t outFeatures);
Recipe randomRecipe(std::mt19937& random);
Recipe randomCodebooks(std::mt19937& random, uint32_t trial);
// Codebooks along columns, every third of them INT4, or lattices.
Recipe randomVectors(std::mt19937& random, uint32_t trial);

}  // namespace dq::test
