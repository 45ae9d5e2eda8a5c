#include "train/recode.h"

#include <cmath>
#include <memory>

#include "fit/sign_search.h"
#include "ops/noise.h"
#include "train/code_parts.h"
#include "train/sums.h"

namespace dq::train {
namespace {

constexpr size_t kBeamWidth = 8;
constexpr size_t kMostExactSigns = 16;

using Indices = std::array<uint16_t, kMaxCodebooks>;
using Vector = std::array<float, kMaxVectorLength>;

// One group as it stands. Places outside the matrix have a scale of 0.
struct Group {
  size_t line;
  size_t number;
  Indices indices;
  Vector values;
  Vector scales;
  Vector pulls;
};

struct Candidate {
  Indices indices;
  float distance;  // squared, from the target
  float movement;  // squared, from the weights
};

class PartSearch {
 public:
  PartSearch(const cpu::Kernels& kernels, const WeightSpec& spec, CodePart part, float* pull)
      : spec_(spec), part_(std::move(part)), pull_(pull), stride_(roundUp(spec.width, cpu::kWidthMultiple)) {
    for (size_t set = 0; set < part_.sets(); ++set) {
      for (size_t book = 0; book < part_.books.size(); ++book) {
        books_.emplace_back(kernels, CodebookSpec{1, part_.length, part_.books[book].bits, {}, {}},
                            &part_.books[book].entries[part_.startOf(book, set * part_.groupsPerSet, 0)]);
      }
    }
    if (!spec.inVectors()) {
      std::vector<float> levels = part_.books[0].entries;
      std::ranges::sort(levels);
      reach_ = INFINITY;
      for (size_t at = 1; at < levels.size(); ++at) {
        if (levels[at] > levels[at - 1]) reach_ = std::min(reach_, (levels[at] - levels[at - 1]) / 2);
      }
    }
    const CodebookSpec& shape = spec.codebooks;
    if (shape.projection) {
      joint_ = std::make_unique<fit::SignSearch>(kernels, shape, nullptr, 8 * shape.count <= kMostExactSigns);
    } else if (shape.count > 1) {
      joint_ = std::make_unique<fit::CodewordSearch>(kernels, shape, floatsOf(shape).data());
    }
  }

  const CodePart& part() const { return part_; }

  float squaredPull(size_t line, size_t number) const {
    float sum = 0;
    part_.forEachWeight(spec_, line, number, [&](size_t, size_t row, size_t column) {
      sum += pull_[row * stride_ + column] * pull_[row * stride_ + column];
    });
    return sum;
  }

  // A quick test that rules out most scalar codes.
  bool mayMove(uint32_t index) const {
    if (reach_ == 0) return true;
    const uint32_t row = index / narrow32(part_.groupsPerLine);
    const uint32_t column = index % narrow32(part_.groupsPerLine);
    return std::abs(pull_[row * stride_ + column]) > reach_ * std::abs(scalingAt(spec_, row, column).scale);
  }

  Group groupAt(size_t index) const {
    Group group;
    group.line = index / part_.groupsPerLine;
    group.number = index % part_.groupsPerLine;
    part_.read(group.line, group.number, group.indices.data());
    part_.sum(group.number, group.indices.data(), group.values.data());
    for (Vector* vector : {&group.scales, &group.pulls}) std::fill_n(vector->begin(), part_.length, 0.0f);
    part_.forEachWeight(spec_, group.line, group.number, [&](size_t at, size_t row, size_t column) {
      group.scales[at] = scalingAt(spec_, row, column).scale;
      group.pulls[at] = pull_[row * stride_ + column];
    });
    return group;
  }

  // `draw` is uniform from 0 to 1.
  Candidate choose(const Group& group, double temperature, float draw) const {
    Vector point;
    for (size_t at = 0; at < part_.length; ++at)
      point[at] = group.values[at] + (group.scales[at] == 0 ? 0 : group.pulls[at] / group.scales[at]);
    const Candidate best = nearest(group, point);
    if (temperature == 0) return best;
    const Candidate second = runnerUp(group, point, best.indices);
    return draw * (1 + std::pow(double{second.distance} / best.distance, 0.5 / temperature)) < 1 ? second : best;
  }

