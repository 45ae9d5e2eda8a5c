// Attention in every number format, on every instruction set or GPU, against float64.
#include <cmath>
#include <cstring>
#include <random>
#include <span>

#include "backend.h"
#include "cpu/ops/ops.h"
#include "harness.h"
#include "sample_layer.h"

namespace dq::test {
namespace {

struct Format {
  std::string_view name;
  uint32_t bits;
  // Of the relative error over all outputs, where scores have a deviation of 1.
  double tolerance;
};

// Rounding a Gaussian vector to 8 bits costs 0.7%. Queries, keys, probabilities and values each add that in squares,
// and keys that are centred on one of their own are 1.4 times as long. The others are a few units in the last place.
constexpr Format kFormats[] = {
    {"f32", 32, 0x1p-19}, {"f32 on f16", 16, 0x1p-10}, {"bf16", 32, 0x1p-8}, {"int8", 8, 0.025}};

struct Problem {
  uint32_t sequences = 1;
  uint32_t kvHeads = 1;
  uint32_t group = 1;
  uint32_t width = 64;
  uint32_t queries = 50;
  uint32_t keys = 300;
  bool causal = false;
  uint32_t window = 0;
  std::vector<float> q{}, k{}, v{}, keyMask{}, bias{};

  // With bf16 numbers, which every format can take.
  Problem& fill(uint32_t seed) {
    for (auto [values, rows] : {std::pair{&q, queries * group}, {&k, keys}, {&v, keys}}) {
      *values = normals(size_t{sequences} * rows * kvHeads * width, ++seed);
      for (float& value : *values) value = bf16ToFloat(floatToBf16(value));
    }
    return *this;
  }

  Attention operation() const {
    Attention op{};
    op.sequences = sequences;
    op.heads = kvHeads * group;
    op.kvHeads = kvHeads;
    op.headWidth = width;
    op.queryCount = queries;
    op.keyCount = op.maxKeys = op.capacity = keys;
    op.scale = 1 / std::sqrt(static_cast<float>(width));
    op.causal = causal;
    op.window = window;
    op.queries = {q.data(), op.heads * width};
    op.keys = {k.data(), kvHeads * width};
    op.values = {v.data(), kvHeads * width};
    op.outStride = op.queries.stride;
    op.keyMask = keyMask.empty() ? nullptr : keyMask.data();
    op.bias = bias.empty() ? nullptr : bias.data();
    op.biasStrides[1] = queries * keys;
    op.biasStrides[2] = keys;
    return op;
  }

