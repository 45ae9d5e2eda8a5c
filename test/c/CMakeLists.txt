# Plain C programs, built against the installed package as a user's would be. test/e2e/c-library.test.ts runs them.
cmake_minimum_required(VERSION 3.20)
project(dq_c_tests LANGUAGES C CXX)

find_package(dq 0.1 REQUIRED)
find_package(Threads REQUIRED)
set(CMAKE_C_STANDARD 99)
add_compile_options(-Wall -Wextra -Wpedantic -Werror)

foreach(program contract open_files run_layers)
  add_executable(${program} ${program}.c)
  target_link_libraries(${program} PRIVATE dq::dq Threads::Threads ${CMAKE_DL_LIBS})
endforeach()

# In C++, so that it can replace operator new.
add_executable(fail_allocations fail_allocations.cpp)
target_compile_features(fail_allocations PRIVATE cxx_std_17)
target_link_libraries(fail_allocations PRIVATE dq::dq)
