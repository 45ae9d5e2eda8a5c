// Every kernel of every instruction set against the float64 reference.
#include <cmath>
#include <cstring>
#include <limits>

#include "cpu/layer.h"
#include "harness.h"
#include "sample_layer.h"

namespace dq::test {
namespace {

constexpr float kGuard = 12345;

std::vector<float> run(const cpu::Context& context, const cpu::Layer& layer, const std::vector<float>& x) {
  const size_t tokens = x.size() / layer.inFeatures();
  std::vector<float> y(tokens * layer.outFeatures() + 64, kGuard);
  layer.forward(context, {DType::F32, x.data(), tokens, layer.inFeatures()}, y.data());
  expect(std::all_of(y.end() - 64, y.end(), [](float value) { return value == kGuard; }));
  y.resize(y.size() - 64);
  return y;
}

bool sameBits(const std::vector<float>& a, const std::vector<float>& b) {
  return std::equal(a.begin(), a.end(), b.begin(), b.end(),
                    [](float x, float y) { return std::bit_cast<uint32_t>(x) == std::bit_cast<uint32_t>(y); });
}

// Runs the batch, and its first token alone, which takes the GEMV.
void conform(const Recipe& recipe, const std::vector<float>& x, uint32_t seed) {
  const SampleLayer sample(recipe, seed);
  std::vector<Bounded> expected;
  for (size_t start = 0; start < x.size(); start += recipe.inFeatures) {
    for (const Bounded& value : sample.forward(x.data() + start)) expected.push_back(value);
  }
  for (const cpu::Kernels& kernels : allKernels()) {
    const cpu::Layer layer(contextFor(kernels), checkLayer(sample.description));
    for (const auto& input : {x, std::vector(x.data(), x.data() + recipe.inFeatures)}) {
      const std::vector<float> y = run(contextFor(kernels), layer, input);
      for (size_t at = 0; at < y.size(); ++at) {
        expect(std::abs(y[at] - expected[at].value) <= expected[at].slack, [&] {
          return recipe.text() + " on " + layer.describeKernel(input.size() / recipe.inFeatures) + ": output " +
                 std::to_string(at) + " is " + std::to_string(y[at]) + ", expected " +
                 std::to_string(expected[at].value) + " +- " + std::to_string(expected[at].slack);
        });
      }
      expect(sameBits(y, run(contextFor(kernels, 1), layer, input)));
    }
  }
}

void conform(const Recipe& recipe, size_t tokens, uint32_t seed = 1) {
  conform(recipe, normals(tokens * recipe.inFeatures, seed + 100), seed);
}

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
  recipe.offsets = recipe.weightFormat == "int" && recipe.activationFormat == "float";
  recipe.meanNorm = pick({false, true});
  recipe.smooth = recipe.rotation != "dense" && pick({false, true});
  recipe.shift = recipe.rotation != "dense" && from(0, 3) == 0 ? 0.75f : 0;
  recipe.ordered = pick({false, true});
  recipe.rank = pick({0u, 1u, 16u, 32u, 47u, 70u});
  recipe.branchType = pick({DType::F32, DType::F16, DType::BF16});
  return recipe;
}

const Test randomLayers("random layers agree with float64", [] {
  std::mt19937 random(2026);
  for (uint32_t trial = 0; trial < 500; ++trial) conform(randomRecipe(random), 2 + trial % 12, trial);
});

const Test seams("token counts at the seams of tiles and tasks", [] {
  for (const size_t tokens : {119u, 120u, 128u, 129u, 248u, 249u}) {
    conform(orbitRecipe(64, 65), tokens);
    conform({.inFeatures = 40, .outFeatures = 3, .groupSize = 16}, tokens);
    conform({.inFeatures = 33, .outFeatures = 3, .activationFormat = "float", .activationBits = 16}, tokens);
  }
  Recipe dense = orbitRecipe(20, 2);
  dense.rotation = "dense";
  conform(dense, 515);
});

const Test groupSizes("the unrolled group sizes, paired or not, with full and short tiles", [] {
  for (const size_t groupSize : {16u, 32u, 64u}) {
    for (const int bits : {4, 8}) {
      for (const bool zeros : {false, true}) {
        conform({.inFeatures = 330,
                 .outFeatures = 70,
                 .groupSize = groupSize,
                 .weightZeros = zeros,
                 .activationBits = bits,
                 .rank = 32},
                13);
      }
    }
  }
  conform({.inFeatures = 70, .outFeatures = 3, .groupSize = 64, .rank = 5}, 250);
  // The limit of pairing, and one past it.
  for (const int level : {64, 65}) {
    conform({.inFeatures = 128,
             .outFeatures = 1,
             .largestWeightLevel = level,
             .groupSize = 64,
             .activationBits = 7,
             .extreme = true},
            std::vector<float>(9 * 128, -1), 1);
  }
});

const Test blockSizes("every pass structure of the Hadamard transform", [] {
  for (size_t width = 64; width <= 4096; width *= 2) conform(orbitRecipe(width, 5), 2);
});

const Test extremes("the largest levels neither saturate nor overflow", [] {
  for (const size_t width : {size_t{320}, size_t{65536}, size_t{140000}}) {
    for (const float sign : {1.0f, -1.0f}) {
      const std::vector<float> x(2 * width, sign);
      for (const char* format : {"int", "int-zero-point"}) {
        for (const int bits : {7, 8}) {
          conform({.inFeatures = width,
                   .outFeatures = 1,
                   .weightBits = 8,
                   .weightZeros = true,
                   .activationFormat = format,
                   .activationBits = bits,
                   .extreme = true},
                  x, 1);
        }
      }
      // The limit of pairing, and one past it.
      for (const int level : {64, 65}) {
        conform(
            {.inFeatures = width, .outFeatures = 1, .largestWeightLevel = level, .activationBits = 7, .extreme = true},
            x, 1);
      }
    }
  }
});

const Test magnitudes("huge and tiny tokens lose nothing", [] {
  for (const float magnitude : {1e-30f, 1e30f}) {
    std::vector<float> x = normals(2 * 192, 5);
    for (float& value : x) value *= magnitude;
    conform(orbitRecipe(192, 9), x, 1);
    conform({.inFeatures = 192, .groupSize = 32, .smooth = true, .rank = 3}, x, 1);
    conform({.inFeatures = 192, .groupSize = 32}, x, 1);
    conform({.inFeatures = 192, .groupSize = 16, .activationFormat = "nvfp4", .weightFormat = "fp4"}, x, 1);
    conform({.inFeatures = 192, .groupSize = 32, .activationFormat = "mxfp4", .weightFormat = "fp4"}, x, 1);
    conform({.inFeatures = 192, .activationFormat = "float", .activationBits = 16}, x, 1);
  }
});

const Test isolation("a non-finite token gives NaN, a zero token the bias, and neither touches another", [] {
  std::mt19937 random(7);
  for (uint32_t trial = 0; trial < 80; ++trial) {
    Recipe recipe = randomRecipe(random);
    recipe.shift = 0;
    const SampleLayer sample(recipe, trial);
    const std::vector<float> clean = normals(5 * recipe.inFeatures, trial);
    std::vector<float> x = clean;
    x[2 * recipe.inFeatures - 1] = std::numeric_limits<float>::quiet_NaN();
    x[2 * recipe.inFeatures] = -std::numeric_limits<float>::infinity();
    std::fill_n(x.data() + 3 * recipe.inFeatures, recipe.inFeatures, 0.0f);
    for (const cpu::Kernels& kernels : allKernels()) {
      const cpu::Context context = contextFor(kernels);
      const cpu::Layer layer(context, checkLayer(sample.description));
      const std::vector<float> y = run(context, layer, x);
      const std::vector<float> usual = run(context, layer, clean);
      const std::vector<float> alone =
          run(context, layer, {x.data() + recipe.inFeatures, x.data() + 2 * recipe.inFeatures});
      for (size_t row = 0, n = recipe.outFeatures; row < n; ++row) {
        expect(y[row] == usual[row] && y[4 * n + row] == usual[4 * n + row]);
        expect(std::isnan(y[n + row]) && std::isnan(y[2 * n + row]) && std::isnan(alone[row]));
        expect(y[3 * n + row] == sample.description.tensors.at("bias").as<float>()[row]);
      }
      expect(run(context, layer, {}).empty());
    }
  }
});

const Test identical("with one scale per row, every instruction set and batch size gives the same bits", [] {
  Recipe recipe = orbitRecipe(1100, 70);
  recipe.rounds = 2;
  recipe.unbiased = true;
  const SampleLayer sample(recipe, 3);
  const std::vector<float> x = normals(50 * recipe.inFeatures, 4);
  std::vector<float> first;
  for (const cpu::Kernels& kernels : allKernels()) {
    const cpu::Context context = contextFor(kernels);
    const cpu::Layer layer(context, checkLayer(sample.description));
    expect((layer.describeKernel(50).find("paired") != std::string::npos) == kernels.pairing);
    if (first.empty()) first = run(context, layer, x);
    expect(sameBits(first, run(context, layer, x)));
    expect(sameBits({first.data(), first.data() + 70}, run(context, layer, {x.data(), x.data() + 1100})));
  }
});

const Test roundTrip("packed weights export their tensors, and dequantize through the inverse transform", [] {
  std::mt19937 random(11);
  for (uint32_t trial = 0; trial < 120; ++trial) {
    const Recipe recipe = randomRecipe(random);
    const SampleLayer sample(recipe, trial);
    const LayerSpec spec = checkLayer(sample.description);
    const cpu::Context context = contextFor(allKernels()[trial % allKernels().size()]);
    const cpu::Layer layer(context, spec);
    std::vector<uint8_t> codes(spec.weight.codes.elements());
    std::vector<uint8_t> scales(spec.weight.scales.elements() * sizeOf(spec.weight.scales.dtype));
    std::vector<uint8_t> offsets(scales.size());
    std::vector<uint8_t> zeros(spec.weight.scales.elements());
    layer.weights().exportTensors(context, {codes.data(), scales.data(), zeros.data(), offsets.data()});
    expect(!recipe.offsets || std::memcmp(offsets.data(), spec.weight.offsets.data, offsets.size()) == 0);
    expect(std::memcmp(codes.data(), spec.weight.codes.data, codes.size()) == 0);
    expect(std::memcmp(scales.data(), spec.weight.scales.data, scales.size()) == 0);
    expect(!recipe.weightZeros || std::memcmp(zeros.data(), spec.weight.zeros.data, zeros.size()) == 0);

    // W x must equal W' (transformed x) plus the branch, for any x.
    std::vector<float> weight(recipe.outFeatures * recipe.inFeatures);
    layer.dequantize(context, 0, recipe.outFeatures, weight.data());
    const std::vector<float> x = normals(recipe.inFeatures, trial);
    const std::vector<double> rotated = sample.transform(x.data(), 0);
    const std::vector<Bounded> branch = sample.branch(x.data());
    for (size_t row = 0; row < recipe.outFeatures; ++row) {
      double difference = branch[row].value;
      double squaredNorm = 0;
      for (size_t at = 0; at < sample.width(); ++at) {
        const double stored = sample.transformedWeights()[row * sample.width() + at];
        difference += stored * rotated[at] - (at < x.size() ? double{weight[row * x.size() + at]} * x[at] : 0);
        squaredNorm += stored * stored;
      }
      expect(std::abs(difference) <= 64 * 0x1p-24 * std::sqrt(squaredNorm) + branch[row].slack,
             [&] { return recipe.text(); });
    }
  }
});

}  // namespace
}  // namespace dq::test
