# Builds what is not the addon: the CUDA kernels, the native tests with their sanitizer and cross builds, and the
# benchmark's bridge to ggml. binding.gyp builds the addon, from the same list of sources.
cmake_minimum_required(VERSION 3.20)
project(dq_kernels LANGUAGES CXX)

option(DQ_FATBIN "Build the CUDA kernels (needs DQ_CUDA_ROOT)" OFF)
option(DQ_TESTS "Build the native tests" OFF)
option(DQ_GGML_PEER "Build the benchmark's ggml addon (needs cmake-js)" OFF)
option(DQ_WERROR "Treat warnings as errors" OFF)
set(DQ_CUDA_ROOT "" CACHE PATH "The folder with bin/nvcc and include/cuda.h")
set(DQ_SANITIZE "" CACHE STRING "Sanitizers to build with, such as address,undefined")

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release)
endif()

if(NOT MSVC)
  # Without contraction, every instruction set rounds a token to the same codes.
  add_compile_options(-Wall -Wextra -Wshadow -ffp-contract=off $<$<BOOL:${DQ_WERROR}>:-Werror>)
endif()
if(DQ_SANITIZE)
  add_compile_options(-fsanitize=${DQ_SANITIZE} -fno-sanitize-recover=all -O1 -g1)
  add_link_options(-fsanitize=${DQ_SANITIZE})
endif()

file(STRINGS native/sources.txt sources)
set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS native/sources.txt)
list(TRANSFORM sources PREPEND native/)
find_package(Threads REQUIRED)
add_library(dq_core STATIC EXCLUDE_FROM_ALL ${sources})
target_include_directories(dq_core PUBLIC native)
target_link_libraries(dq_core PUBLIC Threads::Threads ${CMAKE_DL_LIBS})

if(DQ_FATBIN)
  include(native/cuda/fatbin.cmake)
endif()

if(DQ_TESTS)
  file(GLOB tests CONFIGURE_DEPENDS test/native/*.cpp)
  add_executable(dq_tests ${tests})
  target_link_libraries(dq_tests PRIVATE dq_core)
endif()

if(DQ_GGML_PEER)
  add_library(ggml_peer MODULE bench/ggml/peer.cpp ${CMAKE_JS_SRC})
  set_target_properties(ggml_peer PROPERTIES PREFIX "" SUFFIX ".node")
  target_include_directories(ggml_peer SYSTEM PRIVATE ${CMAKE_JS_INC})
  target_compile_definitions(ggml_peer PRIVATE NAPI_CPP_EXCEPTIONS NODE_ADDON_API_CPP_EXCEPTIONS_ALL)
  target_link_libraries(ggml_peer PRIVATE ${CMAKE_JS_LIB} ${CMAKE_DL_LIBS})
endif()
