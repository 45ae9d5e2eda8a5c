// Each detector fires on a broken kernel and is silent on its repaired twin.
#include "harness.h"

namespace dq::device::test {
namespace {

// In `body`, <<broken|repaired>> marks where the twins differ.
struct Twins {
  const char *name, *fault;
  std::string body;
  unsigned threads = 64;
  CUresult error = CUDA_ERROR_LAUNCH_FAILED;
};

std::string choose(std::string body, bool broken) {
  for (size_t open; (open = body.find("<<")) != body.npos;) {
    const size_t bar = body.find('|', open), close = body.find(">>", bar);
    body.replace(open, close + 2 - open,
                 broken ? body.substr(open + 2, bar - open - 2) : body.substr(bar + 1, close - bar - 1));
  }
  return body;
}

// %r1 is this thread's shared word, %r2 its neighbour's, %r3 that of a thread in the other warp. %p0 is true in the
// lower half of each warp, %p1 in the first warp, %p2 in thread 0.
const std::string kSetUp = R"(
    add.u32 %r1, %s, %t4; xor.b32 %r2, %r1, 4; xor.b32 %r3, %r1, 128;
    and.b32 %r4, %t, 16; setp.eq.u32 %p0, %r4, 0; setp.lt.u32 %p1, %t, 32; setp.eq.u32 %p2, %t, 0;
    selp.b32 %r5, 0xffff, 0xffff0000, %p0;)";
const std::string kWrite = " st.shared.u32 [%r1], %t;", kFill = kWrite + "bar.sync 0;";
const std::string kCopy = " cp.async.ca.shared.global [%r1], [%mine], 4;", kCommit = "cp.async.commit_group;";
const std::string kMma = "mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%r8,%r9}, {%t}, {%t}, {%t,%t};";
const std::string kLoadMatrix =
    "and.b32 %r6, %t4, 0xf0; add.u32 %r6, %r6, %s; ldmatrix.sync.aligned.m8n8.x1.shared.b16 {%r0}, [%r6];";
const std::string kScaledMma =
    "mma.sync.aligned.m16n8k64.row.col.kind::mxf4nvf4.block_scale.scale_vec::4X.f32.e2m1.e2m1.f32.ue4m3 "
    "{%r8,%r9,%r10,%r11}, {%t,%t,%t,%t}, {%t,%t}, {%t,%t,%t,%t}, ";
constexpr CUresult kAddress = CUDA_ERROR_ILLEGAL_ADDRESS, kAlignment = CUDA_ERROR_MISALIGNED_ADDRESS,
                   kDecoding = CUDA_ERROR_INVALID_PTX, kOperand = CUDA_ERROR_ILLEGAL_INSTRUCTION;

// `in` is 257 written bytes and `out` 256 unwritten ones.
const Twins kTwins[] = {
    {"Opcode", "unknown instruction", "<<frob|add>>.s32 %r0, %t, 1;", 64, kDecoding},
    {"Modifier", "unknown instruction", "add<<.cc|>>.s32 %r0, %t, 1;", 64, kDecoding},
    {"ExtraOperand", "unknown instruction", "add.s32 %r0, %t, 1<<, 2|>>;", 64, kDecoding},
    {"UnreachedOpcode", "unknown instruction", "ret; <<frob|add>>.s32 %r0, %t, 1;", 64, kDecoding},
    {"GlobalReadPastEnd", "out of bounds", "ld.global.<<u16|u8>> %h0, [%in+256];", 64, kAddress},
    {"GlobalReadBeforeStart", "out of bounds", "ld.global.u8 %h0, [%in+<<-1|0>>];", 64, kAddress},
    {"GlobalWritePastEnd", "thread (63,0,0)", "st.global.u32 [%result+<<4|0>>], %t;", 64, kAddress},
    {"SharedPastEnd", "out of bounds", "st.shared.u32 [%r1+<<772|768>>], %t;", 64, kAddress},
    {"SharedAsGeneric", "out of bounds", "cvt.u64.u32 %d0, %r1; <<|cvta.shared.u64 %d0, %d0;>> st.u32 [%d0], %t;", 64,
     kAddress},
    {"LocalPastEnd", "out of bounds", ".local .align 4 .b8 depot[8]; st.local.u32 [depot+<<8|4>>], %t;", 64, kAddress},
    {"ParamPastEnd", "out of bounds", "ld.param.u32 %r0, [second+<<8|4>>];", 64, kAddress},
    {"CopyPastEnd", "out of bounds", "cp.async.ca.shared.global [%r1], [%in+256], 4, <<2|1>>;", 64, kAddress},
    {"GlobalMisaligned", "misaligned", "ld.global.v2.u32 {%r0,%r6}, [%in+<<4|8>>];", 64, kAlignment},
    {"SharedMisaligned", "misaligned", "st.shared.u16 [%r1+<<1|2>>], 7;", 64, kAlignment},
    {"MatrixRowMisaligned", "misaligned", kFill + "ldmatrix.sync.aligned.m8n8.x1.shared.b16 {%r0}, [%s+<<8|16>>];", 64,
     kAlignment},
    {"GlobalUnwritten", "uninitialised", "st.global.<<u16|u32>> [%result], %t; ld.global.u32 %r0, [%result];"},
    {"SharedUnwritten", "uninitialised", "st.shared.<<u8|u16>> [%r1], %t; ld.shared.u16 %h0, [%r1];"},
    {"SharedLeftByEarlierBlock", "block (1,0,0)",
     "mov.u32 %r0, %ctaid.x; setp.eq.u32 %p3, %r0, 0; <<@%p3|>>" + kWrite + "ld.shared.u32 %r0, [%r1];"},
    {"ReadAfterWriteAcrossWarps", "race",
     kFill + kWrite + "<<bar.warp.sync -1|bar.sync 0>>; @!%p1 ld.shared.u32 %r0, [%r3];"},
    {"WriteAfterReadAcrossWarps", "race", kFill + "@%p1 ld.shared.u32 %r0, [%r3]; <<|bar.sync 0;>> @!%p1" + kWrite},
    {"WriteAfterBroadcastRead", "race",
     kFill + "ld.shared.u32 %r0, [%s]; <<bar.warp.sync -1|bar.sync 0>>; setp.eq.u32 %p3, %t, 63; @%p3 st.shared.u32 "
             "[%s], 9;"},
    {"WriteAfterWriteAcrossWarps", "race", kWrite + "<<|bar.sync 0;>> @!%p1 st.shared.u32 [%r3], %t;"},
    {"WritesInOneInstruction", "race", "st.shared.u32 [%s], <<%t|7>>;", 32},
    {"OverlappingBytes", "race", kWrite + "st.shared.u8 [%r2+<<3|256>>], 9;", 32},
    {"ReadAfterWriteInWarp", "race", kWrite + "<<|bar.warp.sync -1;>> ld.shared.u32 %r0, [%r2];"},
    {"WriteAfterReadInWarp", "race", kFill + "ld.shared.u32 %r0, [%r2]; <<|bar.warp.sync -1;>>" + kWrite},
    {"ShuffleOrdersNothing", "race",
     kWrite + "<<shfl.sync.bfly.b32 %r0, %t, 1, 31,|bar.warp.sync>> -1; ld.shared.u32 %r0, [%r2];"},
    {"HalfWarpBarrier", "race", kWrite + "bar.warp.sync %r5; xor.b32 %r6, %r1, <<64|32>>; ld.shared.u32 %r0, [%r6];"},
    {"MatrixAfterWrite", "race", kWrite + "<<|bar.warp.sync -1;>>" + kLoadMatrix},
    {"ReadAfterAtomic", "race", kFill + "red.shared.add.u32 [%s], 1; <<|bar.sync 0;>> ld.shared.u32 %r0, [%s];"},
    {"CopyNotAwaited", "cp.async hazard",
     kCopy + kCommit + "<<bar.sync|cp.async.wait_group>> 0; ld.shared.u32 %r0, [%r1];"},
    {"CopyNotCommitted", "cp.async hazard", kCopy + "cp.async.<<wait_group 0|wait_all>>; ld.shared.u32 %r0, [%r1];"},
    {"CopyInNewerGroup", "cp.async hazard",
     kCopy + kCommit + kCommit + "cp.async.wait_group <<2|1>>; ld.shared.u32 %r0, [%r1];"},
    {"CopyOverwritten", "cp.async hazard", kCopy + "<<|cp.async.wait_all;>>" + kWrite},
    {"CopyAwaitedAfterBarrier", "race",
     kCopy + "bar.sync 0; cp.async.wait_all; <<|bar.sync 0;>> @!%p1 ld.shared.u32 %r0, [%r3];"},
    {"CopyOverUnreadData", "race", kFill + "@%p1 ld.shared.u32 %r0, [%r3]; <<|bar.sync 0;>> @!%p1" + kCopy},
    {"DivergentBarrier", "divergence", "@%p0 bra OTHER; <<bar|barrier>>.sync 0; ret; OTHER: <<bar|barrier>>.sync 0;"},
    {"SkippedBarrier", "divergence", "<<@%p1|>> bar.sync 0; bar.sync 0;"},
    {"DifferentBarriers", "deadlock", "@%p1 bra OTHER; barrier.sync <<1|0>>; ret; OTHER: barrier.sync 0;"},
    {"BarrierTooLarge", "deadlock", "bar.sync 0, <<96|64>>;"},
    {"WarpBarrierAgainstBlockBarrier", "divergence",
     "@%p0 bra OTHER; bar.<<sync 0|warp.sync -1>>; ret; OTHER: bar.warp.sync -1;"},
    {"DivergentMma", "divergence", "@<<%p0|%p1>> bra END;" + kMma + "END:"},
    {"MmaAfterExit", "divergence", "@<<%p2|%p1>> ret;" + kMma},
    {"DivergentMatrixLoad", "divergence", kFill + "@<<%p0|%p1>> bra END;" + kLoadMatrix + "END:"},
    {"ShuffleWithAbsentLanes", "divergence", "@%p0 shfl.sync.bfly.b32 %r0, %t, 1, 31, <<-1|0xffff>>; bar.sync 0;"},
    {"ShuffleOutsideOwnMask", "divergence", "shfl.sync.bfly.b32 %r0, %t, 1, 31, <<0xffff|%r5>>;"},
    {"ShuffleFromExitedLane", "undefined shuffle", "@%p0 ret; shfl.sync.bfly.b32 %r0, %t, <<16|8>>, 31, -1;"},
    {"ShuffleFromNonMember", "undefined shuffle", "shfl.sync.bfly.b32 %r0, %t, <<16|8>>, 31, %r5;"},
    {"ScaleSelector", "illegal operand", kScaledMma + "%t, {0,<<2|1>>}, %t, {0,3};", 32, kOperand},
    {"NegativeScale", "illegal operand", "mov.b32 %r0, <<0xb8|0x38>>;" + kScaledMma + "%r0, {0,0}, %t, {0,0};", 32,
     kOperand},
    {"JumpTableIndex", "illegal operand",
     "TABLE: .branchtargets END, END; and.b32 %r0, %t, <<3|1>>; brx.idx %r0, TABLE; END:", 32, kOperand},
    {"Trap", "trap in kernel probe, PTX line 12, block (0,0,0), thread (0,0,0)", "<<@%p2 trap;|>>"},
};

void checkTwins(const Twins& twins) {
  const Gpu gpu("120");
  const auto run = [&](bool broken) {
    const CUdeviceptr in = gpu.upload(std::vector<uint8_t>(257)), out = gpu.allocate(256);
    return gpu.run(gpu.load(probe(kSetUp + choose(twins.body, broken), "sm_120f")), {{2, 1, 1}, {twins.threads, 1, 1}},
                   {&in, &out});
  };
  OK(run(false));
  FAILS_WITH(twins.error, run(true));
  CHECK(lastFaultHas(twins.fault));
}

struct Feature {
  const char *name, *lacking, *having;
  std::string body;
};

const Feature kFeatures[] = {
    {"AsyncCopy", "sm_75", "sm_80", kCopy},
    {"LargeMma", "sm_75", "sm_80",
     "mma.sync.aligned.m16n8k16.row.col.s32.s8.s8.s32 {%r8,%r9,%r10,%r11}, {%t,%t}, {%t}, {%t,%t,%t,%t};"},
    {"Redux", "sm_75", "sm_80", "redux.sync.add.u32 %r0, %t, -1;"},
    {"BrainConversion", "sm_75", "sm_80", "cvt.rn.bf16.f32 %h0, %t;"},
    {"Fp8Conversion", "sm_86", "sm_89", "cvt.rn.satfinite.e4m3x2.f32 %h0, %t, %t;"},
    {"BrainAddition", "sm_89", "sm_90", "add.bf16x2 %r0, %t, %t;"},
    {"Fp4Conversion", "sm_120", "sm_120f", "cvt.rn.satfinite.e2m1x2.f32 %b0, %t, %t;"},
    {"BlockScaling", "sm_120", "sm_120a", kScaledMma + "%t, {0,0}, %t, {0,0};"},
};

void checkFeature(const Feature& feature) {
  const Gpu gpu("120");
  const CUdeviceptr in = gpu.upload(Words(32));
  OK(gpu.run(gpu.load(probe(kSetUp + feature.body, feature.having)), {}, {&in, &in}));
  FAILS_WITH(kDecoding, gpu.run(gpu.load(probe(kSetUp + feature.body, feature.lacking)), {}, {&in, &in}));
  CHECK(lastFaultHas("needs sm_"));
}

const bool kAdded = [] {
  for (const Twins& twins : kTwins) addTest(std::string("detects") + twins.name, [&] { checkTwins(twins); });
  for (const Feature& feature : kFeatures)
    addTest(std::string("olderTargetLacks") + feature.name, [&] { checkFeature(feature); });
  return true;
}();

// The clock of the race detector is rewound after half a million barriers.
TEST(detectorsSurviveManyBarriers) {
  const Gpu gpu;
  const std::string loop =
      kSetUp + kFill +
      "mov.u32 %r0, 0; LOOP: bar.sync 0; add.u32 %r0, %r0, 1; setp.lt.u32 %p3, %r0, 1100000; @%p3 bra LOOP;";
  const CUdeviceptr unused = 0;
  OK(gpu.run(gpu.load(probe(loop + "ld.shared.u32 %r0, [%r2];")), {}, {&unused, &unused}));
  FAILS_WITH(CUDA_ERROR_LAUNCH_FAILED,
             gpu.run(gpu.load(probe(loop + "ld.shared.u32 %r0, [%r3];")), {}, {&unused, &unused}));
  CHECK(lastFaultHas("uninitialised"));
}

}  // namespace
}  // namespace dq::device::test
