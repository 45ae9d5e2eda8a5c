#include "capi/attention.h"

#include "capi/launch.h"
#include "cpu/ops/ops.h"
#include "cuda/ops.h"
#include "formats/fields.h"

namespace dq::capi {
namespace {

TensorView floatsOf(const dq_tensor* tensor, const char* name, size_t axes, Place place, bool takesHalves = false) {
  TensorView view = viewOf(tensor, name, place);
  if (view.dtype != DType::F32 && !(takesHalves && (view.dtype == DType::F16 || view.dtype == DType::BF16)))
    fail(code::kInvalidArgument, name, " must be f32", takesHalves ? ", f16 or bf16" : "", ", got ",
         nameOf(view.dtype));
  if (view.shape.size() != axes)
    fail(code::kShapeMismatch, name, " must have ", axes, " axes, got ", shapeText(view.shape));
  if (view.elements() > INT32_MAX) fail(code::kLimitExceeded, name, " must have fewer than 2^31 elements");
  return view;
}

Matrix bytesOf(const TensorView& view) { return {view.dtype, view.data, 1, view.elements()}; }

void readMask(const TensorView& mask, Attention& op) {
  const size_t whole[] = {op.sequences, op.heads, op.queryCount};
  bool fits = mask.shape[3] == op.keyCount;
  size_t elements = op.keyCount;
  for (size_t axis = 3; fits && axis-- > 0; elements *= mask.shape[axis]) {
    fits = mask.shape[axis] == 1 || mask.shape[axis] == whole[axis];
    op.biasStrides[axis] = mask.shape[axis] == 1 ? 0 : narrow32(elements);
  }
  if (!fits) {
    fail(code::kShapeMismatch, "mask must broadcast to ", shapeText({whole[0], whole[1], whole[2], op.keyCount}),
         " over its first three axes, got ", shapeText(mask.shape));
  }
  op.bias = mask.as<float>();
}

void readAngles(const TensorView& angles, bool interleaved, Attention& op) {
  const size_t pairs = angles.shape[2];
  if (op.queryCount != op.keyCount || angles.shape[0] != op.keyCount || angles.shape[1] != 2 || pairs == 0 ||
      pairs > op.headWidth / 2) {
    fail(code::kShapeMismatch, "angles need as many queries as keys, and the shape [", op.keyCount, ", 2, up to ",
         op.headWidth / 2, "], got ", shapeText(angles.shape));
  }
  op.rope.pairs = narrow32(pairs);
  op.rope.tableRows = op.keyCount;
  op.rope.interleaved = interleaved;
  op.rope.table = angles.as<float>();
}

}  // namespace

void runAttention(const Runtime& runtime, const dq_tensor* queries, const dq_tensor* keys, const dq_tensor* values,
                  const dq_tensor* out, const dq_attention_options& options, const dq_launch* given) {
  const Place place = runtime.place();
  const bool isOnGpu = runtime.gpu() != nullptr;
  const TensorView q = floatsOf(queries, "queries", 4, place, isOnGpu);
  const TensorView k = floatsOf(keys, "keys", 4, place, isOnGpu);
  const TensorView v = floatsOf(values, "values", 4, place, isOnGpu);
  const TensorView result = floatsOf(out, "out", 4, place, isOnGpu);
  if (result.shape != q.shape || v.shape != k.shape || k.shape[0] != q.shape[0] || k.shape[3] != q.shape[3] ||
      q.shape[2] == 0 || q.shape[3] == 0 || k.shape[2] == 0 || q.shape[2] % k.shape[2] != 0) {
    fail(code::kShapeMismatch, "queries ", shapeText(q.shape), ", keys ", shapeText(k.shape), ", values ",
         shapeText(v.shape), " and out ", shapeText(result.shape), " are not of one attention");
  }
  for (const TensorView* operand : {&q, &k, &v}) {
    if (overlap(bytesOf(result), bytesOf(*operand))) fail(code::kInvalidArgument, "out overlaps an operand");
  }
  Attention op{};
  op.sequences = narrow32(q.shape[0]);
  op.queryCount = narrow32(q.shape[1]);
  op.heads = narrow32(q.shape[2]);
  op.headWidth = narrow32(q.shape[3]);
  op.maxKeys = op.keyCount = narrow32(k.shape[1]);
  op.kvHeads = narrow32(k.shape[2]);
  if (!(std::abs(options.scale) <= 0x1p64)) fail(code::kInvalidArgument, "scale must be finite, and within 2^64");
  op.scale = static_cast<float>(options.scale == 0 ? 1 / std::sqrt(op.headWidth) : options.scale);
  op.causal = options.causal != 0;
  op.queries = {q.data, narrow32(size_t{op.heads} * op.headWidth), q.dtype};
  op.keys = {k.data, narrow32(size_t{op.kvHeads} * op.headWidth), k.dtype};
  op.values = {v.data, op.keys.stride, v.dtype};
  op.out = const_cast<void*>(result.data);
  op.outType = result.dtype;
  op.outStride = op.queries.stride;
  if (options.bits != 0 && options.bits != 8 && options.bits != 32)
    fail(code::kInvalidArgument, "bits must be 8 or 32, got ", options.bits);
  op.bits = options.bits == 8 ? 8 : result.dtype == DType::F32 ? 32 : 16;
  if (op.bits == 8 && op.headWidth > Attention::kWidestIntegerHead)
    fail(code::kLimitExceeded, "integer attention takes heads of at most ", Attention::kWidestIntegerHead, " channels");
  if (options.mask != nullptr) readMask(floatsOf(options.mask, "mask", 4, place), op);
  if (options.angles != nullptr) readAngles(floatsOf(options.angles, "angles", 3, place), options.interleaved != 0, op);
  for (const auto& [tensor, name, norm] :
       {std::tuple{options.query_norm, "query_norm", &op.queryNorm}, {options.key_norm, "key_norm", &op.keyNorm}}) {
    if (tensor == nullptr) continue;
    const Matrix weight = matrixShaped(tensor, name, {op.headWidth}, place);
    *norm = {weight.data, weight.dtype, epsilonFrom(options.epsilon)};
  }
  const auto onCpu = [&](const cpu::Context& context) {
    if (result.elements() > 0) cpu::run(context, op);
  };
  launch(runtime, given, onCpu, [&](cuda::Work& work) { cuda::run(work, op); });
}

}  // namespace dq::capi
