// JSON from files, within the limits of lib/checkpoint/containers/json.ts.
#pragma once

#include <cstddef>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

namespace dq::capi {

inline constexpr size_t kMaxJsonBytes = size_t{64} << 20;

struct Json {
  struct Member;
  using Array = std::vector<Json>;
  // Sorted by name. Of members with one name only the last is kept, as in JavaScript.
  using Object = std::vector<Member>;

  std::variant<std::monostate, bool, double, std::string, Array, Object> value;

  // Null if it is something else.
  template <class Kind>
  const Kind* as() const {
    return std::get_if<Kind>(&value);
  }
  // JSON's null unless this is an object that has the member.
  const Json& operator[](std::string_view name) const;
};

struct Json::Member {
  std::string name;
  Json value;
};

// `what` names the text in errors, and bad syntax has the code `malformed`.
Json parseJson(std::string_view text, const std::string& what, const char* malformed);

}  // namespace dq::capi
