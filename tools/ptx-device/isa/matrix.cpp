// mma and ldmatrix.
//
// Lane 4g + t holds, in each register of A, the t-th run of consecutive k for row g or g + 8, and in each register of B
// the same run for column g. So a product is a sum over (register pair, t) of dot products of one word with one word.
#include <algorithm>

#include "isa/opcodes.h"
#include "isa/small_float.h"
#include "machine/access.h"

namespace dq::device {
namespace {

// One value for each of the 16 rows. Sums of integer products stay below 2^24, so floats hold them exactly.
using Column = float __attribute__((vector_size(64)));

// The mode of an integer mma.
constexpr uint32_t kSignedA = 1, kSignedB = 2, kSaturate = 4;

template <int Bits>
struct Integer {
  static constexpr int kBits = Bits;
  static constexpr bool kIsInteger = true;
  static float value(uint32_t code, bool isSigned) {
    const int32_t sign = int32_t{isSigned} << (Bits - 1);
    return float((int32_t(code & ((1 << Bits) - 1)) ^ sign) - sign);
  }
};

template <class Format>
struct Floating {
  static constexpr int kBits = Format::kBits;
  static constexpr bool kIsInteger = false;
  static float value(uint32_t code, bool) { return Format::decode(code); }
};

// The scale of each row of A and column of B, for each 16 values of k.
struct Scales {
  Column a[4];
  float b[4][8];
};

// `count` is the number of scales along k: 4 of ue4m3, or 2 of ue8m0.
float decodeScale(uint32_t word, uint32_t firstByte, int sixteenth, uint32_t count, int lane) {
  const uint32_t code = (word >> 8 * (firstByte + sixteenth * count / 4)) & 0xff;
  if (count == 2) return code == 0xff ? NAN : code ? std::bit_cast<float>(code << 23) : 0x1p-127f;
  if (code & 0x80) throw Fault{FaultKind::IllegalOperand, "a ue4m3 scale has its top bit set", lane};
  return E4M3::decode(code);
}

// Operands: A's scales, byte and thread selectors, then B's.
void readScales(const Warp& warp, const uint32_t* operands, uint32_t count, Scales& scales) {
  const auto selector = [&](int index) {
    const uint32_t* values = warp.words(operands[index]);
    uint32_t differing = 0;
    for (int lane = 0; lane < kLanes; ++lane) differing |= values[lane] ^ values[0];
    if (differing & 0xffff) throw Fault{FaultKind::IllegalOperand, "lanes disagree about a scale selector"};
    return values[0] & 0xffff;
  };
  const uint32_t byteA = selector(1), threadA = selector(2), byteB = selector(4), threadB = selector(5);
  if (byteA % count || byteA > 3 || byteB % count || byteB > 3 || threadA > 1 || threadB > 3) {
    throw Fault{FaultKind::IllegalOperand, "a scale selector is out of range"};
  }
  for (int sixteenth = 0; sixteenth < 4; ++sixteenth) {
    for (int row = 0; row < 16; ++row) {
      const int lane = 4 * (row % 8) + 2 * threadA + row / 8;
      scales.a[sixteenth][row] = decodeScale(warp.words(operands[0])[lane], byteA, sixteenth, count, lane);
    }
    for (int column = 0; column < 8; ++column) {
      const int lane = 4 * column + threadB;
      scales.b[sixteenth][column] = decodeScale(warp.words(operands[3])[lane], byteB, sixteenth, count, lane);
    }
  }
}

// Adds the products for one register of B and the one or two of A that go with it.
template <class Element, int RowGroups, bool Scaled>
[[gnu::always_inline]] inline void multiplyStep(const uint32_t* const (&a)[2], const uint32_t* b, uint32_t mode,
                                                const Scales* scales, int step, Column (&sums)[8]) {
  constexpr int kPerWord = 32 / Element::kBits;
  alignas(64) float right[kPerWord][kLanes];
  for (int element = 0; element < kPerWord; ++element) {
    for (int lane = 0; lane < kLanes; ++lane)
      right[element][lane] = Element::value(b[lane] >> element * Element::kBits, mode & kSignedB);
  }
  alignas(64) uint32_t words[4][16];
  for (int group = 0; group < 2; ++group) {
    for (int g = 0; g < 8; ++g) {
#pragma GCC unroll 4
      for (int t = 0; t < 4; ++t) words[t][8 * group + g] = a[group % RowGroups][4 * g + t];
    }
  }
  for (int t = 0; t < 4; ++t) {
    Column unscaled[8] = {};
    Column(&target)[8] = Scaled ? unscaled : sums;
    for (int element = 0; element < kPerWord; ++element) {
      alignas(64) float rows[16];
#pragma GCC unroll 1
      for (int row = 0; row < 16; ++row)
        rows[row] = Element::value(words[t][row] >> element * Element::kBits, mode & kSignedA);
      const Column left = *reinterpret_cast<const Column*>(rows);
#pragma GCC unroll 8
      for (int column = 0; column < 8; ++column) target[column] += left * right[element][4 * column + t];
    }
    if constexpr (Scaled) {
      const int sixteenth = 2 * step + t / 2;
#pragma GCC unroll 8
      for (int column = 0; column < 8; ++column)
        sums[column] += unscaled[column] * (scales->a[sixteenth] * scales->b[sixteenth][column]);
    }
  }
}

// Operands: D, A, B, C, then any scales. `Steps` is the number of registers of B.
template <class Element, int RowGroups, int Steps, bool Scaled = false>
void multiply(Warp& warp, const Instruction& instruction, LaneMask) {
  constexpr int kResults = 2 * RowGroups;
  const uint32_t *d = instruction.operands, *a = d + kResults, *b = a + RowGroups * Steps, *c = b + Steps;
  Scales scales;
  if constexpr (Scaled) readScales(warp, c + kResults, instruction.mode, scales);
  Column sums[8] = {};
  for (int step = 0; step < Steps; ++step) {
    const uint32_t* const rows[2] = {warp.words(a[step * RowGroups]), warp.words(a[step * RowGroups + RowGroups - 1])};
    multiplyStep<Element, RowGroups, Scaled>(rows, warp.words(b[step]), instruction.mode, Scaled ? &scales : nullptr,
                                             step, sums);
  }
  alignas(64) float byColumn[8][16], products[kLanes];
  std::memcpy(byColumn, sums, sizeof sums);
  alignas(64) uint32_t results[kResults][kLanes];
  for (int value = 0; value < kResults; ++value) {
    for (int g = 0; g < 8; ++g) {
#pragma GCC unroll 4
      for (int t = 0; t < 4; ++t) products[4 * g + t] = byColumn[2 * t + value % 2][g + 8 * (value / 2)];
    }
    const uint32_t* addends = warp.words(c[value]);
    const bool saturate = instruction.mode & kSaturate;
    for (int lane = 0; lane < kLanes; ++lane) {
      if constexpr (Element::kIsInteger) {
        const int32_t addend = int32_t(addends[lane]), product = int32_t(products[lane]), sum = addend + product;
        const bool overflows = ((addend ^ sum) & (product ^ sum)) < 0;
        results[value][lane] = saturate & overflows ? (addend >> 31) ^ INT32_MAX : sum;
      } else {
        results[value][lane] = detail::toWord(products[lane] + std::bit_cast<float>(addends[lane]));
      }
    }
  }
  for (int value = 0; value < kResults; ++value) warp.set(d[value], results[value], kAllLanes);
  ++warp.block->counters.mma;
}

struct Form {
  std::string_view shape, element;
  int oldestTarget, rowGroups, steps;
  Handler handler;
};

template <class Element, int RowGroups, int Steps, bool Scaled = false>
constexpr Form form(std::string_view shape, std::string_view element, int oldestTarget) {
  return {shape, element, oldestTarget, RowGroups, Steps, multiply<Element, RowGroups, Steps, Scaled>};
}

// "s4" and "s8" stand for the unsigned types too.
constexpr Form kForms[] = {
    form<Integer<4>, 1, 1>("m8n8k32", "s4", 75),
    form<Integer<4>, 2, 1>("m16n8k32", "s4", 80),
    form<Integer<4>, 2, 2>("m16n8k64", "s4", 80),
    form<Integer<8>, 1, 1>("m8n8k16", "s8", 75),
    form<Integer<8>, 2, 1>("m16n8k16", "s8", 80),
    form<Integer<8>, 2, 2>("m16n8k32", "s8", 80),
    form<Floating<Half>, 2, 1>("m16n8k8", "f16", 75),
    form<Floating<Half>, 2, 2>("m16n8k16", "f16", 80),
    form<Floating<BrainHalf>, 2, 1>("m16n8k8", "bf16", 80),
    form<Floating<BrainHalf>, 2, 2>("m16n8k16", "bf16", 80),
    form<Floating<E2M1>, 2, 2, true>("m16n8k64", "e2m1", 120),
};

// Returns the number of scales along k.
uint32_t takeBlockScale(Decoder& d) {
  d.requireBlackwellFamily();
  d.need("block_scale");
  if (d.take("kind::mxf4")) {
    d.take("scale_vec::2X");
    d.need("ue8m0");
    return 2;
  }
  d.need("kind::mxf4nvf4");
  const bool four = d.needOneOf({"scale_vec::2X", "scale_vec::4X"});
  d.need(four ? "ue4m3" : "ue8m0");
  return four ? 4 : 2;
}

void decodeMultiply(Decoder& d) {
  for (const std::string_view modifier : {"sync", "aligned"}) d.need(modifier);
  if (d.needOneOf({"row", "col"}) != 0 || d.needOneOf({"row", "col"}) != 1)
    d.reject("only .row.col exists for this shape");
  constexpr std::string_view kElements[] = {"s4", "s4", "s8", "s8", "f16", "bf16", "e2m1"};
  const auto takeElement = [&] { return d.needOneOf({"u4", "s4", "u8", "s8", "f16", "bf16", "e2m1"}); };
  const int left = takeElement(), right = takeElement();
  const Form* chosen = std::ranges::find_if(
      kForms, [&](const Form& each) { return each.element == kElements[left] && d.has(each.shape); });
  if (chosen == std::end(kForms) || kElements[left] != kElements[right]) d.reject();
  d.need(chosen->shape);
  const bool integer = left < 4, scaled = chosen->element == "e2m1";
  for (int accumulator = 0; accumulator < 2; ++accumulator) d.need(integer ? "s32" : "f32");
  const uint32_t mode = integer  ? left % 2 * kSignedA | right % 2 * kSignedB | d.take("satfinite") * kSaturate
                        : scaled ? takeBlockScale(d)
                                 : 0;
  d.requireTarget(chosen->oldestTarget);

  Values inputs;
  const auto append = [&](size_t index, const Type& type, size_t count) {
    for (const Value value : d.inVector(index, type, count)) inputs.push_back(value);
  };
  append(1, kB32, chosen->rowGroups * chosen->steps);
  append(2, kB32, chosen->steps);
  append(3, integer ? kB32 : kF32, 2 * chosen->rowGroups);
  for (size_t index = 4; scaled && index < 8; index += 2) {
    append(index, kB32, 1);
    append(index + 1, kB16, 2);
  }
  Instruction& instruction = d.emit(chosen->handler, d.outVector(0, kB32, 2 * chosen->rowGroups), inputs, mode);
  instruction.flow = Flow::WholeWarp;
  instruction.isMma = true;
}

// Lanes 8i to 8i + 7 name the rows of matrix i. `mode` is set when their addresses are generic.
template <bool Transposed>
void loadMatrices(Warp& warp, const Instruction& instruction, LaneMask) {
  const int count = instruction.outputCount;
  alignas(64) Addresses addresses;
  const int64_t displacement = instruction.offset - (instruction.mode ? windowBase(Space::Shared) : 0);
  computeAddresses(warp, instruction.operands[count], instruction.wideAddress, displacement, addresses);
  for (int matrix = 0; matrix < count; ++matrix) {
    alignas(64) uint16_t rows[8][8];
    for (int row = 0; row < 8; ++row) {
      const int lane = 8 * matrix + row;
      std::memcpy(rows[row], warp.block->shared.read<16>(addresses[lane], warp.thread(lane), true), 16);
    }
    uint32_t* target = warp.words(instruction.operands[matrix]);
    if constexpr (Transposed) {
      for (int g = 0; g < 8; ++g) {
#pragma GCC unroll 4
        for (int t = 0; t < 4; ++t) target[4 * g + t] = rows[2 * t][g] | uint32_t{rows[2 * t + 1][g]} << 16;
      }
    } else {
      std::memcpy(target, rows, sizeof rows);
    }
  }
  if (warp.block->launch->countTraffic)
    countBankConflicts(*warp.block, instruction, addresses, kAllLanes >> (kLanes - 8 * count), 16);
}

void decodeLoadMatrices(Decoder& d) {
  d.requireTarget(75);
  for (const std::string_view modifier : {"sync", "aligned", "m8n8", "b16"}) d.need(modifier);
  const Space space = takeSpace(d);
  if (space != Space::Shared && space != Space::Generic) d.reject();
  const Values outputs = d.outVector(0, kB32, size_t{1} << d.needOneOf({"x1", "x2", "x4"}));
  Instruction& instruction =
      emitAccess(d, d.take("trans") ? loadMatrices<true> : loadMatrices<false>, outputs, d.address(1, space), {});
  instruction.mode = space == Space::Generic;
  instruction.flow = Flow::WholeWarp;
}

}  // namespace

OpcodeTable matrixOpcodes() { return {{"mma", decodeMultiply}, {"ldmatrix", decodeLoadMatrices}}; }

}  // namespace dq::device
