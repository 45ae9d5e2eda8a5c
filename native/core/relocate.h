#pragma once

#include <cstdint>

namespace dq {

// Moves pointers along with the memory that they point into. Null stays null.
template <class... Elements>
void relocate(uintptr_t distance, Elements*&... pointers) {
  ((pointers =
        pointers == nullptr ? nullptr : reinterpret_cast<Elements*>(reinterpret_cast<uintptr_t>(pointers) + distance)),
   ...);
}

}  // namespace dq
