# The CUDA test device: a stand-in driver library that interprets PTX. See docs/internals/test-device.md.
cmake_minimum_required(VERSION 3.20)
project(dq_test_device LANGUAGES CXX)

set(DQ_CUDA_ROOT "" CACHE PATH "CUDA toolkit, with bin/nvcc and include/cuda.h")
set(DQ_CUTLASS_INCLUDE "" CACHE PATH "CUTLASS's include folder, for the device's own tests")
option(DQ_WERROR "Treat warnings as errors" OFF)
if(NOT EXISTS "${DQ_CUDA_ROOT}/include/cuda.h")
  message(FATAL_ERROR "Set DQ_CUDA_ROOT to a CUDA 13 toolkit")
endif()

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
# Each target sets its own optimisation level, chosen for build time as much as for speed.
set(CMAKE_CXX_FLAGS_RELEASE "")
add_compile_options(-Wall -Wextra -Wshadow -ffp-contract=off $<$<BOOL:${DQ_WERROR}>:-Werror>)
find_package(Threads REQUIRED)

file(GLOB hot_sources CONFIGURE_DEPENDS isa/*.cpp machine/*.cpp)
file(GLOB cold_sources CONFIGURE_DEPENDS ptx/*.cpp driver/*.cpp)
add_library(cuda_test_device SHARED ${hot_sources} ${cold_sources})
set_target_properties(cuda_test_device PROPERTIES OUTPUT_NAME cuda-test LINK_DEPENDS ${PROJECT_SOURCE_DIR}/exports.map)
target_include_directories(cuda_test_device PRIVATE ${PROJECT_SOURCE_DIR})
target_include_directories(cuda_test_device SYSTEM PUBLIC ${DQ_CUDA_ROOT}/include)
target_compile_options(cuda_test_device PRIVATE -O2 -march=native -fwrapv -fno-strict-aliasing -fno-math-errno
  -fno-trapping-math -fno-semantic-interposition -Wno-psabi $<$<CXX_COMPILER_ID:GNU>:-fvect-cost-model=dynamic>)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64")
  target_compile_options(cuda_test_device PRIVATE -mprefer-vector-width=512)
endif()
set_source_files_properties(${cold_sources} PROPERTIES COMPILE_OPTIONS -O1)
# Reading the standard headers is otherwise much of the build.
target_precompile_headers(cuda_test_device PRIVATE <algorithm> <cmath> <condition_variable> <deque> <filesystem>
  <functional> <map> <memory> <optional> <set> <span> <string> <thread> <unordered_map> <vector>)
target_link_options(cuda_test_device PRIVATE -Wl,--version-script=${PROJECT_SOURCE_DIR}/exports.map -Wl,--no-undefined)
target_link_libraries(cuda_test_device PRIVATE Threads::Threads ${CMAKE_DL_LIBS})

add_subdirectory(tests)
