// Every kernel of every back end against the float64 reference.
#include <cmath>
#include <cstring>
#include <limits>

#include "backend.h"
#include "cpu/layer.h"
#include "cpu/tokens.h"
#include "harness.h"
#include "recipes.h"

namespace dq::test {
namespace {

constexpr uint8_t kGuard = 0xa5;

struct Types {
  DType input = DType::F32;
  DType output = DType::F32;
};

std::vector<float> widen(DType dtype, const std::vector<uint8_t>& bytes) {
  std::vector<float> values(bytes.size() / sizeOf(dtype));
  for (size_t index = 0; index < values.size(); ++index) values[index] = floatAt(dtype, bytes.data(), index);
  return values;
}

std::vector<float> run(const PackedLayer& layer, const Recipe& recipe, const std::vector<float>& x, Types types = {},
                       bool other = false, const Prologue& prologue = {}) {
  const size_t tokens = x.size() / recipe.inFeatures;
  const std::vector<uint8_t> input = narrow(types.input, x);
  std::vector<uint8_t> y(tokens * recipe.outFeatures * sizeOf(types.output) + 256, kGuard);
  Output output;
  output.outType = types.output;
  output.out = y.data();
  layer.forward({types.input, input.data(), tokens, recipe.inFeatures}, prologue, output, other);
  expect(std::all_of(y.end() - 256, y.end(), [](uint8_t value) { return value == kGuard; }));
  y.resize(y.size() - 256);
  return widen(types.output, y);
}

bool sameBits(const std::vector<float>& a, const std::vector<float>& b) {
  return std::equal(a.begin(), a.end(), b.begin(), b.end(),
                    [](float x, float y) { return std::bit_cast<uint32_t>(x) == std::bit_cast<uint32_t>(y); });
}

// Half a unit in the last place.
double roundingOf(DType dtype, double size) {
  return dtype == DType::F32 ? 0 : dtype == DType::F16 ? std::max(size * 0x1p-11, 0x1p-25) : size * 0x1p-8;
}

// Runs the batch, and its first token alone, which takes the GEMV.
void conform(const Recipe& recipe, const std::vector<float>& unrounded, uint32_t seed, Types types = {}) {
  const SampleLayer sample(recipe, seed);
  const LayerSpec spec = checkLayer(sample.description);
  const std::vector<float> x = widen(types.input, narrow(types.input, unrounded));
  std::vector<Bounded> expected;
  for (size_t start = 0; start < x.size(); start += recipe.inFeatures) {
    const double productError = allBackends().front()->productError(types.input, types.output);
    for (const Bounded& value : sample.forward(x.data() + start, productError)) expected.push_back(value);
  }
  for (const auto& backend : allBackends()) {
    const auto layer = backend->pack(spec);
    expect(
        std::ranges::equal(layer->codes(), std::span(spec.weight.codes.as<uint8_t>(), spec.weight.codes.elements())));
    for (const auto& input : {x, std::vector(x.data(), x.data() + recipe.inFeatures)}) {
      const std::vector<float> y = run(*layer, recipe, input, types);
      for (size_t at = 0; at < y.size(); ++at) {
        const auto [value, slack] = expected[at];
        expect(std::abs(y[at] - value) <= slack + roundingOf(types.output, std::abs(value) + slack), [&] {
          return recipe.text() + " on " + layer->describeKernel(input.size() / recipe.inFeatures) + ": output " +
                 std::to_string(at) + " is " + std::to_string(y[at]) + ", expected " +
                 std::to_string(expected[at].value) + " +- " + std::to_string(expected[at].slack);
        });
      }
      expect(sameBits(y, run(*layer, recipe, input, types, true)));
    }
  }
}

void conform(const Recipe& recipe, size_t tokens, uint32_t seed = 1, Types types = {}) {
  conform(recipe, normals(tokens * recipe.inFeatures, seed + 100), seed, types);
}

const ConformanceTest randomLayers("random layers agree with float64", [] {
  std::mt19937 random(2026);
  for (uint32_t trial = 0; trial < 500; ++trial) conform(randomRecipe(random), 2 + trial % 12, trial);
});

const ConformanceTest batches("random layers agree with float64 on batches, in all dtypes", [] {
  std::mt19937 random(4);
  for (uint32_t trial = 0; trial < 72; ++trial) {
    Recipe recipe = randomRecipe(random);
    recipe.inFeatures = std::min<size_t>(recipe.inFeatures, 330);
    // bf16 has f32's range; f16 needs outputs below 65504.
    const Types types{static_cast<DType>(trial % 3), trial % 2 == 0 ? DType::F32 : DType::BF16};
    conform(recipe, trial % 8 == 0 ? 7 : 33 + trial % 5, trial, types);
  }
});

const ConformanceTest commonFormats("the formats that have kernels of their own, in every tile", [] {
  const Recipe formats[] = {
      {},
      {.groupSize = 64, .scaleType = DType::BF16, .smooth = true, .rank = 32},
      {.groupSize = 128, .activationFormat = "int-unsigned", .scaleType = DType::F16, .shift = 0.75f},
      {.activationBits = 8},
      {.groupSize = 64, .activationBits = 8, .scaleType = DType::F16},
      orbitRecipe(0, 0),
      {.weightBits = 2, .largestWeightLevel = 63},
      {.weightBits = 3, .largestWeightLevel = 127},
      {.weightBits = 8, .activationBits = 8},
      {.groupSize = 16, .activationFormat = "nvfp4", .weightFormat = "fp4", .rowScales = true, .rank = 32},
      {.groupSize = 32, .activationFormat = "mxfp4", .weightFormat = "fp4"},
      {.groupSize = 128,
       .weightZeros = true,
       .activationFormat = "float",
       .activationBits = 16,
       .scaleType = DType::F16},
  };
  for (Recipe recipe : formats) {
    // One more block than the deepest pipeline has stages, and one more panel than the widest tile.
    recipe.inFeatures = 300;
    recipe.outFeatures = 259;
    conform(recipe, 109, 1, {DType::F16, DType::F16});
  }
});

const ConformanceTest groupOffsets("group offsets meet integer tokens", [] {
  uint32_t seed = 0;
  for (const char* format : {"int", "int-zero-point"}) {
    for (const size_t groupSize : {0u, 16u, 32u, 96u, 512u}) {
      Recipe recipe{.inFeatures = groupSize == 16 ? 1100u : 600u, .outFeatures = 70, .groupSize = groupSize};
      recipe.activationFormat = format;
      recipe.activationBits = ++seed % 4 == 2 ? 4 : 8;
      recipe.scaleType = DType::F16;
      recipe.offsets = true;
      conform(recipe, 13, seed);
    }
  }
});

const Test bf16("bf16 tokens take the bf16 GEMM where there is one, and lose nothing by it", [] {
  uint32_t seed = 0;
  for (const size_t groupSize : {0u, 16u, 48u, 64u, 128u, 512u}) {
    Recipe recipe{.inFeatures = 570, .outFeatures = 70, .weightBits = seed % 3 == 0 ? 8 : 4, .groupSize = groupSize};
    recipe.activationFormat = "float";
    recipe.activationBits = 16;
    recipe.weightZeros = ++seed % 2 == 0;
    recipe.offsets = recipe.ordered = seed % 3 == 0;
    recipe.rank = seed == 2 ? 16 : 0;
    conform(recipe, 9 + seed, seed, {DType::BF16, DType::F32});
    const SampleLayer sample(recipe, seed);
    for (const cpu::Kernels& kernels : allKernels()) {
      const cpu::Layer layer(contextFor(kernels), checkLayer(sample.description));
      expect(layer.describeKernel(9, DType::BF16).ends_with("bf16 GEMM") == kernels.bf16Dots);
    }
  }
});

const ConformanceTest codebooks("additive codebooks of any shape, by tables and by tiles", [] {
  std::mt19937 random(6);
  for (uint32_t trial = 0; trial < 60; ++trial) {
    const Recipe recipe = randomCodebooks(random, trial);
    conform(recipe, std::array{2u, 7u, 9u, 35u, 3u}[trial % 5], trial,
            {static_cast<DType>(trial % 3), trial % 7 == 0 ? DType::BF16 : DType::F32});
  }
  // Past one kernel call's tokens, and past one decoded panel's.
  for (const size_t tokens : {129u, 1201u}) {
    conform({.inFeatures = 70, .outFeatures = 65, .activationBits = 8, .weightFormat = "lifted", .vectorLength = 7},
            tokens);
  }
  // The largest sums, whose table entries do not fit 16 bits.
  for (const size_t length : {8u, 32u}) {
    conform({.inFeatures = 330,
             .outFeatures = 300,
             .activationBits = 8,
             .extreme = true,
             .weightFormat = "additive",
             .codebooks = 1,
             .vectorLength = length},
            std::vector<float>(2 * 330, 1), 1);
  }
});

const ConformanceTest vectors("codebooks along columns and lattices of any shape, fused and by tiles", [] {
  std::mt19937 random(8);
  for (uint32_t trial = 0; trial < 90; ++trial) {
    conform(randomVectors(random, trial), std::array{2u, 35u, 9u, 3u, 34u, 7u, 2u}[trial % 7], trial,
            {static_cast<DType>(trial % 3), trial % 8 == 0 ? DType::BF16 : DType::F32});
  }
  // Several decoded panels, and on a GPU several slices.
  for (const int bits : {4, 8, 16}) {
    conform({.inFeatures = 130,
             .outFeatures = 530,
             .activationFormat = bits == 16 ? "float" : "int",
             .activationBits = bits,
             .weightFormat = "columns",
             .rank = 40,
             .codeBits = 12,
             .vectorLength = 6,
             .int4 = true},
            129);
  }
});

const ConformanceTest bands("a batch of more tiles than run together",
                            [] { conform({.inFeatures = 20, .outFeatures = 259}, 1030); });

const ConformanceTest seams("token counts at the seams of tiles and tasks", [] {
  for (const size_t tokens : {8u, 9u, 32u, 33u, 119u, 120u, 128u, 129u, 132u, 133u, 248u, 249u, 265u}) {
    conform(orbitRecipe(64, 65), tokens);
    conform({.inFeatures = 40, .outFeatures = 3, .groupSize = 16}, tokens);
    conform({.inFeatures = 33, .outFeatures = 3, .activationFormat = "float", .activationBits = 16}, tokens);
  }
  conform({.inFeatures = 70, .outFeatures = 3, .activationFormat = "float", .activationBits = 16}, 529);
  Recipe dense = orbitRecipe(20, 2);
  dense.rotation = "dense";
  conform(dense, 515);
});

const ConformanceTest blockRotations("block-diagonal rotations, at the seams of their tiles", [] {
  for (const size_t inFeatures : {20u, 190u, 256u}) {
    for (const size_t tokens : {1u, 24u, 53u}) {
      Recipe recipe{.inFeatures = inFeatures, .outFeatures = 5, .groupSize = inFeatures > 128 ? 128u : 0u};
      recipe.rotation = "blocks";
      recipe.activationFormat = tokens == 24 ? "int" : "int-zero-point";
      recipe.ordered = tokens != 24;
      recipe.smooth = tokens != 1;
      recipe.rank = tokens == 53 ? 16 : 0;
      conform(recipe, tokens);
    }
  }
});

const ConformanceTest groupSizes("the unrolled group sizes, paired or not, with full and short tiles", [] {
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

const ConformanceTest blockSizes("every pass structure of the Hadamard transform", [] {
  for (size_t width = 64; width <= 4096; width *= 2) conform(orbitRecipe(width, 5), 2);
});

const ConformanceTest extremes("the largest levels neither saturate nor overflow", [] {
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

const ConformanceTest narrowSums("tokens of one sign and every size overflow no 16-bit partial sum", [] {
  constexpr size_t kWidth = 320;
  constexpr size_t kTokensOfASize = 12;
  for (const size_t groupSize : {0u, 32u, 64u, 128u}) {
    std::vector<float> x;
    for (const float level : {1.f, -3.f, 4.f, -5.f, 9.f, -12.f, 16.f, -17.f, 34.f, -48.f, 63.f}) {
      // One channel of each group sets the scale, so the others are coded as `level`.
      for (size_t at = 0; at < kTokensOfASize * kWidth; ++at) x.push_back(at % (groupSize ? 32 : kWidth) ? level : 63);
    }
    conform({.inFeatures = kWidth, .weightBits = 8, .groupSize = groupSize, .activationBits = 7}, x, 1);
  }
});

const ConformanceTest magnitudes("huge and tiny tokens lose nothing", [] {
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

const ConformanceTest isolation("a non-finite token gives NaN, a zero token the bias, and neither touches another", [] {
  std::mt19937 random(7);
  for (uint32_t trial = 0; trial < 90; ++trial) {
    Recipe recipe = trial < 72   ? randomRecipe(random)
                    : trial < 80 ? randomCodebooks(random, trial + 18)
                                 : randomVectors(random, trial);
    recipe.shift = 0;
    const SampleLayer sample(recipe, trial);
    const std::vector<float> clean = normals(5 * recipe.inFeatures, trial);
    std::vector<float> x = clean;
    x[2 * recipe.inFeatures - 1] = std::numeric_limits<float>::quiet_NaN();
    x[2 * recipe.inFeatures] = -std::numeric_limits<float>::infinity();
    std::fill_n(x.data() + 3 * recipe.inFeatures, recipe.inFeatures, 0.0f);
    for (const auto& backend : allBackends()) {
      const auto layer = backend->pack(checkLayer(sample.description));
      const std::vector<float> y = run(*layer, recipe, x);
      const std::vector<float> usual = run(*layer, recipe, clean);
      const std::vector<float> alone =
          run(*layer, recipe, {x.data() + recipe.inFeatures, x.data() + 2 * recipe.inFeatures});
      for (size_t row = 0, n = recipe.outFeatures; row < n; ++row) {
        expect(y[row] == usual[row] && y[4 * n + row] == usual[4 * n + row]);
        expect(std::isnan(y[n + row]) && std::isnan(y[2 * n + row]) && std::isnan(alone[row]));
        expect(y[3 * n + row] == sample.description.tensors.at("bias").as<float>()[row]);
      }
      expect(run(*layer, recipe, {}).empty());
    }
  }
});

const ConformanceTest identical(
    "with one scale per row, every back end and batch size gives the portable kernels' bits", [] {
      Recipe rotated = orbitRecipe(1100, 70);
      rotated.rounds = 2;
      rotated.unbiased = true;
      Recipe twoBuffers = orbitRecipe(16384, 3);
      twoBuffers.rounds = 2;
      const Recipe recipes[] = {
          rotated,
          {.inFeatures = 1100, .outFeatures = 70, .activationBits = 8, .weightFormat = "additive"},
          {.inFeatures = 1100, .outFeatures = 70},
          {.inFeatures = 1100, .outFeatures = 70, .weightBits = 8, .activationBits = 8},
          orbitRecipe(16384, 3),
          twoBuffers,
          orbitRecipe(65536, 3)};
      for (const Recipe& recipe : recipes) {
        const SampleLayer sample(recipe, 3);
        const LayerSpec spec = checkLayer(sample.description);
        const std::vector<float> x = normals((recipe.inFeatures < 2000 ? 50 : 2) * recipe.inFeatures, 4);
        const std::vector<float> first = run(*cpuBackends().front()->pack(spec), recipe, x);
        std::vector<float> firstToken = x;
        std::vector<float> firstRow = first;
        firstToken.resize(recipe.inFeatures);
        firstRow.resize(recipe.outFeatures);
        for (const auto& backend : allBackends()) {
          const auto layer = backend->pack(spec);
          expect(sameBits(first, run(*layer, recipe, x)), [&] { return recipe.text(); });
          expect(sameBits(firstRow, run(*layer, recipe, firstToken)));
        }
      }
    });

const Test pairing("a batch is paired wherever the instruction set pairs", [] {
  const SampleLayer sample(orbitRecipe(1100, 70), 3);
  for (const cpu::Kernels& kernels : allKernels()) {
    const cpu::Layer layer(contextFor(kernels), checkLayer(sample.description));
    expect((layer.describeKernel(50).find("paired") != std::string::npos) == kernels.pairing);
  }
});

const ConformanceTest fusedPrologue("a fused norm and modulation give the bits of running them first", [] {
  constexpr size_t kTokens = 18;
  std::mt19937 random(5);
  for (uint32_t trial = 0; trial < 45; ++trial) {
    const Recipe recipe = randomRecipe(random);
    const SampleLayer sample(recipe, trial);
    const size_t width = recipe.inFeatures;
    std::vector<float> x = normals(kTokens * width, trial);
    for (float& value : x) value = (value + 2) * std::array{1.0f, 1e-25f, 1e30f}[trial / 9 % 3];
    const auto dtype = static_cast<DType>(trial / 3 % 3);
    const std::vector<uint8_t> operands = narrow(dtype, normals(7 * width, 2));
    const auto rows = [&](size_t first, size_t count) {
      return random() % 4 == 0
                 ? RepeatedRows{}
                 : RepeatedRows{Matrix{dtype, operands.data(), 7, width}.slice(first, count), kTokens / count};
    };
    const Prologue prologue{static_cast<Norm>(trial % 3), 1e-5, rows(0, 1), rows(1, 1), rows(2, 2), rows(4, 3), {}};
    std::vector<float> prepared(x.size());
    cpu::applyPrologue(contextFor(allKernels().front()), prologue, {DType::F32, x.data(), kTokens, width},
                       prepared.data());
    for (const auto& backend : allBackends()) {
      const auto layer = backend->pack(checkLayer(sample.description));
      expect(sameBits(run(*layer, recipe, x, {}, false, prologue), run(*layer, recipe, prepared)),
             [&] { return recipe.text(); });
    }
  }
});

const Test roundTrip("packed weights export their tensors, and dequantize through the inverse transform", [] {
  std::mt19937 random(11);
  for (uint32_t trial = 0; trial < 200; ++trial) {
    const Recipe recipe = trial < 120   ? randomRecipe(random)
                          : trial < 150 ? randomCodebooks(random, trial)
                                        : randomVectors(random, trial);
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
