// The kernels' arguments. Each takes one of these structs by value. All pointers are device addresses.
#pragma once

#include <cstdint>

#include "core/call.h"
#include "cuda/layout.h"
#include "formats/layer_spec.h"
#include "ops/ops.h"

namespace dq::cuda {

// A row-major float matrix, or nothing.
struct Rows {
  const uint8_t* data;
  DType dtype;
  uint32_t tokensPerRow;
};

// The tokens as a layer sees them: core/call.h's Prologue, applied to x.
struct InputParams {
  Rows x;
  uint32_t tokens;
  uint32_t columns;
  bool hasPrologue;
  bool isUsual;  // it has no patches and no padding, and all rows are aligned, so reading needs no checks
  Norm norm;
  double epsilon;
  Rows operands[4];  // weight, bias, scale and shift
  Patches patches;
};

struct TransformParams {
  uint32_t width;  // in whole blocks
  float shift;
  const float* factors;  // [width], or none, and then no shift either
  uint32_t blockSize;
  uint32_t rounds;
  // [rounds][width], or none. The first round's is inverted, so that it can be applied while a token is loaded.
  const uint32_t* permutation;
  const uint8_t* signs;
  const float* left;      // with `right`, the factors of a Kronecker product; or none
  const float* right;     // without `left`, the blocks of a block-diagonal matrix
  const uint32_t* order;  // [width], or none
  double gain;            // what makes the Hadamard rounds orthonormal
  float oddGain;          // for FP4, the part of it that is no power of two, and is then missing from `gain`
};

struct CodingParams {
  ActivationFormat format;
  int bits;
  uint32_t groupSize;  // 0: the whole token
  float step;
  VectorNorm norm;
  bool unbiased;
  const uint8_t* cellLevels;  // the level nearest to each of 256 half units
  StaticGrid grid{};
};

struct DownParams {
  const uint8_t* factors;   // [chunk][block][part]
  const float* rankScales;  // [chunk][kRankChunk]
  uint8_t* hidden;          // [chunk][octet]
  uint32_t chunks;
  uint32_t parts;
  uint32_t hiddenParts;
};

inline constexpr uint32_t kEncodeThreads = 256;
// `encode` may have from this few to this many in a block. The registers of the most fill a multiprocessor.
inline constexpr uint32_t kMinEncodeThreads = 128;
inline constexpr uint32_t kMaxEncodeThreads = 1024;
// A thread can hold so many quads while a token is permuted.
inline constexpr uint32_t kHeldTurns = 4;
inline constexpr uint32_t kMaxDowns = 4;
inline constexpr uint32_t kDownTokens = 16;
// Shared memory: what reductions need, then either a token's buffers or each warp's part of a down projection.
inline constexpr uint32_t kReductionBytes = 3072;
inline constexpr uint32_t kDownSharedBytes = kEncodeThreads * 64;

// The grid's first `downJobs` blocks project kDownTokens tokens onto a chunk of ranks. Each other one codes a token.
struct EncodeParams {
  InputParams input;
  TransformParams transform;
  CodingParams coding;
  TokenBlock layout;
  uint32_t blockBytes;  // of that layout
  uint32_t octets;
  uint8_t* values;
  float* tokenScales;
  float* spill;  // [token][buffers][width], for tokens that do not fit in shared memory
  uint32_t buffers;
  uint32_t downJobs;
  uint32_t firstToken;
  DownParams downs[kMaxDowns];
};

struct UpParams {
  const uint8_t* factors;  // [chunk][panel][part]
  const uint8_t* hidden;
  uint32_t chunks;
  uint32_t parts;
  uint32_t hiddenParts;
  uint32_t panels = 0;
};

// A block for each rank of an adapter, in whole chunks. It packs that rank as Branch does on the host.
struct AdapterParams {
  Rows down;  // [rank][columns]
  Rows up;    // [rows][rank]
  uint32_t rank;
  uint32_t columns;
  uint32_t rows;
  float scale;
  uint32_t firstChunk;
  uint32_t downParts;
  uint32_t upParts;
  uint8_t* packedDown;
  uint8_t* packedUp;
  float* rankScales;
};

struct OutputParams {
  uint8_t* data;
  DType dtype;
  uint32_t tokens;
  uint32_t columns;
  uint32_t stride;    // of the output, gate and residual; more than the columns for a slice of them
  const float* bias;  // in whole panels, or none
  Activation activation;
  Rows gate;
  Rows residual;
};

// For codebooks along rows, an entry is a quad: four raised bytes, or four floats. Where vectors are whole quads, a
// codeword has its own. Otherwise it has one from each channel, and from three before its first, with zeros past its
// ends.
struct VectorParams : VectorView {
  float gain;  // brings float weights to below 2 * kHalfRange