  std::vector<double> expected() const {
    const size_t heads = kvHeads * group;
    std::vector<double> out(q.size());
    std::vector<double> scores(keys);
    for (size_t row = 0; row < q.size() / width; ++row) {
      const size_t sequence = row / heads / queries;
      const size_t query = row / heads % queries;
      const auto at = [&](size_t key) { return ((sequence * keys + key) * kvHeads + row % heads / group) * width; };
      for (size_t key = 0; key < keys; ++key) {
        const int64_t behind = static_cast<int64_t>(query + keys - key) - queries;
        double& score = scores[key];
        score = (keyMask.empty() ? 0 : keyMask[sequence * keys + key]) +
                (bias.empty() ? 0 : bias[(row % heads * queries + query) * keys + key]);
        if ((causal && behind < 0) || (window > 0 && std::abs(behind) >= window)) score = -INFINITY;
        if (score == -INFINITY) continue;
        double product = 0;
        for (size_t index = 0; index < width; ++index) product += double{q[row * width + index]} * k[at(key) + index];
        score += product / std::sqrt(width);
      }
      const double top = std::ranges::max(scores);
      double total = 0;
      for (size_t key = 0; key < keys; ++key) {
        if (scores[key] == -INFINITY) continue;
        const double power = std::exp(scores[key] - top);
        total += power;
        for (size_t index = 0; index < width; ++index) out[row * width + index] += power * v[at(key) + index];
      }
      for (size_t index = 0; total != 0 && index < width; ++index) out[row * width + index] /= total;
    }
    return out;
  }
};

// Leftovers in a cache must do no harm.
std::vector<float> cacheFor(const Backend& backend, const Attention& op, size_t slots) {
  return std::vector<float>(slots * backend.cacheFloats({op.kvHeads, op.headWidth, op.capacity, op.bits}), NAN);
}

Attention inFormat(Attention op, const Format& format) {
  op.bits = format.bits;
  op.holdsBf16 = format.name == "bf16";
  return op;
}

std::vector<float> attend(const Backend& backend, const Format& format, Attention op, bool other = false) {
  op = inFormat(op, format);
  std::vector<float> cache = cacheFor(backend, op, format.bits == 16 ? op.sequences : 0);
  if (format.bits == 16) op.cache = cache.data();
  std::vector<float> out(size_t{op.sequences} * op.queryCount * op.outStride, NAN);
  op.out = out.data();
  // A GPU holds wider heads in halves.
  expect(backend.formatOf(op) == format.name || (format.bits == 8 && op.headWidth > 128));
  backend.attend(op, other);
  return out;
}

template <class Body>
void forEachKernel(const Body& body) {
  for (const auto& backend : allBackends()) {
    for (const Format& format : kFormats) {
      if (format.name != "bf16" || backend->formatOf(inFormat(Problem{}.operation(), format)) == "bf16")
        body(*backend, format);
    }
  }
}

bool sameBits(const std::vector<float>& a, const std::vector<float>& b) {
  return std::memcmp(a.data(), b.data(), a.size() * sizeof(float)) == 0;
}

// Zeros and NaN must be where they are expected. With `step`, only every so many outputs count in the error.
template <class Value>
void expectClose(const std::vector<float>& out, const std::vector<Value>& expected, double tolerance,
                 const std::string& name, size_t step = 1) {
  double errors = 0;
  double squares = 0;
  for (size_t index = 0; index < out.size(); index += step) {
    expect(std::isnan(out[index]) == std::isnan(expected[index]), [&] { return name + " has NaN in the wrong place"; });
    if (std::isnan(expected[index])) continue;
    errors += std::pow(out[index] - expected[index], 2);
    squares += std::pow(expected[index], 2);
  }
  expect(errors <= tolerance * tolerance * squares,
         [&] { return name + " has the error " + std::to_string(std::sqrt(errors / squares)); });
}

std::string nameOf(const Backend& backend, const Format& format) {
  return backend.name() + " " + std::string(format.name);
}

void conform(const Problem& problem, const std::string& name, double slack = 1, size_t step = 1) {
  const std::vector<double> expected = problem.expected();
  forEachKernel([&](const Backend& backend, const Format& format) {
    const std::vector<float> out = attend(backend, format, problem.operation());
    expectClose(out, expected, slack * format.tolerance, name + " on " + nameOf(backend, format), step);
    expect(sameBits(out, attend(backend, format, problem.operation(), true)));
  });
}

const ConformanceTest shapes("flash attention takes any shape and mask, with the same bits on every run", [] {
  std::mt19937 random(17);
  const auto upTo = [&](uint32_t most) { return narrow32(1 + random() % most); };
  for (uint32_t trial = 0; trial < 24; ++trial) {
    // Few queries have their keys split among the threads.
    const bool isFew = trial % 3 == 0;
    Problem problem{.sequences = upTo(2),
                    .kvHeads = upTo(2),
                    .group = upTo(3),
                    .width = std::array{8u, 16u, 30u, 40u, 64u, 72u, 128u, 150u}[trial % 8],
                    .queries = isFew ? upTo(4) : 8 + upTo(40),
                    .keys = isFew ? 256 + upTo(500) : upTo(270),
                    .causal = upTo(2) == 1,
                    .window = upTo(3) == 1 ? upTo(300) : 0};
    problem.fill(10 * trial);
    if (upTo(3) == 1) problem.keyMask = normals(problem.sequences * problem.keys, trial);
    if (upTo(3) == 1) problem.bias = normals(problem.kvHeads * problem.group * problem.queries * problem.keys, trial);
    for (float& value : problem.keyMask) value = value < 0 ? -INFINITY : 0;
    for (float& value : problem.bias) value = value < -1 ? -INFINITY : value;
    conform(problem, "trial " + std::to_string(trial));
  }
  conform(Problem{.width = 16, .queries = 1600, .keys = 130}.fill(1), "long tasks");
});

const ConformanceTest hidden("flash attention gives zeros for a hidden row, and keeps a NaN to those that see it", [] {
  Problem problem{.sequences = 3, .width = 24, .queries = 140, .keys = 140, .causal = true};
  problem.fill(1);
  const size_t each = 140 * 24;
  problem.keyMask.resize(3 * 140);
  // The first sequence opens with padding that holds anything, so its first queries see no key.
  std::fill_n(problem.keyMask.begin(), 100, -INFINITY);
  std::fill_n(problem.k.begin(), 99 * 24, 0x1p100f);
  problem.k[99 * 24] = problem.v[5] = NAN;
  problem.k[each + 130 * 24 + 3] = problem.q[each + 7 * 24] = NAN;
  std::fill_n(&problem.v[2 * each + 60 * 24], 24, NAN);
  conform(problem, "causal");
  forEachKernel([&](const Backend& backend, const Format& format) {
    expect(std::ranges::count(attend(backend, format, problem.operation()), 0.0f) == 100 * 24);
  });
  problem.causal = false;
  conform(problem, "not causal");
});

const ConformanceTest hardships("integer attention survives a shared offset, a huge channel and 100,000 like keys", [] {
  const Format& format = kFormats[3];
  const auto check = [&](const Problem& problem, const std::string& name, size_t step = 1) {
    const std::vector<double> expected = problem.expected();
    for (const auto& backend : allBackends())
      expectClose(attend(*backend, format, problem.operation()), expected, format.tolerance,
                  name + " on " + backend->name(), step);
  };
  const auto scaleLastChannel = [](std::vector<float>& values, float factor) {
    for (size_t index = 63; index < values.size(); index += 64) values[index] *= factor;
  };
  for (const bool causal : {false, true}) {
    Problem offset = Problem{.causal = causal}.fill(1);
    for (size_t index = 0; index < offset.k.size(); ++index)
      offset.k[index] += 300 * std::sin(static_cast<float>(index % 64));
    check(offset, "an offset");
  }
  Problem huge = Problem{}.fill(2);
  scaleLastChannel(huge.k, 1000);
  scaleLastChannel(huge.q, 0.001f);
  check(huge, "a huge channel of the keys");
  huge.fill(3);
  scaleLastChannel(huge.v, 1000);
  check(huge, "the channels beside a huge one of the values", 2);

  Problem alike = Problem{.width = 16, .queries = 2, .keys = 100'000}.fill(4);
  for (float& value : alike.q) value /= 128;
  check(alike, "like keys");
});

const ConformanceTest cached("a cache of any bits gives what one pass does, however the sequence is cut", [] {
  const Problem problem =
      Problem{.kvHeads = 2, .group = 2, .width = 20, .queries = 400, .keys = 400, .causal = true}.fill(1);
  forEachKernel([&](const Backend& backend, const Format& format) {
    if (format.name == "bf16") return;
    Attention op = problem.operation();
    op.bits = format.bits;
    std::vector<float> cache = cacheFor(backend, op, 1);
    std::vector<float> out(problem.q.size());
    uint32_t past = 0;
    op.cache = cache.data();
    op.past = &past;
    for (const uint32_t count : {1, 1, 125, 1, 1, 200, 1, 2, 68}) {
      op.queryCount = op.keyCount = count;
      op.queries.data = &problem.q[past * op.queries.stride];
      op.keys.data = &problem.k[past * op.keys.stride];
      op.values.data = &problem.v[past * op.values.stride];
      op.out = &out[past * op.queries.stride];
      backend.attend(op);
      past += count;
    }
    expectClose(out, attend(backend, format, problem.operation()), kFormats[0].tolerance, nameOf(backend, format));
  });
});

const ConformanceTest paged("sequences of unequal lengths attend as they would alone, with pages or without", [] {
  // A prompt, a token after a long past, a short prompt after one page, and a first token.
  constexpr uint32_t kPasts[] = {0, 290, 128, 0};
  constexpr uint32_t kCounts[] = {70, 1, 3, 1};
  const std::vector<uint32_t> kPages[] = {{4}, {6, 0, 3}, {5, 1}, {2}};
  forEachKernel([&](const Backend& backend, const Format& format) {
    std::vector<Problem> problems;
    for (uint32_t index = 0; index < 4; ++index) {
      const uint32_t total = kPasts[index] + kCounts[index];
      problems.push_back(
          Problem{.kvHeads = 2, .group = 3, .width = 20, .queries = total, .keys = total, .causal = true}.fill(3 *
                                                                                                               index));
    }
    Attention op = inFormat(problems[0].operation(), format);
    op.capacity = KvShape::kTileKeys;
    op.pageCount = 7;
    std::vector<float> cache = cacheFor(backend, op, op.pageCount);
    const auto rowsOf = [](const auto& values, const Problem& problem, size_t first, size_t count) {
      return std::span(values).subspan(first * values.size() / problem.keys, count * values.size() / problem.keys);
    };
    // Runs these tokens of the chosen sequences in one call.
    const auto run = [&](std::vector<uint32_t> chosen, const uint32_t* firsts, const uint32_t* counts, bool hasCache) {
      Problem batch;
      std::vector<uint32_t> words(5 * chosen.size());
      uint32_t tokens = 0;
      for (uint32_t place = 0; const uint32_t index : chosen) {
        const Span span{tokens, counts[index], firsts[index], narrow32(words.size()), counts[index] > 1};
        std::memcpy(&words[5 * place++], &span, sizeof span);
        words.insert(words.end(), kPages[index].begin(), kPages[index].end());
        for (const auto part : {&Problem::q, &Problem::k, &Problem::v})
          std::ranges::copy(rowsOf(problems[index].*part, problems[index], span.past, span.count),
                            std::back_inserter(batch.*part));
        tokens += span.count;
      }
      std::vector<float> out(batch.q.size(), NAN);
      std::tie(op.queries.data, op.keys.data, op.values.data) =
          std::tuple(batch.q.data(), batch.k.data(), batch.v.data());
      op.queryCount = op.keyCount = op.maxKeys = tokens;
      op.words = words.data();
      op.wordCount = narrow32(words.size());
      op.spanCount = narrow32(chosen.size());
      op.cache = hasCache ? cache.data() : nullptr;
      op.out = out.data();
      backend.attend(op);
      return out;
    };
    const auto check = [&](const uint32_t* firsts, bool hasCache) {
      std::vector<double> expected;
      for (uint32_t index = 0; index < 4; ++index) {
        const std::vector<double> all = problems[index].expected();
        std::ranges::copy(rowsOf(all, problems[index], firsts[index], kCounts[index]), std::back_inserter(expected));
      }
      const std::vector<float> out = run({0, 1, 2, 3}, firsts, kCounts, hasCache);
      expectClose(out, expected, format.tolerance, nameOf(backend, format));
      return out;
    };
    constexpr uint32_t kStarts[4] = {};
    if (format.bits != 16) check(kStarts, false);
    if (format.name == "bf16") return;
    run({1, 2}, kStarts, kPasts, true);
    const std::vector<float> alone = run({1}, kPasts, kCounts, true);
    expect(std::memcmp(alone.data(), &check(kPasts, true)[kCounts[0] * op.outStride], alone.size() * sizeof(float)) ==
           0);
  });
});

// Calls body(backend, format, the operation with its norms and RoPE, the problem after those have run on their own).
template <class Body>
void forEachFusion(const Body& body) {
  const Problem problem =
      Problem{.sequences = 2, .kvHeads = 2, .group = 2, .width = 24, .queries = 40, .keys = 40}.fill(1);
  const std::vector<float> weights = normals(4 * 24, 5);
  const std::vector<float> table = normals(40 * 2 * 10, 6);
  const cpu::Context context = contextFor(allKernels().back());
  for (const bool interleaved : {false, true}) {
    Attention op = problem.operation();
    op.rope = {80, 0, 24, 10, 40, interleaved, false, table.data(), nullptr};
    op.queryNorm = {&weights[0], DType::F32, 0.1, &weights[48], DType::F32, 7};
    op.keyNorm = {&weights[24], DType::F32, 0.2, &weights[72], DType::F32, 7};
    Problem turned = problem;
    for (auto [values, norm] : {std::pair{&turned.q, op.queryNorm}, {&turned.k, op.keyNorm}}) {
      const uint32_t heads = narrow32(values->size() / 24 / 80);
      for (uint32_t token = 0; token < 80; ++token) {
        float* rows = values->data() + token * heads * 24;
        cpu::run(context, RowNorm{heads, 24, Norm::Rms, norm.epsilon, DType::F32, DType::F32,
                                  token < 7 ? norm.leadingWeight : norm.weight, nullptr, rows, rows});
      }
      Rope rope = op.rope;
      rope.heads = heads;
      rope.values = values->data();
      cpu::run(context, rope);
    }
    forEachKernel([&](const Backend& backend, const Format& format) {
      if (format.name == "f32" || format.name == "int8") body(backend, format, op, turned);
    });
  }
}

const ConformanceTest fused("flash attention applies norms and RoPE as it reads", [] {
  forEachFusion([](const Backend& backend, const Format& format, const Attention& op, const Problem& turned) {
    expectClose(attend(backend, format, op), turned.expected(), format.tolerance, nameOf(backend, format));
  });
});

const Test fusedBits("the CPU's attention has the bits of a norm and RoPE that run on their own", [] {
  forEachFusion([](const Backend& backend, const Format& format, const Attention& op, const Problem& turned) {
    expect(sameBits(attend(backend, format, op), attend(backend, format, turned.operation())));
  });
});

}  // namespace
}  // namespace dq::test
