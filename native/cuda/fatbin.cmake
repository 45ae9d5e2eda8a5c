# The CUDA kernels, as one fatbin in prebuilds/cuda. Each target's machine code is made from a PTX file that is kept
# beside it in kernels/, for the test device and the report.
set(kept ${CMAKE_BINARY_DIR}/kernels)
set(fatbin ${CMAKE_SOURCE_DIR}/prebuilds/cuda/dq-kernels.fatbin)
file(MAKE_DIRECTORY ${kept})

# Without contraction, a GPU rounds a token to the same codes as a CPU.
set(nvcc_flags -std=c++20 --expt-relaxed-constexpr --fmad=false -I${CMAKE_SOURCE_DIR}/native
               $<$<BOOL:${DQ_WERROR}>:--Werror=all-warnings>)

function(add_architecture virtual)
  set(ptx ${kept}/compute_${virtual}.ptx)
  add_custom_command(
    OUTPUT ${ptx}
    COMMAND ${DQ_CUDA_ROOT}/bin/nvcc ${nvcc_flags} -arch=compute_${virtual} -ptx -MD -MF ${ptx}.d -o ${ptx}
            ${CMAKE_SOURCE_DIR}/native/cuda/kernels.cu
    DEPFILE ${ptx}.d
    COMMAND_EXPAND_LISTS VERBATIM)
  foreach(target IN LISTS ARGN)
    set(cubin ${kept}/sm_${target}.cubin)
    add_custom_command(
      OUTPUT ${cubin}
      COMMAND ${DQ_CUDA_ROOT}/bin/ptxas --fmad=false -arch=sm_${target} -o ${cubin} ${ptx}
      COMMAND ${CMAKE_COMMAND} -E copy ${ptx} ${kept}/sm_${target}.ptx
      DEPENDS ${ptx}
      VERBATIM)
    list(APPEND cubins ${cubin})
    list(APPEND images --image3=kind=elf,sm=${target},file=${cubin})
  endforeach()
  set(cubins ${cubins} PARENT_SCOPE)
  set(images ${images} PARENT_SCOPE)
endfunction()

add_architecture(80 80 86 89)
add_architecture(75 75)
add_architecture(90 90)
add_architecture(120f 120f)

# The driver compiles compute_90's PTX for any card that has no machine code here. Nothing is compressed, so that the
# test device can read it; npm compresses the package.
add_custom_command(
  OUTPUT ${fatbin}
  COMMAND ${CMAKE_COMMAND} -E make_directory ${CMAKE_SOURCE_DIR}/prebuilds/cuda
  COMMAND ${DQ_CUDA_ROOT}/bin/fatbinary --64 --compress=false --create=${fatbin} ${images}
          --image3=kind=ptx,sm=90,file=${kept}/compute_90.ptx
  DEPENDS ${cubins}
  VERBATIM)
add_custom_target(dq_fatbin ALL DEPENDS ${fatbin})

# Checks our declarations of the driver against this toolkit's. A package has no tests.
if(EXISTS ${CMAKE_SOURCE_DIR}/test/native/cuda/abi_test.cpp)
  add_library(dq_abi_test OBJECT test/native/cuda/abi_test.cpp)
  target_include_directories(dq_abi_test PRIVATE native)
  # A toolkit from conda has its headers only in the second.
  file(GLOB headers ${DQ_CUDA_ROOT}/include ${DQ_CUDA_ROOT}/targets/*/include)
  target_include_directories(dq_abi_test SYSTEM PRIVATE ${headers})
endif()
