# The C interface under libFuzzer. Its checksum is replaced, since no mutation would get past the real one.
file(GLOB fuzzed_sources CONFIGURE_DEPENDS native/capi/*.cpp)
list(FILTER fuzzed_sources EXCLUDE REGEX "crc32")
add_library(dq_fuzzed OBJECT ${fuzzed_sources} test/fuzz/exercise.cpp)
target_compile_definitions(dq_fuzzed PRIVATE DQ_RELEASE="${PROJECT_VERSION}")
target_include_directories(dq_fuzzed PUBLIC native/include)
target_link_libraries(dq_fuzzed PUBLIC dq_core)

foreach(subject call checkpoint description)
  add_executable(fuzz_${subject} test/fuzz/${subject}.cpp)
  set_target_properties(fuzz_${subject} PROPERTIES DISABLE_PRECOMPILE_HEADERS ON)
  target_link_libraries(fuzz_${subject} PRIVATE dq_fuzzed)
  target_link_options(fuzz_${subject} PRIVATE -fsanitize=fuzzer)
endforeach()