  constexpr bool hasWholeQuads() const { return rows.length % 4 == 0; }
  constexpr uint32_t quadsPerCodeword() const { return hasWholeQuads() ? rows.length / 4 : rows.length + 3; }
};

inline constexpr uint32_t kDecodeThreads = 4 * kWarp;

// Each warp writes one panel's block of a GEMM's weights, [block][panels], from `firstPanel` on.
struct DecodeParams {
  VectorParams vectors;
  uint8_t* out;
  uint32_t firstPanel;
  uint32_t panels;
  uint32_t blocks;
  uint32_t parts;
};

struct GemmParams {
  const uint8_t* weights;
  const uint8_t* tokens;  // none if a GEMV reads its launch's input directly
  uint32_t blocks;
  uint32_t panels;
  uint32_t octets;
  WeightBlock weightBlock;
  DType scaleType;
  uint32_t tokenParts;
  uint32_t levels[16];  // four to a word
  const float* rowScales;
  const float* tokenScales;
  UpParams up;
  OutputParams output;
  VectorParams vectors;
  // A GEMV cuts its rows into so many parts, each for a block of threads.
  uint32_t splits = 1;
  uint32_t* partials = nullptr;
  uint32_t* arrivals = nullptr;  // [panel][octet]
};

inline constexpr uint32_t kMaxProducts = 4;

// The layers of one launch, such as q, k and v. Each takes a run of the tiles.
struct Products {
  uint32_t starts[kMaxProducts];
  // The large tiles after these are a short last wave, and get a block for each half of their tokens.
  uint32_t wholeTiles;
  // What a GEMV reads directly is input * factor.
  Rows input;
  Rows factor;
  uint32_t columns;
  GemmParams each[kMaxProducts];

  // Leaves `tile` as its place in the product.
  constexpr const GemmParams& find(uint32_t& tile) const {
    uint32_t which = 0;
    for (uint32_t next = 1; next < kMaxProducts; ++next) which += tile >= starts[next];
    tile -= starts[which];
    return each[which];
  }
};

inline constexpr uint32_t kOpThreads = 256;

struct SliceMoments {
  float mean;
  // The sums of the differences from that rounded mean, and of their squares.
  float rest;
  float squares;
};

struct GroupNormParams {
  GroupNorm norm;
  uint32_t slices;  // at most kOpThreads
  uint32_t slicePixels;
  SliceMoments* moments;  // [image][group][slice]
};

inline constexpr uint32_t kDrawThreads = 512;

struct Candidate {
  float logit;
  uint32_t id;
};

struct DrawParams {
  TokenDraw draw;
  uint32_t slices;  // of each row; at most kDrawThreads
  Candidate* candidates;
  uint32_t* arrivals;
};

inline constexpr uint32_t kCodedColumns = 64;

// For each head of each sequence there are rows of bytes: its queries, its keys, and the channels of its values.
struct CodedAttentionParams {
  CodedAttention attention;
  uint32_t* words;  // each row is padded with zeros to whole ones
  CodedRow* rows;

  constexpr uint32_t headWords() const { return (attention.headWidth + 3) / 4; }
  constexpr uint32_t tokenWords() const { return (attention.tokens + 3) / 4; }
  constexpr uint32_t runsOfHead() const { return (attention.tokens + 15) / 16; }
  constexpr uint32_t rowsOfHead() const { return 2 * attention.tokens + attention.headWidth; }
  constexpr uint32_t wordsOfHead() const {
    return 2 * attention.tokens * headWords() + attention.headWidth * tokenWords();
  }
  constexpr uint32_t firstWord(uint32_t head, uint32_t row) const {
    const uint32_t ofTokens = row < 2 * attention.tokens ? row : 2 * attention.tokens;
    return head * wordsOfHead() + ofTokens * headWords() + (row - ofTokens) * tokenWords();
  }
};

// A block for each id. It decodes that row from the layout in which the GEMMs read the layer.
struct LookupParams {
  const uint8_t* weights;
  uint32_t panels;
  Scheme scheme;
  WeightBlock layout;
  DType scaleType;
  int8_t levels[1 << kMaxTableBits];
  const float* rowScales;
  float gain;  // undoes the powers of two that rowScales hold for the GEMMs
  TransformParams transform;
  uint32_t rows;
  uint32_t columns;
  const uint32_t* ids;
  bool adds;
  float* out;
};

// A block for each row of logits.
struct LogitParams {
  const float* logits;
  uint32_t classes;
  const uint32_t* targets;
  double* out;
};

inline constexpr uint32_t kSpinMmas = 8;

struct SpinParams {
  uint32_t rounds;
  uint32_t* out;  // a word for each thread
};

}  // namespace dq::cuda
