// PTX uses a fresh register for nearly every result. Sharing slots among those that live within one basic block
// keeps a warp's registers in the host's cache.
#include "ptx/passes.h"

namespace dq::device {
namespace {

constexpr uint32_t kUnassigned = ~0u;

struct Lifetime {
  int block = -1;
  uint32_t lastUse = 0;
  bool shareable = false;
  uint32_t offset = kUnassigned;
};

std::vector<Lifetime> findLifetimes(const Program& program, const std::vector<ValueInfo>& values) {
  std::vector<Lifetime> lifetimes(values.size());
  const std::vector<uint32_t> starts = findBlockStarts(program);
  for (int block = 0; block + 1 < int(starts.size()); ++block) {
    for (uint32_t pc = starts[block]; pc < starts[block + 1]; ++pc) {
      const Instruction& instruction = program.code[pc];
      const auto touch = [&](uint32_t value, bool overwrites) {
        Lifetime& lifetime = lifetimes[value];
        if (lifetime.block < 0) lifetime = {block, pc, overwrites};
        if (lifetime.block != block) lifetime.shareable = false;
        lifetime.lastUse = pc;
      };
      const bool unguarded = values[instruction.guard].role == ValueInfo::Role::Constant;
      touch(instruction.guard, false);
      for (int index = instruction.operandCount - 1; index >= 0; --index) {
        const uint32_t value = instruction.operands[index];
        touch(value,
              index < instruction.outputCount && (unguarded || values[value].role == ValueInfo::Role::Temporary));
      }
    }
  }
  return lifetimes;
}

// Slots of different widths are never mixed: lanes on another path still own their part of each.
class Slots {
 public:
  uint32_t take(int bits, bool shareable) {
    std::vector<uint32_t>& spare = spare_[widthClass(bits)];
    if (shareable && !spare.empty()) {
      const uint32_t offset = spare.back();
      spare.pop_back();
      return offset;
    }
    if (bits != 1) return grow(bits == 64 ? 2 * kRowBytes : kRowBytes);
    if (nextPredicate_ % kRowBytes == 0) nextPredicate_ = grow(kRowBytes);
    return (nextPredicate_ += sizeof(LaneMask)) - sizeof(LaneMask);
  }
  void giveBack(int bits, uint32_t offset) { spare_[widthClass(bits)].push_back(offset); }
  uint32_t bytes() const { return end_; }

 private:
  static constexpr uint32_t kRowBytes = 4 * kLanes;
  static int widthClass(int bits) { return bits == 1 ? 0 : bits == 64 ? 2 : 1; }
  uint32_t grow(uint32_t bytes) { return (end_ += bytes) - bytes; }

  std::vector<uint32_t> spare_[3];
  uint32_t end_ = 0, nextPredicate_ = 0;
};

}  // namespace

void assignRegisters(Program& program, const std::vector<ValueInfo>& values) {
  std::vector<Lifetime> lifetimes = findLifetimes(program, values);
  Slots slots;
  std::vector<uint32_t> ending;
  for (uint32_t pc = 0; pc < program.code.size(); ++pc) {
    const auto assign = [&](uint32_t& operand) {
      Lifetime& lifetime = lifetimes[operand];
      const ValueInfo& info = values[operand];
      if (lifetime.offset == kUnassigned) {
        lifetime.offset = slots.take(info.bits, lifetime.shareable);
        if (info.role == ValueInfo::Role::Constant)
          program.constants.push_back({lifetime.offset, info.bits, info.content});
        if (info.role == ValueInfo::Role::Special) program.specials.push_back({lifetime.offset, Special(info.content)});
      }
      if (lifetime.shareable && lifetime.lastUse == pc) {
        ending.push_back(operand);
        lifetime.shareable = false;
      }
      operand = lifetime.offset;
    };
    Instruction& instruction = program.code[pc];
    assign(instruction.guard);
    for (int index = 0; index < instruction.operandCount; ++index) assign(instruction.operands[index]);
    for (const uint32_t value : ending) slots.giveBack(values[value].bits, lifetimes[value].offset);
    ending.clear();
  }
  program.registerBytes = slots.bytes();
}

}  // namespace dq::device
