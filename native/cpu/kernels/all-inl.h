// Every kernel, in dependency order, and their table. Include an instruction set's simd/*-inl.h first.

// clang-format off
#include "cpu/kernels/vector-inl.h"
#ifndef DQ_TABLES_IN_REGISTERS
#include "cpu/kernels/table-inl.h"
#endif
#include "cpu/kernels/float_block-inl.h"
#include "cpu/kernels/transform-inl.h"
#include "cpu/kernels/prologue-inl.h"
#include "cpu/kernels/encode-inl.h"
#include "cpu/kernels/exponential-inl.h"
#include "cpu/kernels/decode-inl.h"
#include "cpu/kernels/codewords-inl.h"
#include "cpu/kernels/columns-inl.h"
#include "cpu/kernels/lattice-inl.h"
#include "cpu/kernels/decode_vectors-inl.h"
#include "cpu/kernels/search-inl.h"
#include "cpu/kernels/epilogue-inl.h"
#include "cpu/kernels/tile-inl.h"
#include "cpu/kernels/int_gemm-inl.h"
#include "cpu/kernels/grouped_gemm-inl.h"
#include "cpu/kernels/float_gemm-inl.h"
#include "cpu/kernels/lookup-inl.h"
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
    .bytePermutes = false,
    .prepareRow = prepareRow,
    .transformRow = transformRow,
    .hadamard = hadamard,
    .encodeToken = encodeToken,
    .sumPairs = sumPairs,
    .decodeLevels = decodeLevels,
    .decodeFloats = decodeFloats,
    .expand = expand,
    .buildTables = buildTables,
    .lookUpPanels = lookUpPanels,
    .sumStrips = sumStrips,
    .finishSums = finishSums,
    .searchCodewords = searchCodewords,
    .multiplyBlock = multiplyBlock,
    .exponentiate = exponentiate,
    .activateAll = activateAll,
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
