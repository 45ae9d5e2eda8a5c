// The launch log, on kernels whose counts can be worked out by hand.
#include "harness.h"

namespace dq::device::test {
namespace {

class Counted {
 public:
  uint64_t count(const std::string& field, const std::string& body, const Shape& shape = {}) const {
    OK(gpu_.run(gpu_.load(probe(body)), shape, {&in_, &out_}));
    return log.last(field);
  }
  const LaunchLog log;

 private:
  const Gpu gpu_;
  const CUdeviceptr in_ = gpu_.upload(Words(1024)), out_ = gpu_.allocate(4096);
};

// Fills shared memory without conflicts.
const std::string kFill =
    "mad.lo.u32 %r0, %t, 16, %s; st.shared.v4.u32 [%r0], {%t,%t,%t,%t}; st.shared.v4.u32 [%r0+512], {%t,%t,%t,%t}; "
    "bar.sync 0;";

// Sets %r1 to a shared address that steps by `stride` bytes from lane to lane and wraps.
std::string strided(int stride) {
  return "mul.lo.u32 %r1, %t, " + std::to_string(stride) + "; and.b32 %r1, %r1, 1023; add.u32 %r1, %r1, %s;";
}

TEST(countsBankConflicts) {
  const Counted counted;
  const auto conflicts = [&](int stride, const std::string& access) {
    return counted.count("bankConflicts", kFill + strided(stride) + access);
  };
  const std::string word = "ld.shared.u32 %r2, [%r1];", pair = "ld.shared.u64 %d0, [%r1];",
                    quad = "ld.shared.v2.u64 {%d0,%d1}, [%r1];";
  const std::string matrices = "ldmatrix.sync.aligned.m8n8.x4.shared.b16 {%r2,%r3,%r4,%r5}, [%r1];";
  CHECK(conflicts(0, word) == 0 && conflicts(4, word) == 0 && conflicts(12, word) == 0);
  CHECK(conflicts(8, word) == 1 && conflicts(32, word) == 7);
  CHECK(conflicts(128, word) == 7);  // Eight distinct words, each broadcast to four lanes.
  CHECK(conflicts(1, "ld.shared.u8 %r2, [%r1];") == 0);
  CHECK(conflicts(8, pair) == 0 && conflicts(16, pair) == 2);
  CHECK(conflicts(16, quad) == 0 && conflicts(48, quad) == 0 && conflicts(32, quad) == 4);
  CHECK(conflicts(16, matrices) == 0 && conflicts(64, matrices) == 12 && conflicts(128, matrices) == 28);
  CHECK(conflicts(128, "ldmatrix.sync.aligned.m8n8.x1.shared.b16 {%r2}, [%r1];") == 7);
  CHECK(conflicts(32, "cp.async.cg.shared.global [%r1], [%in], 16;") == 4);
}

TEST(mainLoopIsTheSmallestAroundAnMma) {
  const Counted counted;
  const std::string conflict = "ld.shared.u32 %r2, [%r1];";
  // The block at COLD is in the inner loop though it lies after the ret; its branch back makes no loop of its own.
  const std::string body = kFill + strided(8) + conflict + "mov.u32 %r10, 0; OUTER:" + conflict +
                           "mov.u32 %r11, 0; INNER:" + conflict + R"(
      bra COLD; BACK: mma.sync.aligned.m8n8k16.row.col.s32.s8.s8.s32 {%r8,%r9}, {%t}, {%t}, {%t,%t};
      add.u32 %r11, %r11, 1; setp.lt.u32 %p0, %r11, 5; @%p0 bra INNER;
      add.u32 %r10, %r10, 1; setp.lt.u32 %p0, %r10, 3; @%p0 bra OUTER;)" +
                           conflict + "ret; COLD:" + conflict + "bra BACK;";
  CHECK(counted.count("mainLoopBankConflicts", body) == 30);
  CHECK(counted.log.last("bankConflicts") == 35 && counted.log.last("mma") == 15);
}

TEST(countsSectors) {
  const Counted counted;
  CHECK(counted.count("sectorsRead", "ld.global.u32 %r0, [%in];") == 1);
  CHECK(counted.count("sectorsRead", "ld.global.u32 %r0, [%mine];") == 4);
  CHECK(counted.count("sectorsRead", "ld.global.u32 %r0, [%mine+4];") == 5);
  CHECK(counted.count("sectorsWritten", "mad.wide.u32 %d0, %t, 64, %out; st.global.u8 [%d0], 1;") == 32);
  CHECK(counted.count("sectorsRead", "add.u32 %r0, %s, %t4; cp.async.ca.shared.global [%r0], [%mine], 4, 0;") == 0);
}

TEST(divergedLanesRejoinAfterAColdBlock) {
  const Counted counted;
  CHECK(counted.count("sectorsRead",
                      "and.b32 %r0, %t, 1; setp.eq.u32 %p0, %r0, 0; @%p0 bra COLD; BACK: ld.global.u32 %r0, [%mine]; "
                      "ret; COLD: bra BACK;") == 4);
  CHECK(counted.count("sectorsRead",
                      "mov.u32 %r0, 0; LOOP: setp.ge.u32 %p0, %r0, %t; @!%p0 bra COLD; ld.global.u32 %r0, [%mine]; "
                      "ret; COLD: add.u32 %r0, %r0, 1; bra LOOP;") == 4);
}

// The probe has 8 instructions of its own.
TEST(logsOneJsonLine) {
  const Counted counted;
  counted.count("mma", "ld.global.u32 %r0, [%mine]; bar.sync 0; add.ftz.f32 %r0, %r0, %r0;",
                {{3, 1, 1}, {64, 1, 1}, 16});
  CHECK_THAT(
      counted.log.lastLine() ==
          R"({"kernel":"probe","device":0,"grid":[3,1,1],"block":[64,1,1],"sharedBytes":1040,"fromGraph":false,)"
          R"("instructions":66,"mma":0,"bankConflicts":0,"mainLoopBankConflicts":0,"sectorsRead":24,"sectorsWritten":0,)"
          R"("reads":[{"allocationBytes":4096,"sectors":24,"distinctSectors":8}]})"
          "\n",
      counted.log.lastLine());
}

}  // namespace
}  // namespace dq::device::test
