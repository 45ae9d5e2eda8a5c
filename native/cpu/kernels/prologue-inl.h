// Normalisation and modulation of one token, on its way from memory to the transform.
// Nothing here fuses a multiply with an add, so every instruction set gives the same bits.

// Centres the row if the norm does, and returns what it must then be multiplied by.
DQ_INLINE float centreAndMeasure(const Prologue& prologue, uint32_t largest, size_t length, size_t width,
                                 float* values) {
  if (largest >= kInfinityBits) return std::numeric_limits<float>::quiet_NaN();
  const double unit = unitOf(largest);
  const Floats toUnits = splat(1 / unitOf(largest));
  const auto scaled = [&](size_t index) { return mul(loadFloats(values + index), toUnits); };
  const float mean = prologue.norm == Norm::Layer ? orderedSum(width, scaled) / static_cast<float>(length) : 0;
  const auto centre = [&](const auto& from, float by) {
    for (size_t index = 0; index < length; index += kLanes) store(values + index, sub(from(index), splat(by)));
    std::fill(values + length, values + roundUp(length, kLanes), 0.0f);
    return orderedSum(width, [&](size_t index) { return square(loadFloats(values + index)); });
  };
  double squares = centre(scaled, mean);
  if (roundingOfMeanMatters(mean, squares / static_cast<double>(length))) {
    const auto centred = [&](size_t index) { return loadFloats(values + index); };
    squares = centre(centred, orderedSum(width, centred) / static_cast<float>(length));
  }
  if (squares == 0) return 0;
  return static_cast<float>(1 / std::sqrt(squares / static_cast<double>(length) + prologue.epsilon / (unit * unit)));
}

DQ_KERNEL void prepareRow(const Prologue& settings, const Matrix& input, size_t token, float* values) {
  const Prologue prologue = settings;
  const size_t length = input.columns;
  const size_t width = roundUp(length, kWidthMultiple);
  const uint32_t largest = convertAndPad(input.dtype, input.row(token), length, width, values);
  if (prologue.empty()) return;
  const Floats factor =
      splat(prologue.norm == Norm::None ? 1 : centreAndMeasure(prologue, largest, length, width, values));
  const void* weight = prologue.weight.rowFor(token);
  const void* bias = prologue.bias.rowFor(token);
  const void* scale = prologue.scale.rowFor(token);
  const void* shift = prologue.shift.rowFor(token);
  forEachVector(length, [&](size_t index, const auto& load) {
    Floats value = mul(loadFloats(values + index), factor);
    if (weight != nullptr) value = mul(value, load(prologue.weight.dtype, weight));
    if (bias != nullptr) value = add(value, load(prologue.bias.dtype, bias));
    if (scale != nullptr) value = mul(value, add(splat(1), load(prologue.scale.dtype, scale)));
    if (shift != nullptr) value = add(value, load(prologue.shift.dtype, shift));
    store(values + index, value);
  });
}