  void apply(const Group& group, const uint16_t* indices) const {
    Vector values;
    part_.sum(group.number, indices, values.data());
    part_.write(group.line, group.number, indices);
    part_.forEachWeight(spec_, group.line, group.number, [&](size_t at, size_t row, size_t column) {
      pull_[row * stride_ + column] -= group.scales[at] * (values[at] - group.values[at]);
    });
  }

 private:
  const fit::CodewordSearch& bookOf(const Group& group, size_t book) const {
    return books_[group.number / part_.groupsPerSet * part_.books.size() + book];
  }

  // With the true scales, which the searches leave out.
  Candidate measure(const Group& group, const Indices& indices) const {
    Candidate candidate{indices, 0, 0};
    Vector values;
    part_.sum(group.number, indices.data(), values.data());
    for (size_t at = 0; at < part_.length; ++at) {
      const float move = group.scales[at] * (values[at] - group.values[at]);
      candidate.movement += move * move;
      candidate.distance += (move - group.pulls[at]) * (move - group.pulls[at]);
    }
    return candidate;
  }

  // What the codewords of the other books leave of the point.
  Vector restFor(const Group& group, Vector point, const Indices& indices, size_t book) const {
    for (size_t other = 0; other < part_.books.size(); ++other) {
      const float* codeword = bookOf(group, other).codeword(0, indices[other]);
      for (size_t at = 0; other != book && at < part_.length; ++at) point[at] -= codeword[at];
    }
    return point;
  }

  Candidate nearest(const Group& group, const Vector& point) const {
    Candidate best = measure(group, group.indices);
    const auto consider = [&](const Indices& indices) {
      if (const Candidate candidate = measure(group, indices); candidate.distance < best.distance) best = candidate;
    };
    Indices indices = group.indices;
    if (joint_) {
      joint_->improve(point.data(), kBeamWidth, true, indices.data());
      consider(indices);
      return best;
    }
    indices[0] = bookOf(group, 0).nearest(0, point.data());
    if (part_.books.size() == 1) {
      consider(indices);
      return best;
    }
    // The best residual for the nearest main codeword, and for the present one.
    for (const uint16_t main : {indices[0], group.indices[0]}) {
      indices[0] = main;
      indices[1] = bookOf(group, 1).nearest(0, restFor(group, point, indices, 1).data());
      consider(indices);
    }
    return best;
  }

  // The nearest that differs in one index and in value, among the best of each class that a search gives.
  Candidate runnerUp(const Group& group, const Vector& point, const Indices& chosen) const {
    Candidate best{chosen, INFINITY, 0};
    for (size_t book = 0; book < part_.books.size(); ++book) {
      const fit::CodewordSearch& search = bookOf(group, book);
      const auto keys = search.search(0, restFor(group, point, chosen, book).data());
      for (size_t indexClass = 0; indexClass < keys.size(); ++indexClass) {
        Indices indices = chosen;
        indices[book] = search.indexOf(keys[indexClass], indexClass);
        const float* codeword = search.codeword(0, indices[book]);
        if (std::equal(codeword, codeword + part_.length, search.codeword(0, chosen[book]))) continue;
        if (const Candidate candidate = measure(group, indices); candidate.distance < best.distance) best = candidate;
      }
    }
    return best;
  }

