# The device's own tests. Their kernels are built as the library's are: PTX, then machine code from that very PTX.
if(NOT EXISTS "${DQ_CUTLASS_INCLUDE}/cute/layout.hpp")
  message(FATAL_ERROR "Set DQ_CUTLASS_INCLUDE to CUTLASS's include folder")
endif()

set(tools ${DQ_CUDA_ROOT}/bin)
set(out ${PROJECT_BINARY_DIR})
file(GLOB kernel_headers CONFIGURE_DEPENDS kernels/*.h)

function(add_kernels source stem target)
  set(source ${CMAKE_CURRENT_SOURCE_DIR}/kernels/${source})
  add_custom_command(OUTPUT ${out}/${stem}.ptx ${out}/${stem}.cubin
    COMMAND ${tools}/nvcc -ccbin ${CMAKE_CXX_COMPILER} -std=c++17 -O3 -DNDEBUG --expt-relaxed-constexpr
      -isystem ${DQ_CUTLASS_INCLUDE} -arch=compute_${target} -ptx ${source} -o ${out}/${stem}.ptx
    COMMAND ${tools}/ptxas -arch sm_${target} ${out}/${stem}.ptx -o ${out}/${stem}.cubin
    DEPENDS ${source} ${kernel_headers} VERBATIM)
endfunction()

# Each image is given as kind=...,sm=...,file=...
function(add_fatbin name)
  list(TRANSFORM ARGN PREPEND --image3= OUTPUT_VARIABLE images)
  list(TRANSFORM ARGN REPLACE ".*,file=" "${out}/" OUTPUT_VARIABLE files)
  add_custom_command(OUTPUT ${out}/${name}.fatbin
    COMMAND ${tools}/fatbinary --compress=false --create=${name}.fatbin ${images}
    DEPENDS ${files} WORKING_DIRECTORY ${out} VERBATIM)
endfunction()

add_kernels(cutlass.cu cutlass 89)
add_fatbin(cutlass kind=elf,sm=89,file=cutlass.cubin)
add_kernels(cute_block_scaled.cu cute_block_scaled 120f)
foreach(target 75 86 120f)
  add_kernels(ordinary.cu ordinary_${target} ${target})
endforeach()
add_fatbin(ordinary kind=elf,sm=75,file=ordinary_75.cubin kind=elf,sm=86,file=ordinary_86.cubin
  kind=elf,sm=120f,file=ordinary_120f.cubin kind=ptx,sm=86,file=ordinary_86.ptx)

file(GLOB test_sources CONFIGURE_DEPENDS *.cpp)
add_executable(dq_device_tests ${test_sources} ${out}/cutlass.fatbin ${out}/ordinary.fatbin
  ${out}/cute_block_scaled.ptx)
set_target_properties(dq_device_tests PROPERTIES RUNTIME_OUTPUT_DIRECTORY ${out})
target_compile_definitions(dq_device_tests PRIVATE DQ_BUILD_FOLDER="${out}")
target_include_directories(dq_device_tests SYSTEM PRIVATE ${DQ_CUTLASS_INCLUDE} ${DQ_CUDA_ROOT}/include/cccl)
target_link_libraries(dq_device_tests PRIVATE cuda_test_device Threads::Threads)
