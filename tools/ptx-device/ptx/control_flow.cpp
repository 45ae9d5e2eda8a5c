// Orders basic blocks so that branches go forward except to close a loop, and each loop precedes its exits.
// The text's own order will not do: nvcc puts rarely run blocks after the final ret.
#include <algorithm>

#include "ptx/passes.h"

namespace dq::device {
namespace {

std::vector<uint32_t> targetsOf(const Program& program, const Instruction& instruction) {
  if (instruction.flow == Flow::Branch) return {uint32_t(instruction.offset)};
  if (instruction.flow == Flow::IndexedBranch) return program.jumpTables[instruction.offset];
  return {};
}

class Ranker {
 public:
  explicit Ranker(Program& program) : program_(program), starts_(findBlockStarts(program)), nodes_(starts_.size() - 1) {
    // The closing exit is unguarded, which identifies the guard that is always true.
    const uint32_t always = program.code.back().guard;
    for (size_t block = 0; block < nodes_.size(); ++block) {
      const Instruction& last = program.code[starts_[block + 1] - 1];
      for (const uint32_t target : targetsOf(program, last)) {
        nodes_[block].successors.push_back(int(std::ranges::lower_bound(starts_, target) - starts_.begin()));
      }
      if (last.flow < Flow::Branch || last.guard != always) nodes_[block].successors.push_back(int(block) + 1);
    }
  }

  void run() {
    Blocks all(nodes_.size());
    for (size_t block = 0; block < all.size(); ++block) all[block] = int(block);
    order(all);
  }

 private:
  using Blocks = std::vector<int>;
  static constexpr int kUnvisited = -1, kDone = 1 << 30;
  struct Node {
    Blocks successors;
    int depth = kDone;  // Position on the search stack.
  };

  // Ranks a region. Returns whether it has an mma outside all of its loops.
  bool order(const Blocks& region) {
    for (const int block : region) nodes_[block].depth = kUnvisited;
    std::vector<Blocks> components;
    Blocks stack;
    for (const int block : region) {
      if (nodes_[block].depth == kUnvisited) findComponents(block, stack, components);
    }
    bool hasMma = false;
    for (auto component = components.rbegin(); component != components.rend(); ++component) {
      const int head = component->front();
      bool own = rankBlock(head);
      if (component->size() == 1 && !std::ranges::count(nodes_[head].successors, head)) {
        hasMma |= own;
        continue;
      }
      // Without its head, a loop falls apart into straight code and inner loops.
      own |= order(Blocks(component->begin() + 1, component->end()));
      if (own) markMainLoop(*component);
    }
    return hasMma;
  }

  // Strongly connected components, last first. Each starts with the block through which it was entered.
  int findComponents(int block, Blocks& stack, std::vector<Blocks>& components) {
    const int depth = nodes_[block].depth = int(stack.size());
    int lowest = depth;
    stack.push_back(block);
    for (const int next : nodes_[block].successors) {
      lowest = std::min(
          lowest, nodes_[next].depth == kUnvisited ? findComponents(next, stack, components) : nodes_[next].depth);
    }
    if (lowest < depth) return lowest;
    for (const int member : components.emplace_back(stack.begin() + depth, stack.end())) nodes_[member].depth = kDone;
    stack.resize(depth);
    return kDone;
  }

  bool rankBlock(int block) {
    bool hasMma = false;
    for (uint32_t pc = starts_[block]; pc < starts_[block + 1]; ++pc) {
      Instruction& instruction = program_.code[pc];
      instruction.rank = nextRank_++;
      hasMma |= instruction.isMma;
    }
    return hasMma;
  }

  void markMainLoop(const Blocks& loop) {
    for (const int block : loop) {
      for (uint32_t pc = starts_[block]; pc < starts_[block + 1]; ++pc) program_.code[pc].inMainLoop = true;
    }
  }

  Program& program_;
  const std::vector<uint32_t> starts_;
  std::vector<Node> nodes_;
  uint32_t nextRank_ = 0;
};

}  // namespace

std::vector<uint32_t> findBlockStarts(const Program& program) {
  std::vector<uint32_t> starts = {0};
  for (uint32_t pc = 0; pc < program.code.size(); ++pc) {
    if (program.code[pc].flow < Flow::Branch) continue;
    starts.push_back(pc + 1);
    for (const uint32_t target : targetsOf(program, program.code[pc])) starts.push_back(target);
  }
  std::ranges::sort(starts);
  starts.erase(std::unique(starts.begin(), starts.end()), starts.end());
  return starts;
}

void rankInstructions(Program& program) { Ranker(program).run(); }

}  // namespace dq::device
