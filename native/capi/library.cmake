# libdq, and its package for find_package and pkg-config. In a Python wheel it goes beside the binding instead.
include(CMakePackageConfigHelpers)
include(GNUInstallDirs)

file(GLOB interface_sources CONFIGURE_DEPENDS ${CMAKE_CURRENT_LIST_DIR}/*.cpp)
add_library(dq SHARED ${interface_sources})
add_library(dq::dq ALIAS dq)
target_compile_definitions(dq PRIVATE DQ_BUILDING DQ_RELEASE="${PROJECT_VERSION}")
target_include_directories(dq INTERFACE $<BUILD_INTERFACE:${PROJECT_SOURCE_DIR}/native/include>
                                        $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>)
target_link_libraries(dq PRIVATE dq_core)
# Hidden visibility alone leaves the standard library's templates exported.
if(APPLE)
  # Zig's linker, which cross-builds, lacks it.
  include(CheckLinkerFlag)
  check_linker_flag(CXX "LINKER:-exported_symbol,_dq_*" can_limit_exports)
  target_link_options(dq PRIVATE $<$<BOOL:${can_limit_exports}>:LINKER:-exported_symbol$<COMMA>_dq_*>)
elseif(UNIX)
  # The pool's threads outlive a dlclose.
  target_link_options(dq PRIVATE "-Wl,--version-script=${CMAKE_CURRENT_LIST_DIR}/exports.map" -Wl,-z,nodelete)
endif()

set(kernels ${PROJECT_SOURCE_DIR}/prebuilds/cuda/dq-kernels.fatbin)
if(SKBUILD)
  set_target_properties(dq PROPERTIES PREFIX lib)
  install(TARGETS dq LIBRARY DESTINATION dq_kernels RUNTIME DESTINATION dq_kernels ARCHIVE EXCLUDE_FROM_ALL)
  install(FILES ${kernels} DESTINATION dq_kernels OPTIONAL)
  option(DQ_BUNDLE_NODE "Put Node into the wheel, so that quantizing needs none installed" OFF)
  find_program(DQ_NODE node)
  if(DQ_NODE OR DQ_BUNDLE_NODE)
    install(CODE "execute_process(COMMAND \"${DQ_NODE}\" \"${PROJECT_SOURCE_DIR}/scripts/build/bundle-quantizer.js\"
      \"\${CMAKE_INSTALL_PREFIX}/dq_kernels/node\" $<$<BOOL:${DQ_BUNDLE_NODE}>:--with-node> COMMAND_ERROR_IS_FATAL ANY)")
  endif()
  return()
endif()

# The interface only ever grows, so this number stays.
set_target_properties(dq PROPERTIES SOVERSION 1)
install(TARGETS dq EXPORT dq)
install(FILES ${PROJECT_SOURCE_DIR}/native/include/dq.h TYPE INCLUDE)
install(FILES ${kernels} DESTINATION $<IF:$<BOOL:${WIN32}>,${CMAKE_INSTALL_BINDIR},${CMAKE_INSTALL_LIBDIR}> OPTIONAL)

install(EXPORT dq NAMESPACE dq:: FILE dq-config.cmake DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/dq)
write_basic_package_version_file(dq-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(FILES ${PROJECT_BINARY_DIR}/dq-config-version.cmake DESTINATION ${CMAKE_INSTALL_LIBDIR}/cmake/dq)

# Relative paths, so that the package works under `cmake --install --prefix` and after a move.
file(RELATIVE_PATH prefix_from_pkgconfig ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX})
file(RELATIVE_PATH include_from_prefix ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_INCLUDEDIR})
file(RELATIVE_PATH lib_from_prefix ${CMAKE_INSTALL_PREFIX} ${CMAKE_INSTALL_FULL_LIBDIR})
configure_file(${CMAKE_CURRENT_LIST_DIR}/dq.pc.in dq.pc @ONLY)
install(FILES ${PROJECT_BINARY_DIR}/dq.pc DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig)
