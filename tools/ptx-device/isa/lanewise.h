// Makes a handler from a function of one lane's values: lanewise([](float a, float b) { return a + b; }).
//
// The function runs on all 32 lanes so that the loop vectorises, and so must accept any bits without trapping.
#pragma once

#include <utility>

#include "machine/warp.h"

namespace dq::device {

// As a parameter, receives the instruction's `mode` and takes no operand. It comes last.
enum class Mode : uint32_t {};

namespace detail {

template <class T>
inline T readLane(const uint8_t* __restrict source, uint32_t mode, int lane) {
  if constexpr (std::is_same_v<T, Mode>) {
    return Mode(mode);
  } else if constexpr (std::is_same_v<T, bool>) {
    return (*reinterpret_cast<const LaneMask*>(source) >> lane) & 1;
  } else if constexpr (sizeof(T) >= 4) {
    return reinterpret_cast<const T*>(source)[lane];
  } else {
    return T(reinterpret_cast<const uint32_t*>(source)[lane]);
  }
}

template <class T>
inline auto toWord(T value) {
  if constexpr (std::is_same_v<T, float>) {
    return value != value ? 0x7fffffffu : std::bit_cast<uint32_t>(value);  // The GPU's one NaN.
  } else if constexpr (sizeof(T) == 8) {
    return std::bit_cast<uint64_t>(value);
  } else {
    return uint32_t(value);
  }
}

template <class Function, class Result, class... Arguments, size_t... Index>
inline void runLanes(Warp& warp, const Instruction& instruction, LaneMask lanes,
                     Result (Function::*)(Arguments...) const, std::index_sequence<Index...>) {
  const uint8_t* const sources[] = {warp.registers + instruction.operands[Index + 1]...};
  const uint32_t mode = instruction.mode;
  alignas(64) decltype(toWord(Result{})) results[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) {
    results[lane] = toWord(Function{}(readLane<Arguments>(sources[Index], mode, lane)...));
  }
  if constexpr (std::is_same_v<Result, bool>) {
    LaneMask mask = 0;
    for (int lane = 0; lane < kLanes; ++lane) mask |= results[lane] << lane;
    warp.setPredicate(instruction.operands[0], mask, lanes);
  } else {
    warp.set(instruction.operands[0], results, lanes);
  }
}

template <class Function, class Result, class... Arguments>
constexpr auto indicesOf(Result (Function::*)(Arguments...) const) {
  return std::index_sequence_for<Arguments...>{};
}

template <class Function>
[[gnu::flatten]] void handleLanes(Warp& warp, const Instruction& instruction, LaneMask lanes) {
  runLanes(warp, instruction, lanes, &Function::operator(), indicesOf(&Function::operator()));
}

}  // namespace detail

template <class Function>
Handler lanewise(Function) {
  return &detail::handleLanes<Function>;
}

}  // namespace dq::device
