#include "fit/k_means.h"

#include "fit/codeword_search.h"

namespace dq::fit {

std::vector<float> subtractMeans(const cpu::Context& context, const CodebookSpec& books, std::span<float> points,
                                 size_t iterations) {
  constexpr size_t kTaskProducts = size_t{1} << 22;
  CodebookSpec shape = books;
  shape.count = 1;
  const size_t length = shape.length;
  const size_t count = points.size() / length;
  std::vector<float> centres(points.data(), points.data() + shape.elements());
  std::vector<uint16_t> owners(count);
  for (size_t iteration = 0; iteration < iterations; ++iteration) {
    const CodewordSearch search(context.kernels, shape, centres.data());
    context.forRanges(count, kTaskProducts / shape.elements(), [&](size_t begin, size_t end) {
      for (size_t point = begin; point < end; ++point) owners[point] = search.nearest(0, &points[point * length]);
    });
    std::vector<double> sums(centres.size());
    std::vector<size_t> members(shape.size());
    for (size_t point = 0; point < count; ++point) {
      ++members[owners[point]];
      for (size_t channel = 0; channel < length; ++channel)
        sums[owners[point] * length + channel] += points[point * length + channel];
    }
    for (size_t index = 0; index < centres.size(); ++index) {
      const size_t own = members[index / length];
      // A centre that has no points starts again from one.
      centres[index] = own > 0 ? static_cast<float>(sums[index] / static_cast<double>(own))
                               : points[((iteration + 1) * centres.size() + index) % points.size()];
    }
  }
  for (size_t index = 0; index < points.size(); ++index)
    points[index] -= centres[owners[index / length] * length + index % length];
  return centres;
}

}  // namespace dq::fit