  const WeightSpec& spec_;
  CodePart part_;
  float* pull_;
  size_t stride_;
  float reach_ = 0;                         // half the least gap between scalar levels
  std::vector<fit::CodewordSearch> books_;  // [set][book]
  std::unique_ptr<fit::VectorSearch> joint_;
};

// The numbers of the `share` of groups that are pulled hardest, in that order.
std::vector<uint32_t> rankGroups(const cpu::Context& context, const PartSearch& search, double share) {
  const CodePart& part = search.part();
  std::vector<float> sizes(part.groups());
  context.forRanges(part.lines, kTaskElements / (part.groupsPerLine * part.length), [&](size_t begin, size_t end) {
    for (size_t line = begin; line < end; ++line) {
      for (size_t number = 0; number < part.groupsPerLine; ++number)
        sizes[line * part.groupsPerLine + number] = search.squaredPull(line, number);
    }
  });
  // A count by the floats' leading bits finds the few that need sorting.
  constexpr int kDroppedBits = 19;
  const auto classOf = [](float size) { return (std::bit_cast<uint32_t>(size) & ~kSignBit) >> kDroppedBits; };
  std::vector<size_t> counts(size_t{kSignBit} >> kDroppedBits);
  for (const float size : sizes) ++counts[classOf(size)];
  const auto wanted = static_cast<size_t>(std::ceil(share * static_cast<double>(sizes.size())));
  size_t least = counts.size();
  for (size_t found = 0; found < wanted;) found += counts[--least];
  std::vector<uint64_t> keys;
  for (size_t index = 0; index < sizes.size(); ++index) {
    if (classOf(sizes[index]) >= least) keys.push_back(uint64_t{~std::bit_cast<uint32_t>(sizes[index])} << 32 | index);
  }
  std::sort(keys.begin(), keys.end());
  std::vector<uint32_t> order(wanted);
  std::transform(keys.begin(), keys.begin() + static_cast<ptrdiff_t>(wanted), order.begin(),
                 [](uint64_t key) { return static_cast<uint32_t>(key); });
  return order;
}

size_t recodePart(const cpu::Context& context, const PartSearch& search, double room, const RecodeSettings& settings) {
  // Searched at once. The rest are not searched at all if these use up the room.
  constexpr size_t kRound = 8192;
  const size_t books = search.part().books.size();
  if (search.part().groups() > UINT32_MAX)
    fail(code::kLimitExceeded, "a layer that is tuned has fewer than 2^32 codes");
  const bool ranks = settings.subspace < 1 || std::isfinite(room);
  const std::vector<uint32_t> order = ranks ? rankGroups(context, search, settings.subspace) : std::vector<uint32_t>();
  const size_t total = ranks ? order.size() : search.part().groups();
  std::vector<uint16_t> chosen(kRound * books);
  std::vector<float> movements(kRound);
  size_t changes = 0;
  for (size_t first = 0; first < total; first += kRound) {
    const size_t count = std::min(kRound, total - first);
    const auto indexAt = [&](size_t place) { return ranks ? order[first + place] : narrow32(first + place); };
    context.forRanges(count, 128, [&](size_t begin, size_t end) {
      for (size_t place = begin; place < end; ++place) {
        movements[place] = 0;
        if (settings.temperature == 0 && !search.mayMove(indexAt(place))) continue;
        const uint32_t column = narrow32(search.part().firstColumn);
        const float draw = settings.temperature == 0
                               ? 0
                               : toFraction(philox({{indexAt(place), settings.step, column, 0}}, settings.seed).at[0]);
        const Candidate candidate = search.choose(search.groupAt(indexAt(place)), settings.temperature, draw);
        std::copy_n(candidate.indices.begin(), books, &chosen[place * books]);
        movements[place] = candidate.movement;
      }
    });
    for (size_t place = 0; place < count; ++place) {
      if (!(movements[place] > 0)) continue;
      room -= movements[place];
      if (room < 0 && changes > 0) return changes;
      search.apply(search.groupAt(indexAt(place)), &chosen[place * books]);
      ++changes;
    }
  }
  return changes;
}

}  // namespace

size_t recode(const cpu::Context& context, const WeightSpec& spec, const float* weights, float* pull,
              const RecodeSettings& settings) {
  const size_t count = spec.rows * roundUp(spec.width, cpu::kWidthMultiple);
  const double ratio = settings.trustRatio;
  const double room = std::isfinite(ratio) ? ratio * ratio * sumOfSquares(context, weights, count) : ratio;
  size_t changes = 0;
  for (CodePart& part : partsOf(spec)) {
    // Outlier columns and the rest share it by their widths.
    const double share =
        part.alongColumns ? static_cast<double>(part.groupsPerLine) / static_cast<double>(spec.width) : 1;
    changes += recodePart(context, PartSearch(context.kernels, spec, std::move(part), pull), room * share, settings);
  }
  return changes;
}

}  // namespace dq::train
