// Every kernel, in dependency order, and their table. A unit first includes its vector operations, vector-inl.h and
// its lookup tables.

// clang-format off
#ifndef DQ_SPLIT_TABLES
using SplitEntry = int16_t;
#endif
#include "cpu/kernels/float_block-inl.h"
#include "cpu/kernels/byte_block-inl.h"
#include "cpu/kernels/transform-inl.h"
#include "cpu/kernels/prologue-inl.h"
#include "cpu/kernels/store_token-inl.h"
#include "cpu/kernels/encode-inl.h"
#include "cpu/kernels/encode_patch-inl.h"
#include "cpu/kernels/exponential-inl.h"
#include "cpu/kernels/decode-inl.h"
#include "cpu/kernels/codewords-inl.h"
#include "cpu/kernels/columns-inl.h"
#include "cpu/kernels/lattice-inl.h"
#include "cpu/kernels/decode_vectors-inl.h"
#include "cpu/kernels/search-inl.h"
#include "cpu/kernels/epilogue-inl.h"
#include "cpu/kernels/slopes-inl.h"
#include "cpu/kernels/tile-inl.h"
#include "cpu/kernels/chunk-inl.h"
#include "cpu/kernels/excess-inl.h"
#include "cpu/kernels/int_gemm-inl.h"
#include "cpu/kernels/offsets-inl.h"
#include "cpu/kernels/grouped_gemm-inl.h"
#include "cpu/kernels/float_gemm-inl.h"
#include "cpu/kernels/bf16_gemm-inl.h"
#include "cpu/kernels/lookup-inl.h"
#include "cpu/kernels/planes-inl.h"
#include "cpu/kernels/decoding_gemv-inl.h"
#ifndef DQ_WITHOUT_GEMV
#include "cpu/kernels/gemv-inl.h"
#ifdef DQ_NARROW_SUMS
#include "cpu/kernels/narrow_gemv-inl.h"
#endif
#else
constexpr PanelKernel intGemv = nullptr;
#endif
#include "cpu/kernels/attention_formats-inl.h"
#include "cpu/kernels/attention_coding-inl.h"
#include "cpu/kernels/attention_tile-inl.h"
#include "cpu/kernels/limits-inl.h"
// clang-format on

constexpr Gemm kGemms[] = {
#ifdef DQ_BF16_DOTS
    {.name = "bf16 GEMM", .fits = fits::bf16Tokens, .kernel = bf16Gemm, .dots = Dots::Bf16},
#endif
    {"dense float GEMM", fits::floatWeights, denseGemm},
    // For float tokens.
    {.name = "float lookup GEMV", .fits = fits::floatLookups, .schedule = runLookups},
    {.name = "float lookup GEMM", .fits = fits::planeLookups, .schedule = runPlaneLookups},
    {"float decoding GEMV", fits::oneFloatTokenOnVectors, decodingGemv},
#ifndef DQ_WITHOUT_GEMV
    {"float GEMV", fits::fewFloatTokens, floatGemv},
#endif
    {"float GEMM", fits::floatTokens, floatGemm},
    // For integer tokens.
    {.name = "int16 lookup GEMV", .fits = fits::lookups, .dots = Dots::Bytes, .schedule = runLookups},
    {.name = "int8 decoding GEMV", .fits = fits::oneTokenOnColumns, .schedule = runOnStrips},
    {"int8 decoding GEMV", fits::oneTokenOnVectors, decodingGemv, Dots::Bytes},
#ifndef DQ_WITHOUT_GEMV
    {"int8 GEMV", fits::fewTokens, intGemv, Dots::Bytes, kTwinPanels ? runOnTwinPanels : nullptr},
#endif
    {"int8 GEMM", fits::oneScale, intGemm, Dots::PairedRows},
    {"grouped int8 GEMM", fits::anything, groupedGemm, Dots::PairedGroups},
};

constexpr Kernels kTable = {
    .isa = kIsa,
    .dotInstruction = kDotInstruction,
    .pairing = false,
    .tablesInRegisters = kTablesInRegisters,
    .splitTables = false,
    .bytePermutes = false,
    .bf16Dots = false,
    .gemms = kGemms,
    .encode = {.prepareRow = prepareRow,
               .transformRow = transformRow,
               .hadamard = hadamard,
               .encodeToken = encodeToken,
               .measurePixels = measurePixels,
               .encodePatch = encodePatch},
    .scalar = {.sumPairs = sumPairs, .intGemv = intGemv, .intGemm = intGemm},
    .codebooks = {.decodeLevels = decodeLevels,
                  .decodeFloats = decodeFloats,
                  .buildTables = buildTables,
                  .lookUpPanels = lookUpPanels,
                  .lookUpPlanes = lookUpPlanes,
                  .sumStrips = sumStrips,
                  .finishSums = finishSums},
    .ops = {.multiplyBlock = multiplyBlock,
            .multiplyBytes = multiplyBytes,
            .exponentiate = exponentiate,
            .activateAll = activateAll},
    .attention = {.readHead = readHead,
                  .f32 = kAttention<FloatFormat<DType::F32>>,
                  .f16 = kAttention<FloatFormat<DType::F16>>,
#ifdef DQ_BF16_DOTS
                  .bf16 = kAttention<Bf16Format>,
#else
                  .bf16 = {},
#endif
                  .int8 = kAttention<IntFormat>},
    .offline = {.expand = expand,
                .searchCodewords = searchCodewords,
                .multiplyBySlopes = multiplyBySlopes,
                .divideByRoots = divideByRoots},
    .probes = {.spinIntDots = spinDots<PlainDot>, .spinFloatDots = spinDots<FloatDot>, .readMemory = readMemory},
};
