#include "formats/layer_spec.h"

#include "formats/block_floats.h"
#include "formats/fields.h"
#include "formats/vector_fields.h"

namespace dq {
namespace {

constexpr double kTernaryBits = 1.58;

// Each run of `width` indices must name every channel once. Empty if the tensor is absent.
TensorView readPermutations(Fields& fields, const std::string& name, const std::vector<size_t>& shape) {
  const TensorView view = fields.optionalTensor(name, {DType::U16, DType::U32}, shape);
  const size_t width = shape.back();
  for (size_t start = 0; view && start < view.elements(); start += width) {
    std::vector<bool> seen(width);
    for (size_t index = start; index < start + width; ++index) {
      const size_t source = view.indexAt(index);
      if (source >= width || seen[source]) reject("tensor ", name, " repeats or exceeds a channel at index ", index);
      seen[source] = true;
    }
  }
  return view;
}

// One whose products with a token scaled to 1 cannot overflow.
TensorView readFactor(Fields& fields, const std::string& name, size_t rows, size_t columns) {
  if (columns > kMaxFactorSide) reject("tensor ", name, " would have more than ", kMaxFactorSide, " columns");
  const TensorView view = fields.tensor(name, kFloatTypes, {rows, columns});
  for (size_t index = 0; index < rows * columns; ++index) {
    if (std::abs(floatAt(view.dtype, view.data, index)) > 0x1p8f) reject("tensor ", name, " holds a value beyond 2^8");
  }
  return view;
}

void readKronecker(Fields& fields, TransformSpec& spec) {
  const size_t rows = spec.width / spec.blockSize;
  spec.left = readFactor(fields, "kronecker_left", rows, rows);
  spec.right = readFactor(fields, "kronecker_right", spec.blockSize, spec.blockSize);
}

void readRotation(Fields& fields, TransformSpec& spec) {
  spec.rotation = fields.choice<RotationKind>("rotation", {"none", "hadamard", "dense", "kronecker", "blocks"});
  if (spec.rotation == RotationKind::None) {
    spec.width = fields.integer("width", spec.inFeatures, spec.inFeatures);
    return;
  }
  const bool dense = spec.rotation == RotationKind::Dense;
  spec.width = fields.integer("width", spec.inFeatures, dense ? kMaxDenseWidth : kMaxFeatures);
  if (spec.width % kMinBlockSize != 0) reject("attribute width must be a multiple of ", kMinBlockSize);
  if (dense) {
    spec.matrix = fields.tensor("rotation_matrix", {DType::F32}, {spec.inFeatures, spec.width});
    return;
  }
  spec.blockSize = fields.integer("blockSize", kMinBlockSize, spec.width);
  if (!std::has_single_bit(spec.blockSize) || spec.width % spec.blockSize != 0) {
    reject("attribute blockSize must be a power of two that divides the width");
  }
  if (spec.rotation == RotationKind::Kronecker) return readKronecker(fields, spec);
  if (spec.rotation == RotationKind::Blocks) {
    spec.blocks = readFactor(fields, "rotation_blocks", spec.width, spec.blockSize);
    return;
  }
  spec.rounds = fields.integer("rounds", 1, kMaxRounds);
  spec.signs = fields.tensor("signs", {DType::U8}, {spec.rounds, spec.width / 8});
  spec.permutation = readPermutations(fields, "permutation", {spec.rounds, spec.width});
}

void readSmoothing(Fields& fields, TransformSpec& spec) {
  spec.smooth = fields.optionalTensor("smooth", kFloatTypes, {spec.inFeatures});
  for (size_t index = 0; spec.smooth && index < spec.inFeatures; ++index) {
    const float size = std::abs(floatAt(spec.smooth.dtype, spec.smooth.data, index));
    if (size < 0x1p-64f || size > 0x1p64f) reject("tensor smooth is not within 2^-64 to 2^64 at index ", index);
  }
  if (!fields.hasAttribute("shift")) return;
  const double shift = fields.attribute<double>("shift", "a number");
  if (!(std::abs(shift) <= 0x1p64)) reject("attribute shift must be within 2^64 of zero");
  spec.shift = static_cast<float>(shift);
}

TransformSpec readTransform(Fields& fields) {
  TransformSpec spec;
  spec.inFeatures = fields.integer("inFeatures", 1, kMaxFeatures);
  readRotation(fields, spec);
  // A dense matrix can hold the smoothing itself.
  if (spec.rotation != RotationKind::Dense) readSmoothing(fields, spec);
  spec.order = readPermutations(fields, "order", {spec.width});
  return spec;
}

void checkMirroredLevels(const TensorView& view) {
  const int8_t* levels = view.as<int8_t>();
  const size_t count = view.elements();
  for (size_t index = 0; index < count; ++index) {
    if (levels[index] != -levels[count - 1 - index] || (index > 0 && levels[index] <= levels[index - 1])) {
      reject("tensor activation_levels must ascend and be symmetric about zero");
    }
  }
}

std::pair<size_t, size_t> bitRange(ActivationFormat format) {
  if (format == ActivationFormat::Float) return {16, 16};
  if (format == ActivationFormat::Levels) return {1, kMaxTableBits};
  if (format == ActivationFormat::Nvfp4 || format == ActivationFormat::Mxfp4) return {4, 4};
  return {2, 8};
}

StaticRanges readStaticRanges(Fields& fields) {
  const int32_t greatest = (1 << fields.integer("activationBits", 2, 8)) - 1;
  const size_t count = fields.hasTensor("timesteps") ? std::max<size_t>(fields.elementsOf("timesteps"), 1) : 1;
  const TensorView timesteps = fields.optionalTensor("timesteps", {DType::F32}, {count});
  const float* scales = fields.tensor("step_scales", {DType::F32}, {count}).as<float>();
  const TensorView zeros = fields.optionalTensor("step_zeros", {DType::F32}, {count});
  StaticRanges ranges;
  for (size_t step = 0; step < count; ++step) {
    if (timesteps) ranges.timesteps.push_back(timesteps.as<float>()[step]);
    if (step > 0 && ranges.timesteps[step] <= ranges.timesteps[step - 1]) reject("tensor timesteps must ascend");
    if (scales[step] < 0x1p-100f) reject("tensor step_scales is below 2^-100 at index ", step);
    const float zero = zeros ? std::floor(zeros.as<float>()[step] + 0.5f) : static_cast<float>(greatest / 2 + 1);
    ranges.grids.push_back({StaticGrid::Part::Whole, scales[step],
                            static_cast<int32_t>(std::clamp(zero, 0.0f, static_cast<float>(greatest))), greatest});
  }
  return ranges;
}

// The back ends get a call's patches from the call, so the window is only checked here.
void checkWindow(Fields& fields, size_t inFeatures) {
  if (!fields.hasAttribute("kernelHeight")) return;
  const size_t taps =
      fields.integer("kernelHeight", 1, kMaxWindowNumber) * fields.integer("kernelWidth", 1, kMaxWindowNumber);
  if (inFeatures % taps != 0) reject("attribute inFeatures must be a multiple of kernelHeight * kernelWidth");
  for (const char* name : {"strideY", "strideX", "dilationY", "dilationX"}) fields.integer(name, 1, kMaxWindowNumber);
  for (const char* name : {"padTop", "padBottom", "padLeft", "padRight"}) fields.integer(name, 0, kMaxWindowNumber);
}

ActivationSpec readActivation(Fields& fields, const TransformSpec& transform) {
  ActivationSpec spec;
  if (fields.attribute<std::string>("activationFormat", "a string") == "static") {
    spec.format = ActivationFormat::IntZeroPoint;
    spec.bits = 8;
    spec.ranges = readStaticRanges(fields);
    return spec;
  }
  spec.format = fields.choice<ActivationFormat>("activationFormat", {"float", "int", "int-zero-point", "int-unsigned",
                                                                     "int-clipped", "levels", "nvfp4", "mxfp4"});
  const auto [fewestBits, mostBits] = bitRange(spec.format);
  spec.bits = static_cast<int>(fields.integer("activationBits", fewestBits, mostBits));
  if (spec.format != ActivationFormat::Levels && spec.format != ActivationFormat::IntClipped) return spec;
  spec.step = *fields.tensor("activation_step", {DType::F32}, {1}).as<float>();
  if (spec.step < 0x1p-32f || spec.step > 1) reject("tensor activation_step must be between 2^-32 and 1");
  if (fields.hasAttribute("activationNorm")) spec.norm = fields.choice<VectorNorm>("activationNorm", {"l2", "l1"});
  if (spec.format != ActivationFormat::Levels) return spec;
  // No level is zero, so a row's padding would count; rotated widths have none.
  if (transform.rotation == RotationKind::None) reject("activationFormat \"levels\" needs a rotation");
  spec.levels = fields.tensor("activation_levels", {DType::I8}, {size_t{1} << spec.bits});
  checkMirroredLevels(spec.levels);
  spec.unbiased = fields.attribute<bool>("unbiased", "true or false");
  return spec;
}

WeightSpec readWeightGrid(Fields& fields, size_t width, const ActivationSpec& activation) {
  WeightSpec spec;
  spec.rows = fields.integer("outFeatures", 1, kMaxFeatures);
  spec.width = width;
  if (fields.hasAttribute("weightFormat")) {
    spec.format = fields.choice<WeightFormat>("weightFormat",
                                              {"int", "fp4", "ternary", "additive", "lifted", "columns", "lattice"});
  }
  if (spec.inVectors()) {
    readVectorShape(fields, activation, spec);
    return spec;
  }
  if (spec.format == WeightFormat::Fp4) {
    spec.bits = static_cast<int>(fields.integer("weightBits", 4, 4));
    spec.groupSize = fields.integer("groupSize", kNvfp4GroupSize, kMxfp4GroupSize);
  } else {
    const bool ternary = spec.format == WeightFormat::Ternary;
    if (ternary && fields.attribute<double>("weightBits", "a number") != kTernaryBits) {
      reject("attribute weightBits must be 1.58 for ternary weights");
    }
    spec.bits = ternary ? 2 : static_cast<int>(fields.integer("weightBits", 2, 8));
    spec.groupSize = fields.integer("groupSize", 0, width - 1);
  }
  if (spec.groupSize % kGroupMultiple != 0) reject("attribute groupSize must be a multiple of ", kGroupMultiple);
  if (spec.format == WeightFormat::Int && spec.bits <= kMaxTableBits) {
    spec.levels = fields.optionalTensor("levels", {DType::I8}, {size_t{1} << spec.bits});
  }
  return spec;
}

uint8_t largestByte(const TensorView& view) {
  return *std::max_element(view.as<uint8_t>(), view.as<uint8_t>() + view.elements());
}

void readWeightScales(Fields& fields, WeightSpec& spec) {
  if (spec.format == WeightFormat::Fp4) {
    const bool nvfp4 = spec.groupSize == kNvfp4GroupSize;
    spec.scales = fields.tensor("scales", {nvfp4 ? DType::E4M3 : DType::E8M0}, {spec.rows, spec.groups()});
    if (largestByte(spec.scales) > (nvfp4 ? kLargestE4m3Code : kLargestE8m0Code)) {
      reject("tensor scales holds NaN or a negative value");
    }
  } else {
    spec.scales = fields.tensor("scales", kFloatTypes, {spec.rows, spec.groups()});
  }
  if (!fields.hasTensor("row_scales")) return;
  spec.rowScales = fields.tensor("row_scales", {DType::F32}, {fields.elementsOf("row_scales") == 1 ? 1 : spec.rows});
}

void readWeightCodes(Fields& fields, WeightSpec& spec) {
  spec.codes = fields.tensor("codes", {DType::U8}, {spec.codeRowsFor(spec.rows), spec.rowBytes()});
  if (spec.format == WeightFormat::Ternary && largestByte(spec.codes) > kLargestTritByte) {
    reject("tensor codes holds a byte that is not five base-3 digits");
  }
  readWeightScales(fields, spec);
  if (spec.inVectors()) readVectorTables(fields, spec);
  if (spec.format != WeightFormat::Int) return;
  spec.offsets = fields.optionalTensor("offsets", {spec.scales.dtype}, spec.scales.shape);
  if (!spec.levels) spec.zeros = fields.optionalTensor("zeros", {DType::U8}, spec.scales.shape);
  if (spec.zeros && largestByte(spec.zeros) >> spec.bits != 0) {
    reject("tensor zeros holds a code of more than ", spec.bits, " bits");
  }
}

BranchSpec readBranch(Fields& fields, size_t inFeatures, size_t outFeatures) {
  if (!fields.hasAttribute("rank")) return {};
  const size_t rank = fields.integer("rank", 1, kMaxFeatures);
  return {fields.matrix("down", rank, inFeatures), fields.matrix("up", outFeatures, rank)};
}

LayerSpec readLayer(const Description& description, bool fitted) {
  Fields fields(description);
  fields.attribute<std::string>("method", "a string");
  LayerSpec spec;
  spec.transform = readTransform(fields);
  checkWindow(fields, spec.transform.inFeatures);
  spec.activation = readActivation(fields, spec.transform);
  spec.weight = readWeightGrid(fields, spec.transform.width, spec.activation);
  for (const auto& [format, groupSize] :
       {std::pair{ActivationFormat::Nvfp4, kNvfp4GroupSize}, {ActivationFormat::Mxfp4, kMxfp4GroupSize}}) {
    if (spec.activation.format == format &&
        (spec.weight.format != WeightFormat::Fp4 || spec.weight.groupSize != groupSize)) {
      reject("this activationFormat needs fp4 weights in groups of ", groupSize);
    }
  }
  if (!spec.activation.ranges.grids.empty() && spec.weight.inVectors()) reject("static ranges need scalar weights");
  if (fitted) readWeightCodes(fields, spec.weight);
  spec.branch = readBranch(fields, spec.transform.inFeatures, spec.weight.rows);
  spec.bias = fields.optionalTensor("bias", kFloatTypes, {spec.weight.rows});
  fields.refuseUnread();
  return spec;
}

}  // namespace

LevelTable WeightSpec::levelTable() const {
  LevelTable result{};
  const size_t count = bits > 0 && bits <= kMaxTableBits ? size_t{1} << bits : 0;
  const int8_t* table = format == WeightFormat::Fp4 ? kE2m1Halves.data() : levels.as<int8_t>();
  for (size_t code = 0; code < count; ++code)
    result[code] = table != nullptr ? table[code] : static_cast<int8_t>(code - count / 2);
  return result;
}

LayerSpec checkLayer(const Description& description) { return readLayer(description, true); }

LayerSpec checkUnfittedLayer(const Description& description) { return readLayer(description, false); }

LayerSpec checkFloatLayer(const Description& description) {
  Fields fields(description);
  LayerSpec spec;
  spec.transform.width = spec.transform.inFeatures = fields.integer("inFeatures", 1, kMaxFeatures);
  checkWindow(fields, spec.transform.inFeatures);
  spec.weight.rows = fields.integer("outFeatures", 1, kMaxFeatures);
  spec.floatWeight = fields.matrix("weight", spec.weight.rows, spec.transform.inFeatures);
  spec.bias = fields.optionalTensor("bias", kFloatTypes, {spec.weight.rows});
  fields.refuseUnread();
  return spec;
}

BranchSpec checkBranch(const Description& description, size_t inFeatures, size_t outFeatures) {
  Fields fields(description);
  BranchSpec spec = readBranch(fields, inFeatures, outFeatures);
  spec.bias = fields.optionalTensor("bias", kFloatTypes, {outFeatures});
  fields.refuseUnread();
  return spec;
}

}  // namespace dq
