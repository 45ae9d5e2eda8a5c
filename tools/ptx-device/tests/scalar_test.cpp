// Single instructions: worked examples at the edges, and sweeps against the host's arithmetic.
#include <cuda_bf16.h>
#include <cuda_fp16.h>
#include <cuda_fp4.h>
#include <cuda_fp8.h>

#include <bit>
#include <cmath>

#include "harness.h"

namespace dq::device::test {
namespace {

// Runs statements once for each triple, which they find in %r1 to %r3, and returns what they leave in %r0.
// %h1 and %h2 are the halves of %r1, and %d1 is %r1 below %r2.
Words evaluate(const Gpu& gpu, const std::string& statements, const Words& triples) {
  const std::string body = R"(
      mov.u32 %r4, %ctaid.x; mad.lo.u32 %r4, %r4, 32, %t; mad.wide.u32 %mine, %r4, 12, %in; mad.wide.u32 %result, %r4, 4, %out;
      ld.global.u32 %r1, [%mine]; ld.global.u32 %r2, [%mine+4]; ld.global.u32 %r3, [%mine+8];
      mov.b32 {%h1,%h2}, %r1; mov.b64 %d1, {%r1,%r2};)" +
                           statements + "; st.global.u32 [%result], %r0;";
  const unsigned count = unsigned(triples.size() / 3);
  const CUdeviceptr in = gpu.upload(triples), out = gpu.allocate(4 * count);
  CHECK_THAT(gpu.run(gpu.load(probe(body, "sm_120f")), {.grid = {count / 32, 1, 1}}, {&in, &out}) == CUDA_SUCCESS,
             statements);
  return gpu.download(out, count);
}

// For statements that leave their result in another register.
const std::string kHalf = "; cvt.u32.u16 %r0, %h0", kTruth = "; selp.u32 %r0, 1, 0, %p0",
                  kHigh = "; mov.b64 {_,%r0}, %d0";

TEST(instructionsAtTheirEdges) {
  const std::pair<std::string, uint32_t> examples[] = {
      {"add.sat.s32 %r0, 0x7fffffff, 5", 0x7fffffff},
      {"mul.hi.s64 %d0, -1, 5" + kHigh, 0xffffffff},
      {"mul.hi.u64 %d0, -1, 0x500000001" + kHigh, 5},
      {"mul.wide.s16 %r0, -300, 300", uint32_t(-90000)},
      {"mul24.hi.s32 %r0, 0x01ffffff, 0x20000", uint32_t(-2)},
      {"div.s32 %r0, -2147483648, -1", 0x80000000},
      {"rem.s32 %r0, -7, 2", uint32_t(-1)},
      {"abs.s16 %h0, -5" + kHalf, 5},
      {"add.u16 %h0, 0xffff, 2; shr.u16 %h0, %h0, 1" + kHalf, 0},
      {"shl.b32 %r0, 1, 32", 0},
      {"shr.s32 %r0, -8, 99", 0xffffffff},
      {"shr.u32 %r0, -8, 32", 0},
      {"shf.l.wrap.b32 %r0, 0x12345678, 0x9abcdef0, 40", 0xbcdef012},
      {"shf.r.clamp.b32 %r0, 0x12345678, 0x9abcdef0, 40", 0x9abcdef0},
      {"bfe.s32 %r0, 0x00000a00, 8, 4", uint32_t(-6)},
      {"bfe.s32 %r0, 0x80000000, 28, 8", uint32_t(-8)},
      {"bfe.u32 %r0, -1, 40, 8", 0},
      {"bfe.s32 %r0, -1, 4, 0", 0},
      {"bfi.b32 %r0, 0xab, 0x11111111, 28, 8", 0xb1111111},
      {"bmsk.wrap.b32 %r0, 33, 2", 6},
      {"bmsk.clamp.b32 %r0, 28, 40", 0xf0000000},
      {"szext.wrap.s32 %r0, 0x1f8, 8", uint32_t(-8)},
      {"szext.clamp.u32 %r0, -1, 40", 0xffffffff},
      {"szext.wrap.u32 %r0, -1, 32", 0},
      {"prmt.b32 %r0, 0x33221180, 0x77665544, 0x7f8918", 0xff0011ff},
      {"prmt.b32 %r0, 0x33221100, 0x77665544, 0x4725", 0x44772255},
      {"lop3.b32 %r0, 0xff00, 0xf0f0, 0x000f, (0xf0 & 0xcc) | 0xaa", 0xf00f},
      {"prmt.b32.f4e %r0, 0x33221100, 0x77665544, 3", 0x66554433},
      {"prmt.b32.b4e %r0, 0x33221100, 0x77665544, 1", 0x66770011},
      {"add.s16x2 %r0, 0x0001ffff, 0x00010001", 0x00020000},
      {"max.s16x2 %r0, 0x0001ffff, 0x80000001", 0x00010001},
      {"min.relu.s32 %r0, -4, 7", 0},
      {"max.f32 %r0, 0f3f800000, 0f7fc00000, 0f40000000", 0x40000000},
      {"clz.b64 %r0, 1", 63},
      {"bfind.s32 %r0, -5", 2},
      {"bfind.u32 %r0, 0", 0xffffffff},
      {"bfind.shiftamt.u32 %r0, 4", 29},
      {"brev.b32 %r0, 6", 0x60000000},
      {"dp4a.u32.s32 %r0, 0xff010203, 0xff02ff01, 1000", 1000 - 255 + 2 - 2 + 3},
      {"dp2a.hi.s32.u32 %r0, 0xffff0002, 0x80030000, 0", uint32_t(6 - 128)},
      {"mov.b32 %r4, 0x04030201; mov.b32 {%b0,%b1,%b2,%b3}, %r4; mov.b32 %r0, {%b3,%b2,%b1,%b0}", 0x01020304},
      {"mov.b64 %d0, {1,2,3,4}" + kHigh, 0x00040003},
      {"st.shared.u8 [%s], 0x80; bar.sync 0; ld.shared.s8 %d0, [%s]" + kHigh, 0xffffffff},
      {"setp.lo.u32 %p0, 1, -1" + kTruth, 1},
      {"setp.ne.f32 %p0, 0f7fc00000, 0f00000000" + kTruth, 0},
      {"setp.geu.f32 %p0, 0f7fc00000, 0f00000000" + kTruth, 1},
      {"setp.eq.u32 %p2, 0, 1; setp.lt.and.s32 %p1|%p0, 3, 2, !%p2" + kTruth, 1},
      {"setp.eq.u32 %p1, 0, 0; not.pred %p2, %p1; xor.pred %p0, %p1, %p2" + kTruth, 1},
      {"set.gt.f32.s32 %r0, 2, -1", 0x3f800000},
      {"set.lt.f16x2.f16x2 %r0, 0x3c004000, 0x40003c00", 0x3c000000},
      {"slct.u32.s32 %r0, 1, 2, -1", 2},
      {"add.rp.f32 %r0, 0f3f800000, 0f00000001", 0x3f800001},
      {"add.rm.f32 %r0, 0fbf800000, 0f80000001", 0xbf800001},
      {"div.rz.f32 %r0, 0f3f800000, 0f40400000", 0x3eaaaaaa},
      {"mul.ftz.f32 %r0, 0f80000001, 0f7f000000", 0x80000000},
      {"mul.f32 %r0, 0f7f800000, 0f00000000", 0x7fffffff},
      {"add.sat.f32 %r0, 0f7fc00000, 0f3f800000", 0},
      {"min.f32 %r0, 0f00000000, 0f80000000", 0x80000000},
      {"max.f32 %r0, 0f7fc00000, 0fbf800000", 0xbf800000},
      {"max.NaN.f32 %r0, 0f3f800000, 0f7fc00000", 0x7fffffff},
      {"copysign.f32 %r0, 0fbf800000, 0f40000000", 0xc0000000},
      {"testp.subnormal.f32 %p0, 0f00000001" + kTruth, 1},
      {"sqrt.rn.f64 %d0, 0d4022000000000000" + kHigh, 0x40080000},
      // 1.5 * (1 + 3/128) is a tie, which only the tiny addend breaks.
      {"fma.rn.bf16x2 %r0, 0x3fc03fc0, 0x3f833f83, 0x00018001", 0x3fc53fc4},
      {"neg.f16x2 %r0, 0x3c00bc00", 0xbc003c00},
      {"cvt.s32.s8 %r0, 0x180", uint32_t(-128)},
      {"cvt.sat.u8.s32 %r0, -4", 0},
      {"cvt.sat.s16.u32 %r0, -4", 0x7fff},
      {"cvt.rni.s32.f32 %r0, 0f40200000", 2},
      {"cvt.rmi.s32.f32 %r0, 0fbf000000", uint32_t(-1)},
      {"cvt.rpi.f32.f32 %r0, 0f3f000000", 0x3f800000},
      {"cvt.rzi.s32.f32 %r0, 0f4f000000", 0x7fffffff},
      {"cvt.rzi.u32.f32 %r0, 0fbf800000", 0},
      {"cvt.rni.s32.f32 %r0, 0f7fc00000", 0},
      {"cvt.rni.sat.s8.f32 %r0, 0fc3800000", uint32_t(-128)},
      {"cvt.rz.f32.u32 %r0, -1", 0x4f7fffff},
      {"cvt.rn.f16.s32 %h0, 2049" + kHalf, 0x6800},
      {"cvt.rn.satfinite.f16.f32 %h0, 0f7f800000" + kHalf, 0x7bff},
      {"cvt.rn.relu.f16x2.f32 %r0, 0f3f800000, 0fbf800000", 0x3c000000},
      {"cvt.pack.sat.s8.s32.b32 %r0, 300, -300, 0xabcd1234", 0x12347f80},
      {"cvt.pack.sat.s4.s32.b32 %r0, -1, 9, 0x12345678", 0x345678f7},
      {"cvt.pack.sat.u16.s32 %r0, 70000, -1", 0xffff0000},
      {"{ .reg .b32 %r<2>; mov.b32 %r1, 5; bra L; L: } { bra L; trap; L: } mov.b32 %r0, %r1", 0},
      {"st.shared.u32 [%s], 0; bar.sync 0; atom.shared.add.u32 %r4, [%s], %t; bar.sync 0; ld.shared.u32 %r0, [%s]",
       496},
      {"mad.lo.u32 %r4, %t, 16, %s; st.global.u32 [%in], -1; cp.async.cg.shared.global [%r4], [%in], 16, 3; "
       "cp.async.wait_all; ld.shared.u32 %r0, [%r4]",
       0x00ffffff},
  };
  const Gpu gpu("120");
  for (const auto& [statements, expected] : examples) {
    const Words results = evaluate(gpu, statements, Words(96));
    CHECK_THAT(results == Words(32, expected), statements + " gave " + std::to_string(results[0]));
  }
}

TEST(lanesExchangeValues) {
  using U = uint32_t;
  const std::pair<std::string, U (*)(U)> examples[] = {
      {"shfl.sync.up.b32 %r0, %t, 3, 0x1800, -1", [](U t) { return t % 8 < 3 ? t : t - 3; }},
      {"shfl.sync.down.b32 %r0, %t, 3, 0x101f, -1", [](U t) { return t % 16 > 12 ? t : t + 3; }},
      {"shfl.sync.down.b32 %r4|%p0, %t, 3, 31, -1" + kTruth, [](U t) { return U{t < 29}; }},
      {"shfl.sync.bfly.b32 %r0, %t, 5, 31, -1", [](U t) { return t ^ 5; }},
      {"shfl.sync.idx.b32 %r0, %t, 6, 0x1c1f, -1", [](U t) { return t / 4 * 4 + 2; }},
      {"setp.lt.u32 %p1, %t, 5; vote.sync.ballot.b32 %r0, !%p1, -1", [](U) { return ~31u; }},
      {"setp.lt.u32 %p1, %t, 8; selp.b32 %r4, 0xff, 0xffffff00, %p1; vote.sync.all.pred %p0, %p1, %r4" + kTruth,
       [](U t) { return U{t < 8}; }},
      {"setp.eq.u32 %p1, %t, 8; vote.sync.any.pred %p0, %p1, -1" + kTruth, [](U) { return 1u; }},
      {"setp.eq.u32 %p1, %t, 8; vote.sync.uni.pred %p0, %p1, -1" + kTruth, [](U) { return 0u; }},
      {"sub.s32 %r4, %t, 7; redux.sync.min.s32 %r0, %r4, -1", [](U) { return U(-7); }},
      {"setp.lt.u32 %p1, %t, 4; @%p1 bra LOW; activemask.b32 %r0; bra END; LOW: activemask.b32 %r0; END:",
       [](U t) { return t < 4 ? 15u : ~15u; }},
      {"setp.eq.u32 %p1, %t, 8; bar.red.or.pred %p0, 0, %p1" + kTruth, [](U) { return 1u; }},
      {"mov.u32 %r0, %lanemask_lt", [](U t) { return (1u << t) - 1; }},
      {"T: .branchtargets A, B; and.b32 %r4, %t, 1; mov.b32 %r0, 0; brx.idx %r4, T; A: mov.b32 %r0, 9; B:",
       [](U t) { return t % 2 ? 0u : 9u; }},
  };
  const Gpu gpu("120");
  for (const auto& [statements, expected] : examples) {
    const Words results = evaluate(gpu, statements, Words(96));
    for (U lane = 0; lane < 32; ++lane) CHECK_THAT(results[lane] == expected(lane), statements);
  }
}

float real(uint32_t bits) { return std::bit_cast<float>(bits); }
uint32_t bitsOf(float value) { return value != value ? 0x7fffffff : std::bit_cast<uint32_t>(value); }
uint32_t bitsOf(__half value) { return __half_raw(value).x; }
uint32_t bitsOf(__nv_bfloat16 value) { return __nv_bfloat16_raw(value).x; }
double half(uint32_t bits) { return __half2float(__half_raw{uint16_t(bits)}); }
uint32_t toHalf(double value) { return value != value ? 0x7fff : bitsOf(__double2half(value)); }

// The reference conversions are the host versions in CUDA's headers.
TEST(instructionsMatchHostArithmetic) {
  using U = uint32_t;
#define HOST(...) []([[maybe_unused]] U a, [[maybe_unused]] U b, [[maybe_unused]] U c) { return U(__VA_ARGS__); }
  const std::pair<std::string, U (*)(U, U, U)> sweeps[] = {
      {"mad.lo.s32 %r0, %r1, %r2, %r3", HOST(a * b + c)},
      {"mul.hi.s32 %r0, %r1, %r2", HOST(int64_t{int(a)} * int(b) >> 32)},
      {"mad.wide.u32 %d0, %r2, %r3, %d1" + kHigh, HOST((uint64_t{b} * c + (uint64_t{b} << 32 | a)) >> 32)},
      {"or.b32 %r4, %r3, 1; rem.u32 %r0, %r1, %r4", HOST(a % (c | 1))},
      {"min.s16 %h0, %h1, %h2" + kHalf, HOST(uint16_t(std::min(int16_t(a), int16_t(a >> 16))))},
      {"popc.b64 %r0, %d1", HOST(std::popcount(a) + std::popcount(b))},
      {"lop3.b32 %r0, %r1, %r2, %r3, 0x6a", HOST((a & b) ^ c)},
      {"setp.le.f32 %p0, %r1, %r2" + kTruth, HOST(real(a) <= real(b))},
      {"fma.rn.f32 %r0, %r1, %r2, %r3", HOST(bitsOf(std::fma(real(a), real(b), real(c))))},
      {"div.rn.f32 %r0, %r1, %r2", HOST(bitsOf(real(a) / real(b)))},
      {"cvt.rn.f32.s64 %r0, %d1", HOST(bitsOf(float(int64_t(uint64_t{b} << 32 | a))))},
      {"cvt.f32.f16 %r0, %h2", HOST(bitsOf(float(half(a >> 16))))},
      {"cvt.rn.f16x2.f32 %r0, %r1, %r2",
       HOST(bitsOf(__float2half_rn(real(a))) << 16 | bitsOf(__float2half_rn(real(b))))},
      {"cvt.rz.f16.f32 %h0, %r1" + kHalf, HOST(bitsOf(__float2half_rz(real(a))))},
      {"cvt.rm.f16.f32 %h0, %r1" + kHalf, HOST(bitsOf(__float2half_rd(real(a))))},
      {"cvt.rp.bf16.f32 %h0, %r1" + kHalf, HOST(bitsOf(__float2bfloat16_ru(real(a))))},
      {"cvt.rn.bf16x2.f32 %r0, %r1, %r2",
       HOST(bitsOf(__float2bfloat16_rn(real(a))) << 16 | bitsOf(__float2bfloat16_rn(real(b))))},
      {"cvt.rn.satfinite.e4m3x2.f32 %h0, %r1, %r2" + kHalf,
       HOST(__nv_cvt_float2_to_fp8x2({real(b), real(a)}, __NV_SATFINITE, __NV_E4M3))},
      {"cvt.rn.f16x2.e4m3x2 %r0, %h2",
       HOST(__nv_cvt_fp8_to_halfraw(a >> 24, __NV_E4M3).x << 16 | __nv_cvt_fp8_to_halfraw(a >> 16, __NV_E4M3).x)},
      {"cvt.rn.satfinite.e2m1x2.f32 %b0, %r1, %r2; cvt.u32.u8 %r0, %b0",
       HOST(__nv_cvt_float2_to_fp4x2({real(b), real(a)}, __NV_E2M1, cudaRoundNearest))},
      {"sub.f16x2 %r0, %r1, %r2", HOST(toHalf(half(a >> 16) - half(b >> 16)) << 16 | toHalf(half(a) - half(b)))},
      {"fma.rn.f16x2 %r0, %r1, %r2, %r3",
       HOST(toHalf(half(a >> 16) * half(b >> 16) + half(c >> 16)) << 16 | toHalf(half(a) * half(b) + half(c)))},
  };
#undef HOST
  // The first operand's upper half takes every value; its lower half is often a tie or next to one.
  std::mt19937 random(4);
  Words triples;
  for (U upper = 0; upper < 65536; ++upper) {
    const U lower[] = {0, 0x8000, 0x1000, 0x3000, 0x1001, 0x7fff, U(random() & 0xffff)};
    triples.insert(triples.end(), {upper << 16 | lower[upper % 7], U(random()), U(random())});
  }
  const Gpu gpu("120");
  for (const auto& [statements, expected] : sweeps) {
    const Words results = evaluate(gpu, statements, triples);
    for (size_t index = 0; index < results.size(); ++index) {
      const U* inputs = triples.data() + 3 * index;
      CHECK_THAT(results[index] == expected(inputs[0], inputs[1], inputs[2]),
                 statements + " of " + std::to_string(inputs[0]));
    }
  }
}

}  // namespace
}  // namespace dq::device::test
