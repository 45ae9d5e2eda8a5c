#include "recipes.h"

#include <algorithm>

namespace dq::test {

Recipe orbitRecipe(size_t inFeatures, size_t outFeatures) {
  return {.inFeatures = inFeatures,
          .outFeatures = outFeatures,
          .largestWeightLevel = 61,
          .activationFormat = "levels",
          .rotation = "hadamard"};
}

Recipe randomRecipe(std::mt19937& random) {
  const auto pick = [&]<class Value>(std::initializer_list<Value> values) {
    return values.begin()[random() % values.size()];
  };
  const auto from = [&](uint32_t least, uint32_t most) {
    return least + static_cast<uint32_t>(random() % (most - least + 1));
  };
  Recipe recipe;
  recipe.inFeatures = from(1, pick({40u, 300u, 700u}));
  recipe.outFeatures = from(1, 140);
  recipe.weightBits = static_cast<int>(from(2, 8));
  recipe.largestWeightLevel = recipe.weightBits <= 6 ? pick({0, 0, 63, 127}) : 0;
  recipe.weightZeros = recipe.largestWeightLevel == 0 && pick({false, true});
  recipe.groupSize = pick({0u, 0u, 0u, 16u, 32u, 48u, 64u, 128u, 320u, 512u});
  recipe.scaleType = pick({DType::F32, DType::F16, DType::BF16});
  recipe.activationFormat = pick({"float", "int", "int-zero-point", "levels"});
  const bool levels = recipe.activationFormat == "levels";
  recipe.activationBits =
      recipe.activationFormat == "float" ? 16 : static_cast<int>(levels ? from(2, 6) : std::min(from(2, 10), 8u));
  recipe.largestTokenLevel = pick({64, 127});
  recipe.unbiased = pick({false, true});
  recipe.rotation = levels ? pick({"hadamard", "hadamard", "dense"}) : pick({"none", "none", "hadamard"});
  recipe.rounds = from(1, 3);
  recipe.permuted = pick({true, true, false});
  if (pick({false, true})) return recipe;

  if (!levels && pick({false, true})) recipe.activationFormat = pick({"int-unsigned", "int-clipped"});
  if (recipe.activationFormat != "float") recipe.activationBits = std::min(recipe.activationBits, 8);
  if (levels && from(0, 5) == 0) recipe.activationBits = 1;
  recipe.weightFormat = pick({"int", "int", "fp4", "fp4", "ternary"});
  if (recipe.weightFormat != "int") {
    recipe.largestWeightLevel = 0;
    recipe.weightZeros = false;
  }
  if (recipe.weightFormat == "fp4") {
    recipe.weightBits = 4;
    recipe.groupSize = pick({16u, 32u});
    if (from(0, 2) > 0) {
      recipe.activationFormat = recipe.groupSize == 16 ? "nvfp4" : "mxfp4";
      recipe.activationBits = 4;
    }
  }
  recipe.rowScales = pick({false, true});
  recipe.offsets = recipe.weightFormat == "int" && (recipe.activationFormat == "float" || recipe.weightBits % 2 == 0);
  recipe.meanNorm = pick({false, true});
  recipe.smooth = recipe.rotation != "dense" && pick({false, true});
  recipe.shift = recipe.rotation != "dense" && from(0, 3) == 0 ? 0.75f : 0;
  recipe.ordered = pick({false, true});
  recipe.rank = pick({0u, 1u, 16u, 32u, 47u, 70u});
  recipe.branchType = pick({DType::F32, DType::F16, DType::BF16});
  return recipe;
}

Recipe randomCodebooks(std::mt19937& random, uint32_t trial) {
  Recipe recipe = randomRecipe(random);
  const size_t shapes[][3] = {{2, 8, 8},  {1, 8, 8},   {4, 8, 8},   {4, 8, 16}, {8, 8, 32},
                              {1, 16, 8}, {2, 12, 8},  {1, 15, 9},  {3, 8, 9},  {1, 8, 4},
                              {2, 9, 5},  {1, 13, 16}, {20, 8, 64}, {5, 8, 8},  {1, 10, 24}};
  const size_t* shape = shapes[trial / 2 % std::size(shapes)];
  recipe.codebooks = shape[0];
  recipe.codeBits = shape[1];
  recipe.vectorLength = shape[2];
  const bool lifted = recipe.codeBits == 8 && recipe.codebooks <= 8 && trial % 4 < 2;
  recipe.weightFormat = lifted ? "lifted" : "additive";
  if (trial % 3 == 0) recipe.rotation = "kronecker";
  recipe.groupSize = 0;
  recipe.outFeatures *= 2;
  recipe.weightZeros = recipe.offsets = false;
  recipe.activationFormat = trial % 2 == 0 ? "float" : "int";
  recipe.activationBits = trial % 2 == 0 ? 16 : 8;
  return recipe;
}

Recipe randomVectors(std::mt19937& random, uint32_t trial) {
  Recipe recipe = randomCodebooks(random, trial);
  const auto upTo = [&](size_t most) { return 1 + random() % most; };
  if (trial % 5 < 2) {
    recipe.weightFormat = "lattice";
    recipe.vectorLength = size_t{4} << upTo(3);
    recipe.latticeColumns = 64 * upTo(3);
    recipe.extreme = trial % 7 == 0;
    return recipe;
  }
  recipe.weightFormat = "columns";
  recipe.vectorLength = upTo(16);
  recipe.codeBits = trial % 11 == 0 ? 16 : upTo(13);
  recipe.int4 = trial % 5 == 2;
  if (recipe.int4) {
    if (trial % 4 == 0) return recipe;
    recipe.activationFormat = trial % 3 == 0 ? "int-zero-point" : "int";
    recipe.activationBits = 4;
    return recipe;
  }
  recipe.residualBits = trial % 22 == 0 ? 16 : upTo(2) == 1 ? upTo(13) : 0;
  recipe.columnGroups = upTo(recipe.codeBits == 16 ? 1 : 4);
  recipe.outlierColumns = upTo(2) == 1 ? upTo(90) : 0;
  return recipe;
}

}  // namespace dq::test
