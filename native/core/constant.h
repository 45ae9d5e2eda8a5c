#pragma once

#include <type_traits>

namespace dq {

template <int Value>
using Constant = std::integral_constant<int, Value>;

// Turns a run-time value from Least to Most into a template argument: calls body(Constant<value>).
template <int Least, int Most, class Body>
void withConstant(int value, const Body& body) {
  if constexpr (Least < Most) {
    if (value != Most) return withConstant<Least, Most - 1>(value, body);
  }
  body(Constant<Most>{});
}

}  // namespace dq
