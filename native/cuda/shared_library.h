#pragma once

#include <string>

namespace dq::cuda {

// A library that is opened at run time, and stays open for the life of the process.
class SharedLibrary {
 public:
  explicit SharedLibrary(const std::string& path);

  explicit operator bool() const { return handle_ != nullptr; }
  // Why it did not open.
  const std::string& failure() const { return failure_; }

  // Returns false if the library lacks it.
  template <class Function>
  bool find(const char* name, Function*& function) const {
    function = reinterpret_cast<Function*>(symbol(name));
    return function != nullptr;
  }

 private:
  void* symbol(const char* name) const;

  void* handle_ = nullptr;
  std::string failure_;
};

}  // namespace dq::cuda
