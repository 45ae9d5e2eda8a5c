#include "fit/scalar_codes.h"

#include <cfloat>
#include <cmath>
#include <vector>

#include "cpu/dense.h"
#include "cpu/transform.h"
#include "fit/error_feedback.h"
#include "formats/block_floats.h"

namespace dq::fit {
namespace {

using cpu::kPanelRows;

// Calls visit(index, row, scratch) for each transformed row, and then refuses the first that overflowed.
template <class Visit>
void forEachRow(const cpu::Context& context, const cpu::Transform& transform, const Matrix& rows, const Visit& visit) {
  std::vector<uint8_t> overflowed(rows.rows);
  transform.apply(context, rows, [&](size_t index, cpu::ScaledRow row, uint8_t* scratch) {
    overflowed[index] = std::isnan(row.scale);
    if (!overflowed[index]) visit(index, row, scratch);
  });
  const auto row = static_cast<size_t>(std::ranges::find(overflowed, 1) - overflowed.begin());
  if (row < rows.rows) fail(code::kNonFinite, "weight row ", row, " overflows f32 when it is transformed");
}

// NVFP4's outer scale takes the largest value to the top of both number formats.
float nvfp4TensorScale(const cpu::Context& context, const cpu::Transform& transform, const Matrix& rows) {
  std::vector<double> largest(rows.rows);
  forEachRow(context, transform, rows, [&](size_t index, cpu::ScaledRow row, uint8_t*) {
    int32_t bits = 0;
    for (size_t at = 0; at < transform.width(); ++at)
      bits = std::max(bits, std::bit_cast<int32_t>(row.values[at]) & INT32_MAX);
    largest[index] = std::bit_cast<float>(bits) * row.scale;
  });
  return std::max(static_cast<float>(std::ranges::max(largest) / (kLargestE2m1 * kLargestE4m3)), FLT_MIN);
}

class RowCoder {
 public:
  RowCoder(const cpu::Context& context, const LayerSpec& layer, const Matrix& rows, const GridSettings& settings,
           const ScalarCodes& out)
      : context_(context),
        spec_(layer.weight),
        rows_(rows),
        out_(out),
        transform_(layer.transform, cpu::Transform::Side::Weights),
        grid_(spec_, settings, out),
        groupSize_(spec_.groupSize == 0 ? spec_.width : spec_.groupSize) {
    if (out.tensorScale != nullptr) *out.tensorScale = nvfp4TensorScale(context, transform_, rows);
    context.control.expect(rows.rows);
  }

  void roundToNearest() const {
    forEachRow(context_, transform_, rows_, [&](size_t index, cpu::ScaledRow row, uint8_t* codes) {
      chooseGrids(index, row, nullptr, codes, [&](size_t start, size_t length, const GroupGrid& grid) {
        grid_.round(row.values + start, length, grid, codes + start);
      });
      finishRow(index, codes);
    });
  }

  // The scales come from the weights as they are, so the stored order of the channels does not change.
  void roundWith(const ErrorFeedback& feedback) const {
    const size_t panels = divideUp(rows_.rows, kPanelRows);
    const size_t groups = spec_.groups();
    // Padded by a cache line, since a panel is read down its columns.
    const size_t stride = transform_.width() + 16;
    const Buffer values = Buffer::scratch(rows_.rows * stride * sizeof(float));
    std::vector<GroupGrid> grids(panels * groups * kPanelRows);
    forEachRow(context_, transform_, rows_, [&](size_t index, cpu::ScaledRow row, uint8_t* scratch) {
      std::copy_n(row.values, spec_.width, values.data<float>() + index * stride);
      chooseGrids(index, row, feedback.importance(), scratch, [&](size_t start, size_t, const GroupGrid& grid) {
        grids[(index / kPanelRows * groups + start / groupSize_) * kPanelRows + index % kPanelRows] = grid;
      });
    });
    context_.forRanges(rows_.rows, kPanelRows, [&](size_t begin, size_t end) {
      std::vector<uint8_t> codes((end - begin) * spec_.width);
      feedback.roundPanel(context_, grid_, values.data<float>() + begin * stride, stride, end - begin, groupSize_,
                          grids.data() + begin * groups, codes.data());
      for (size_t index = begin; index < end; ++index) finishRow(index, codes.data() + (index - begin) * spec_.width);
    });
  }

 private:
  // Calls use(start, length, grid) for each group of a row.
  template <class Use>
  void chooseGrids(size_t index, cpu::ScaledRow row, const float* importance, uint8_t* codes, const Use& use) const {
    for (size_t start = 0, slot = index * spec_.groups(); start < spec_.width; start += groupSize_, ++slot) {
      const size_t length = std::min(groupSize_, spec_.width - start);
      use(start, length,
          grid_.choose({row.values + start, row.scale}, length, slot,
                       importance == nullptr ? nullptr : importance + start, codes + start));
    }
  }

  void finishRow(size_t index, const uint8_t* codes) const {
    spec_.writeRow(codes, out_.codes + index * spec_.rowBytes());
    context_.control.advance(1);
  }

  const cpu::Context& context_;
  const WeightSpec& spec_;
  const Matrix& rows_;
  const ScalarCodes& out_;
  cpu::Transform transform_;
  ScalarGrid grid_;
  size_t groupSize_;
};

}  // namespace

void fitScalarCodes(const cpu::Context& context, const Matrix& weight, const LayerSpec& spec,
                    const GridSettings& settings, const FeedbackSettings& feedback, const ScalarCodes& out) {
  Matrix rows = weight;
  Buffer residual;
  if (spec.branch.rank() > 0) {
    residual = Buffer::scratch(weight.rows * weight.columns * sizeof(float));
    cpu::multiplyDense(
        context, {weight.rows, weight.columns, spec.branch.rank(), cpu::strided(spec.branch.up),
                  cpu::strided(spec.branch.down), residual.data<float>(), weight.columns, 1, cpu::strided(weight), -1});
    rows = {DType::F32, residual.data(), weight.rows, weight.columns};
  }
  const RowCoder coder(context, spec, rows, settings, out);
  if (feedback.gram == nullptr) return coder.roundToNearest();
  coder.roundWith(ErrorFeedback(context, spec.transform, feedback.gram, feedback.damping));
}

}  // namespace dq::fit
