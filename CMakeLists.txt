# Each backend is a module of its own, kose_ext/_lib/<backend>/_native, with the same bindings.
# Were the vector sets linked into one, the linker could hand AVX-512 copies of shared inline
# functions to a processor without AVX-512.
cmake_minimum_required(VERSION 3.24)
project(kose_ext LANGUAGES CXX)

option(KOSE_SANITIZE "Build the CPU modules with AddressSanitizer and UBSan" OFF)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_CXX_VISIBILITY_PRESET hidden)
set(CMAKE_VISIBILITY_INLINES_HIDDEN ON)
set(CMAKE_POSITION_INDEPENDENT_CODE ON)

find_package(Python 3.10 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(pybind11 CONFIG REQUIRED)
include(cmake/xsimd.cmake)

add_library(bindings OBJECT csrc/bindings.cpp)
target_include_directories(bindings PUBLIC csrc)
target_compile_options(bindings PRIVATE -Os)  # as pybind11 advises, and quicker to compile
target_link_libraries(bindings PRIVATE pybind11::headers Python::Module)

function(add_backend name)
  Python_add_library(${name} MODULE WITH_SOABI ${ARGN})
  target_link_libraries(${name} PRIVATE bindings)
  set_target_properties(${name} PROPERTIES
    OUTPUT_NAME _native LIBRARY_OUTPUT_DIRECTORY ${CMAKE_BINARY_DIR}/_lib/${name})
  install(TARGETS ${name} LIBRARY DESTINATION kose_ext/_lib/${name})
  install(FILES python/kose_ext/_lib/_native.pyi DESTINATION kose_ext/_lib/${name})
endfunction()

file(GLOB_RECURSE cpu_sources CONFIGURE_DEPENDS csrc/cpu/*.cpp)

function(add_cpu_backend name)
  add_backend(${name} ${cpu_sources})
  target_link_libraries(${name} PRIVATE vector_headers ${CMAKE_DL_LIBS})
  # Parsing xsimd would otherwise take most of the time of each small file.
  target_precompile_headers(${name} PRIVATE <functional> <optional> <vector> csrc/cpu/simd.h)
  # Vectors are read as arrays of their lanes, hence no strict aliasing. GCC's own AVX-512 headers
  # trip its warnings about uninitialised values.
  target_compile_options(${name} PRIVATE ${ARGN} -fno-strict-aliasing -fno-math-errno
    -Wall -Wextra -Wno-uninitialized $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
  if(KOSE_SANITIZE)
    set(flags -fsanitize=address,undefined,float-cast-overflow -fno-sanitize-recover=all)
    # UBSan's checks on every pointer, and ASan's on every scope, make the unrolled loops take many
    # minutes to compile. ASan still sees each access.
    target_compile_options(${name} PRIVATE ${flags} -O1 -g1 -fno-inline
      -fno-sanitize=null,alignment,pointer-overflow,object-size,vptr,nonnull-attribute
      -fno-sanitize-address-use-after-scope)
    target_link_options(${name} PRIVATE ${flags})
  endif()
endfunction()

include(cmake/vector_sets.cmake)
foreach(name IN LISTS vector_sets)
  add_cpu_backend(${name} ${flags_${name}})
endforeach()

include(cmake/cuda.cmake)
