#include "fit/columns.h"

#include <cmath>
#include <numeric>

#include "fit/codeword_search.h"
#include "fit/k_means.h"
#include "fit/sweep.h"

namespace dq::fit {
namespace {

// The columns that share codebooks.
struct Group {
  const ColumnPart& part;
  const PartCodes& out;
  size_t number;
  size_t begin;
  size_t end;
  std::vector<CodewordSearch> books{};
  std::vector<uint32_t> fields{};  // [column][strip]: the residual index above the main one
};

// Rounds the centres to multiples of a step from -8 to 7, and returns the step. Clipping the outer ones, and letting
// the others settle on the grid, does better than the paper's largest magnitude over 7.
float roundToInt4(KMeans& means) {
  constexpr size_t kSettlingRounds = 4;
  const std::vector<float> exact = means.centres;
  const float widest = std::max(static_cast<float>(reachOf({exact})) / 7, 0x1p-60f);
  const auto snap = [&](float step) {
    for (float& value : means.centres) value = step * std::clamp(std::nearbyint(value / step), -8.0f, 7.0f);
  };
  std::pair best{std::numeric_limits<double>::infinity(), widest};
  for (float step = widest; step > widest / 16; step *= 0.85f) {
    means.centres = exact;
    snap(step);
    const double objective = means.assign();
    if (!(objective < best.first)) break;
    best = {objective, step};
  }
  means.centres = exact;
  for (size_t round = 0; snap(best.second), round < kSettlingRounds; ++round) means.iterate(1);
  return best.second;
}

class Fit {
 public:
  Fit(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec, const ColumnSettings& settings,
      const ColumnCodes& out)
      : context_(context),
        settings_(settings),
        int4_(spec.weight.columns.int4),
        targets_(context, weight, spec.transform, settings.scalesEachRow) {
    if (settings.gram != nullptr) {
      const double noise = settings.compensation ? roundingNoise(context, spec, settings.sample) : 0;
      feedback_.emplace(context, spec.transform, settings.gram, settings.damping + noise);
      if (settings.compensation)
        compensation_.emplace(context, spec.transform, targets_, settings.gram, *feedback_, noise,
                              *settings.compensation);
    }
    addGroups(spec.weight.columns.outliers, out.outliers);
    addGroups(spec.weight.columns.main, out.main);
  }

  void run(float* scales) {
    const size_t stages = groups_.back().part.books();
    context_.control.expect(2 * stages * targets_.width);
    // Residual codebooks are fitted to what a sweep with the main ones leaves. The last sweep picks both indices.
    std::vector<float> left(targets_.values.size());
    for (size_t stage = 0; stage < stages; ++stage) {
      for (Group& group : groups_) {
        if (stage < group.part.books()) addCodebook(group, stage == 0 ? targets_.values : left);
        context_.control.advance(group.end - group.begin);
      }
      codeColumns(left.data());
    }
    for (size_t row = 0; row < targets_.rows; ++row) scales[row] = targets_.scales[row] * step_;
    writeCodes();
  }

 private:
  void addGroups(const ColumnPart& part, const PartCodes& out) {
    for (size_t begin = part.begin, number = 0; begin < part.end; begin += part.groupSize()) {
      Group& group =
          groups_.emplace_back(Group{part, out, number++, begin, std::min(begin + part.groupSize(), part.end)});
      group.fields.resize((group.end - begin) * part.stripsFor(targets_.rows));
      groupOf_.resize(group.end, groups_.size() - 1);
    }
  }

  // Each vector weighs what its error would cost: its channel's energy, times its rows' squared scales.
  KMeans cluster(const Group& group, const std::vector<float>& values) const {
    const size_t length = group.part.length;
    const size_t book = group.books.size();
    const size_t strips = group.part.stripsFor(targets_.rows);
    const size_t count =
        std::min(group.fields.size(), std::clamp(128 * group.part.size(book), size_t{1} << 16, size_t{1} << 19));
    std::vector<float> points;
    std::vector<float> weights;
    for (const size_t pick : drawIndices(count, group.fields.size(), settings_.seed + narrow32(book))) {
      const size_t channel = group.begin + pick / strips;
      const size_t row = pick % strips * length;
      const float* point = &values[channel * targets_.stride + row];
      points.insert(points.end(), point, point + length);
      const float* importance = &targets_.importance[row];
      weights.push_back(std::accumulate(importance, importance + length, 0.0f) *
                        (feedback_ ? feedback_->importance()[channel] : 1));
    }
    KMeans means(context_, group.part.bits[book], length, std::move(points), std::move(weights));
    means.iterate(settings_.iterations);
    return means;
  }

