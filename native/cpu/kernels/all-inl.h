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
#include "cpu/kernels/grouped_gemm-inl.h"
#include "cpu/kernels/float_gemm-inl.h"
#include "cpu/kernels/lookup-inl.h"
#include "cpu/kernels/planes-inl.h"
#include "cpu/kernels/decoding_gemv-inl.h"
#ifndef DQ_WITHOUT_GEMV
#include "cpu/kernels/gemv-inl.h"
#else
constexpr PanelKernel intGemv = nullptr;
constexpr PanelKernel floatGemv = nullptr;
#endif
#include "cpu/kernels/limits-inl.h"
// clang-format on

constexpr Kernels kTable = {
    .isa = kIsa,
    .dotInstruction = kDotInstruction,
    .pairing = false,
    .tablesInRegisters = kTablesInRegisters,
    .twinPanels = kTwinPanels,
    .splitTables = false,
    .bytePermutes = false,
    .prepareRow = prepareRow,
    .transformRow = transformRow,
    .hadamard = hadamard,
    .encodeToken = encodeToken,
    .measurePixels = measurePixels,
    .encodePatch = encodePatch,
    .sumPairs = sumPairs,
    .decodeLevels = decodeLevels,
    .decodeFloats = decodeFloats,
    .expand = expand,
    .buildTables = buildTables,
    .lookUpPanels = lookUpPanels,
    .lookUpPlanes = lookUpPlanes,
    .sumStrips = sumStrips,
    .finishSums = finishSums,
    .searchCodewords = searchCodewords,
    .multiplyBlock = multiplyBlock,
    .multiplyBytes = multiplyBytes,
    .exponentiate = exponentiate,
    .activateAll = activateAll,
    .multiplyBySlopes = multiplyBySlopes,
    .divideByRoots = divideByRoots,
    .intGemv = intGemv,
    .intGemm = intGemm,
    .groupedGemm = groupedGemm,
    .floatGemv = floatGemv,
    .floatGemm = floatGemm,
    .denseGemm = denseGemm,
    .decodingGemv = decodingGemv,
    .spinIntDots = spinDots<PlainDot>,
    .spinFloatDots = spinDots<FloatDot>,
    .readMemory = readMemory,
};
