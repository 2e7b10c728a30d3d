# The same source is built once for each instruction set, as a library of its own.
# jaxsrf/_base/core/library.py loads the widest that the processor has.

cmake_minimum_required(VERSION 3.18)
project(jaxsrf_core LANGUAGES CXX)

if(NOT JAX_INCLUDE_DIR)
  find_package(Python REQUIRED COMPONENTS Interpreter)
  execute_process(
    COMMAND ${Python_EXECUTABLE} -c "import jaxlib; print(jaxlib.__path__[0])"
    OUTPUT_VARIABLE jaxlib OUTPUT_STRIP_TRAILING_WHITESPACE)
  set(JAX_INCLUDE_DIR ${jaxlib}/include)
endif()

set(CMAKE_CXX_FLAGS_RELEASE -O2) # the loops are written in vectors; -O3 only builds slower

function(add_build name)
  add_library(${name} MODULE kernels.cc)
  set_target_properties(${name} PROPERTIES PREFIX "" SUFFIX .so CXX_VISIBILITY_PRESET hidden)
  target_compile_features(${name} PRIVATE cxx_std_17)
  target_compile_options(${name} PRIVATE -fno-math-errno -ffp-contract=fast ${ARGN})
  target_include_directories(${name} SYSTEM PRIVATE ${JAX_INCLUDE_DIR})
  install(TARGETS ${name} DESTINATION jaxsrf/_base/core)
endfunction()

add_build(baseline)
if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|amd64|AMD64")
  add_build(avx2 -mavx2 -mfma)
  add_build(avx512 -mavx512f -mavx512vl -mavx512dq -mavx512bw -mfma)
endif()