  void addCodebook(Group& group, const std::vector<float>& values) {
    const size_t book = group.books.size();
    KMeans means = cluster(group, values);
    std::vector<float>& centres = means.centres;
    if (int4_) {
      step_ = roundToInt4(means);
      std::vector<uint8_t> nibbles;
      for (const float value : centres) nibbles.push_back(static_cast<uint8_t>(levelOf(value, step_) & 15));
      writeIndices(nibbles.data(), nibbles.size(), 4, static_cast<uint8_t*>(group.out.codebooks[book]));
    } else {
      storeAsHalves(centres, static_cast<uint16_t*>(group.out.codebooks[book]) + group.number * centres.size());
    }
    CodebookSpec shape;
    shape.count = 1;
    shape.length = group.part.length;
    shape.bits = group.part.bits[book];
    group.books.emplace_back(context_.kernels, shape, centres.data());
  }

  // Gives each of a column's vectors its nearest codewords, and takes them from it.
  void codeColumn(size_t channel, float* points) {
    constexpr size_t kTaskProducts = size_t{1} << 19;
    Group& group = groups_[groupOf_[channel]];
    const size_t length = group.part.length;
    const size_t strips = group.part.stripsFor(targets_.rows);
    context_.forRanges(strips, kTaskProducts / (group.part.size(0) * length), [&](size_t begin, size_t end) {
      for (size_t strip = begin; strip < end; ++strip) {
        float* point = points + strip * length;
        uint32_t field = 0;
        for (int shift = 0; const CodewordSearch& book : group.books) {
          const uint16_t index = book.nearest(0, point);
          std::transform(point, point + length, book.codeword(0, index), point, std::minus());
          field |= uint32_t{index} << std::exchange(shift, group.part.bits[0]);
        }
        group.fields[(channel - group.begin) * strips + strip] = field;
      }
    });
    std::fill(points + targets_.rows, points + targets_.stride, 0.0f);
  }

  // Writes what the codewords leave of their points.
  void codeColumns(float* left) {
    const size_t stride = targets_.stride;
    std::vector<float> errors(targets_.width * stride);
    sweep(context_, feedback_ ? &*feedback_ : nullptr, targets_.width, 1, errors.data(), stride,
          [&](size_t position, size_t, float* pulls) {
            const size_t channel = feedback_ ? feedback_->channelAt(position) : position;
            float* points = left + channel * stride;
            std::copy_n(targets_.at(channel), stride, points);
            if (compensation_) compensation_->adjust(position, points, pulls);
            std::transform(points, points + stride, pulls, points, std::plus());
            codeColumn(channel, points);
            std::transform(points, points + stride, pulls, &errors[position * stride], std::minus());
            if (compensation_) compensation_->record(position, &errors[position * stride], points);
            context_.control.advance(1);
          });
  }

  void writeCodes() const {
    for (const Group& first : groups_) {
      if (first.number > 0) continue;
      const ColumnPart& part = first.part;
      const size_t strips = part.stripsFor(targets_.rows);
      context_.forRanges(strips, 16, [&](size_t begin, size_t end) {
        std::vector<uint32_t> fields(part.end - part.begin);
        for (size_t strip = begin; strip < end; ++strip) {
          for (size_t channel = part.begin; channel < part.end; ++channel) {
            const Group& group = groups_[groupOf_[channel]];
            fields[channel - part.begin] = group.fields[(channel - group.begin) * strips + strip];
          }
          writeIndices(fields.data(), fields.size(), part.bits[0] + part.bits[1],
                       first.out.codes + strip * part.rowBytes());
        }
      });
    }
  }

  const cpu::Context& context_;
  const ColumnSettings& settings_;
  bool int4_;
  Columns targets_;
  std::optional<ErrorFeedback> feedback_;
  std::optional<Compensation> compensation_;
  std::vector<Group> groups_;
  std::vector<size_t> groupOf_;  // for each channel
  float step_ = 1;
};

}  // namespace

void fitColumns(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec,
                const ColumnSettings& settings, const ColumnCodes& out) {
  Fit(context, weight, spec, settings, out).run(out.scales);
}

}  // namespace dq::fit
