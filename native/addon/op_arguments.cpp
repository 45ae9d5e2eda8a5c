#include "addon/op_arguments.h"

#include <cstring>

#include "addon/values.h"
#include "core/error.h"
#include "cuda/attention_layout.h"

namespace dq::addon {
namespace {

// The operand is some columns of an array: <name>First is the first of them, and <name>Stride the array's own count.
TokenRows readTokenRows(const OpArguments& arguments, const std::string& name, double tokens, double columns) {
  const uint32_t first = arguments.count((name + "First").c_str());
  const uint32_t stride = arguments.count((name + "Stride").c_str());
  expectShape(first + columns <= stride);
  const size_t elements = checkElementCount(tokens * stride);
  const DType type = arguments.typeOnGpu((name + "Type").c_str());
  const void* all = arguments.array(name.c_str(), elements, type);
  return {elements == 0 ? all : elementAt(type, all, first), stride, type};
}

void readMasks(const OpArguments& arguments, Attention& op) {
  op.keyMask = arguments.optionalFloats("keyMask", checkElementCount(1.0 * op.sequences * op.maxKeys));
  if (arguments["bias"].IsUndefined()) return;
  const auto shape = arguments["biasShape"].As<Napi::Array>();
  const uint32_t whole[] = {op.sequences, op.heads, op.queryCount};
  size_t elements = op.maxKeys;
  for (uint32_t axis = 3; axis-- > 0;) {
    const size_t extent = sizeFrom(shape.Get(axis));
    expectShape(extent == 1 || extent == whole[axis]);
    op.biasStrides[axis] = extent == 1 ? 0 : narrow32(elements);
    elements = checkElementCount(static_cast<double>(elements) * static_cast<double>(extent));
  }
  op.bias = arguments.floats("bias", elements);
}

void readSpans(const OpArguments& arguments, Attention& op) {
  if (arguments["words"].IsUndefined()) return;
  op.wordCount = arguments.count("wordCount");
  op.spanCount = arguments.count("spanCount");
  op.words = static_cast<const uint32_t*>(arguments.array("words", op.wordCount, DType::U32));
  expectShape(op.sequences == 1 && op.queryCount == op.keyCount && !op.hasMask() &&
              (op.rope.pairs == 0 || op.rope.tableRows == op.keyCount) && op.queryNorm.leadingTokens == 0 &&
              op.keyNorm.leadingTokens == 0 && op.spanCount * sizeof(Span) <= op.wordCount * sizeof(uint32_t));
}

HeadNorm readHeadNorm(const OpArguments& arguments, const std::string& name, size_t width) {
  if (arguments[name.c_str()].IsUndefined()) return {};
  const DType type = arguments.dtype((name + "Type").c_str());
  HeadNorm norm{arguments.array(name.c_str(), width, type), type,
                arguments[(name + "Epsilon").c_str()].As<Napi::Number>()};
  if (arguments[(name + "Leading").c_str()].IsUndefined()) return norm;
  norm.leadingType = arguments.dtype((name + "LeadingType").c_str());
  norm.leadingWeight = arguments.array((name + "Leading").c_str(), width, norm.leadingType);
  norm.leadingTokens = arguments.count("leadingTokens");
  return norm;
}

Rope readAngles(const OpArguments& arguments, uint32_t headWidth, bool hasTokens) {
  Rope op{};
  op.pairs = arguments.count("pairs");
  op.tableRows = arguments.count("tableRows");
  expectShape(op.pairs > 0 && op.pairs <= headWidth / 2 && (op.tableRows > 0 || !hasTokens));
  op.interleaved = arguments.flag("interleaved");
  op.inverse = arguments.flag("inverse");
  op.table = arguments.floats("table", checkElementCount(2.0 * op.tableRows * op.pairs));
  return op;
}

}  // namespace

OpArguments::OpArguments(const Napi::CallbackInfo& call, UseArray use, bool isOnGpu)
    : out_(call[0]), fields_(call[1].As<Napi::Object>()), use_(std::move(use)), isOnGpu_(isOnGpu) {}

uint32_t OpArguments::count(const char* name) const { return narrow32(sizeFrom(fields_.Get(name))); }

DType OpArguments::dtype(const char* name) const { return floatTypeFrom(fields_.Get(name)); }

DType OpArguments::typeOnGpu(const char* name) const {
  expectShape(isOnGpu_ || dtype(name) == DType::F32);
  return dtype(name);
}

void* OpArguments::array(const char* name, size_t elements, DType type) const {
  return use_(fields_.Get(name), elements * sizeOf(type), name);
}

void* OpArguments::optionalArray(const char* name, size_t elements, DType type) const {
  return fields_.Get(name).IsUndefined() ? nullptr : array(name, elements, type);
}

OpArguments hostArguments(const Napi::CallbackInfo& call) {
  return {call, [](Napi::Value array, size_t bytes, const char* name) -> void* { return bytesOf(array, bytes, name); },
          false};
}

size_t checkElementCount(double count) {
  if (count > INT32_MAX) fail(code::kLimitExceeded, "a batch is too large: a pass takes fewer than 2^31 elements");
  return static_cast<size_t>(count);
}

Attention readAttention(const OpArguments& arguments) {
  Attention op{};
  op.sequences = arguments.count("sequences");
  op.heads = arguments.count("heads");
  op.kvHeads = arguments.count("kvHeads");
  op.headWidth = arguments.count("headWidth");
  op.queryCount = arguments.count("queryCount");
  op.keyCount = arguments.count("keyCount");
  op.maxKeys = arguments.count("maxKeys");
  expectShape(op.heads > 0 && op.kvHeads > 0 && op.heads % op.kvHeads == 0 && op.headWidth > 0 &&
              op.keyCount <= op.maxKeys);
  op.scale = arguments["scale"].As<Napi::Number>();
  op.causal = arguments.flag("causal");
  op.window = arguments.count("window");
  const double queries = 1.0 * op.sequences * op.queryCount;
  const double keys = 1.0 * op.sequences * op.keyCount;
  op.queries = readTokenRows(arguments, "queries", queries, 1.0 * op.heads * op.headWidth);
  op.keys = readTokenRows(arguments, "keys", keys, 1.0 * op.kvHeads * op.headWidth);
  op.values = readTokenRows(arguments, "values", keys, 1.0 * op.kvHeads * op.headWidth);
  const double width = 1.0 * op.heads * op.headWidth;
  op.outType = arguments.typeOnGpu("outType");
  op.outStride = arguments.count("outStride");
  expectShape(arguments.isOnGpu() ? op.outStride >= width : op.outStride == width);
  op.out = arguments.out(checkElementCount(queries == 0 ? 0 : (queries - 1) * op.outStride + width), op.outType);
  readMasks(arguments, op);
  op.bits = arguments.count("kvBits");
  expectShape(op.bits == 32 || op.bits == 8 ||
              (op.bits == 16 && (arguments.isOnGpu() || !arguments["cache"].IsUndefined())));
  if (op.bits == 8 && op.headWidth > Attention::kWidestIntegerHead)
    fail(code::kLimitExceeded, "integer attention takes heads of at most ", Attention::kWidestIntegerHead, " channels");
  op.holdsBf16 = arguments.flag("holdsBf16");
  op.queryNorm = readHeadNorm(arguments, "queryNorm", op.headWidth);
  op.keyNorm = readHeadNorm(arguments, "keyNorm", op.headWidth);
  if (!arguments["table"].IsUndefined()) op.rope = readAngles(arguments, op.headWidth, true);
  readSpans(arguments, op);
  if (arguments["cache"].IsUndefined()) return op;
  op.capacity = arguments.count("capacity");
  if (op.words != nullptr) {
    op.pageCount = arguments.count("pageCount");
    expectShape(op.capacity == KvShape::kTileKeys);
  } else {
    op.past = static_cast<const uint32_t*>(arguments.array("past", 1, DType::U32));
    expectShape(op.maxKeys <= op.capacity);
  }
  const KvShape shape{op.kvHeads, op.headWidth, op.capacity, op.bits};
  op.cache = arguments.floats("cache", (op.words != nullptr ? op.pageCount : op.sequences) *
                                           (arguments.isOnGpu() ? cuda::cacheFloats(shape) : shape.floats()));
  return op;
}

CodedAttention readCodedAttention(const OpArguments& arguments) {
  const Attention plain = readAttention(arguments);
  const uint32_t width = plain.heads * plain.headWidth;
  const uint32_t bits = arguments.count("bits");
  expectShape(bits >= 2 && bits <= 8 && plain.kvHeads == plain.heads && plain.keyCount == plain.queryCount &&
              plain.outStride == width && plain.outType == DType::F32);
  for (const TokenRows& rows : {plain.queries, plain.keys, plain.values})
    expectShape(rows.stride == width && rows.dtype == DType::F32);
  if (std::max(plain.keyCount, plain.headWidth) > CodedAttention::kMaxDepth)
    fail(code::kLimitExceeded, "quantized attention takes at most ", CodedAttention::kMaxDepth,
         " tokens, and heads as wide");
  checkElementCount(3.0 * plain.sequences * plain.heads * (plain.keyCount + 3) * (plain.headWidth + 3));
  const void* grids = arguments.optionalFloats("grids", size_t{plain.sequences} * CodedAttention::kSites * 2);
  return {plain.sequences,
          plain.keyCount,
          plain.heads,
          plain.headWidth,
          plain.scale,
          (1 << bits) - 1,
          static_cast<const AffineGrid*>(grids),
          {plain.queries.floats(), plain.keys.floats(), plain.values.floats()},
          static_cast<float*>(plain.out)};
}

Elementwise readElementwise(const OpArguments& arguments) {
  Elementwise op{};
  op.rows = arguments.count("rows");
  op.width = narrow32(checkElementCount(arguments["width"].As<Napi::Number>()));
  const auto spanOf = [&](const char* strideName, uint32_t& stride) {
    stride = arguments.count(strideName);
    expectShape(stride >= op.width);
    return op.rows == 0 ? 0 : checkElementCount((op.rows - 1.0) * stride + op.width);
  };
  op.activation = static_cast<Activation>(arguments.count("activation"));
  op.inputType = arguments.dtype("inputType");
  op.outType = arguments.dtype("outType");
  op.input = arguments.array("input", spanOf("inputStride", op.inputStride), op.inputType);
  op.factorType = arguments.typeOnGpu("factorType");
  op.factor = arguments.optionalArray("factor", spanOf("factorStride", op.factorStride), op.factorType);
  op.addend = arguments.optionalFloats("addend", checkElementCount(1.0 * op.rows * op.width));
  op.out = arguments.out(spanOf("outStride", op.outStride), op.outType);
  return op;
}

GroupNorm readGroupNorm(const OpArguments& arguments) {
  GroupNorm op{};
  op.images = arguments.count("images");
  op.pixels = arguments.count("pixels");
  op.channels = arguments.count("channels");
  op.groups = arguments.count("groups");
  expectShape(op.pixels > 0 && op.channels > 0 && op.groups > 0 && op.channels % op.groups == 0);
  op.epsilon = arguments["epsilon"].As<Napi::Number>();
  op.activation = static_cast<Activation>(arguments.count("activation"));
  const size_t count = checkElementCount(1.0 * op.images * op.pixels * op.channels);
  const size_t ofImages = size_t{op.images} * op.channels;
  op.weight = arguments.optionalFloats("weight", op.channels);
  op.bias = arguments.optionalFloats("bias", op.channels);
  op.added = arguments.optionalFloats("added", ofImages);
  op.scale = arguments.optionalFloats("scale", ofImages);
  op.shift = arguments.optionalFloats("shift", ofImages);
  op.input = arguments.floats("input", count);
  op.out = static_cast<float*>(arguments.out(count));
  return op;
}

Rearrangement readRearrangement(const OpArguments& arguments) {
  const size_t available = checkElementCount(arguments["sourceLength"].As<Napi::Number>());
  const auto extents = arguments["extents"].As<Napi::Array>();
  const auto strides = arguments["strides"].As<Napi::Array>();
  const uint32_t axes = extents.Length();
  expectShape(axes <= Rearrangement::kAxes && strides.Length() == axes);
  Rearrangement op{};
  double count = 1;
  double last = 0;
  for (uint32_t axis = 0; axis < Rearrangement::kAxes; ++axis) {
    op.extents[axis] = axis < axes ? narrow32(sizeFrom(extents.Get(axes - 1 - axis))) : 1;
    op.strides[axis] = axis < axes ? narrow32(sizeFrom(strides.Get(axes - 1 - axis))) : 0;
    count *= op.extents[axis];
    last += (op.extents[axis] - 1.0) * op.strides[axis];
  }
  op.count = narrow32(checkElementCount(count));
  expectShape(count == 0 || last < static_cast<double>(available));
  const DType dtype = arguments.dtype("dtype");
  op.narrow = dtype != DType::F32;
  op.pitch = narrow32(checkElementCount(std::max(arguments.count("pitch"), op.extents[0])));
  const size_t reach = count == 0 ? 0 : checkElementCount((count / op.extents[0] - 1) * op.pitch + op.extents[0]);
  op.source = arguments.array("source", available, dtype);
  op.out = arguments.out(reach, dtype);
  return op;
}

Rope readRope(const OpArguments& arguments) {
  Rope op = readAngles(arguments, arguments.count("headWidth"), arguments.count("tokens") > 0);
  op.tokens = arguments.count("tokens");
  op.heads = arguments.count("heads");
  op.headWidth = arguments.count("headWidth");
  expectShape(op.heads > 0);
  op.values = static_cast<float*>(arguments.out(checkElementCount(1.0 * op.tokens * op.heads * op.headWidth)));
  return op;
}

RowNorm readRowNorm(const OpArguments& arguments) {
  RowNorm op{};
  op.rows = arguments.count("rows");
  op.width = arguments.count("width");
  op.kind = static_cast<Norm>(arguments.count("kind"));
  expectShape(op.width > 0 && op.kind != Norm::None);
  op.epsilon = arguments["epsilon"].As<Napi::Number>();
  op.weightType = arguments.dtype("weightType");
  op.biasType = arguments.dtype("biasType");
  op.weight = arguments.optionalArray("weight", op.width, op.weightType);
  op.bias = arguments.optionalArray("bias", op.width, op.biasType);
  const size_t count = checkElementCount(1.0 * op.rows * op.width);
  op.input = arguments.floats("input", count);
  op.out = static_cast<float*>(arguments.out(count));
  return op;
}

SamplerStep readSamplerStep(const OpArguments& arguments) {
  SamplerStep op{};
  std::memcpy(&op.weights, bytesOf(arguments["weights"], sizeof op.weights, "the weights"), sizeof op.weights);
  op.samples = arguments.count("samples");
  op.elements = arguments.count("elements");
  const uint32_t channels = arguments.count("channels");
  expectShape(op.elements > 0 && channels > 0 && op.elements % channels == 0);
  op.channelElements = op.elements / channels;
  op.seed = arguments.count("seed");
  op.firstSample = arguments.count("firstSample");
  op.step = arguments.count("step");
  op.outputType = arguments.dtype("outputType");
  const size_t count = checkElementCount(1.0 * op.samples * op.elements);
  op.x = arguments.optionalFloats("x", count);
  op.output = arguments.optionalArray("output", count, op.outputType);
  op.unconditional = arguments.optionalArray("unconditional", count, op.outputType);
  op.bias = arguments.optionalFloats("bias", channels);
  op.history = arguments.optionalFloats("history", count);
  op.clean = arguments.optionalFloats("clean", count);
  op.failed = static_cast<uint32_t*>(arguments.optionalArray("failed", 1, DType::U32));
  op.next = static_cast<float*>(arguments.out(count));
  return op;
}

TokenDraw readTokenDraw(const OpArguments& arguments) {
  TokenDraw op{};
  op.rows = arguments.count("rows");
  op.classes = arguments.count("classes");
  op.wordCount = arguments.count("wordCount");
  expectShape(op.classes > 0 && op.rows * sizeof(DrawSettings) <= op.wordCount * sizeof(uint32_t));
  op.logits = arguments.floats("logits", checkElementCount(1.0 * op.rows * op.classes));
  op.words = static_cast<const uint32_t*>(arguments.array("words", op.wordCount, DType::U32));
  op.out = static_cast<uint32_t*>(arguments.out(op.rows, DType::U32));
  return op;
}

}  // namespace dq::addon
