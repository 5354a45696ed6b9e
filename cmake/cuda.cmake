# Adds the CUDA backend where nvcc exists. KOSE_CUDA, from the environment or as a CMake define, is
# AUTO, ON (an error without nvcc) or OFF. CUDAARCHS or CMAKE_CUDA_ARCHITECTURES picks the GPUs.
if(NOT DEFINED KOSE_CUDA)
  set(KOSE_CUDA "$ENV{KOSE_CUDA}")
endif()
string(TOUPPER "${KOSE_CUDA}" wanted)
if(wanted MATCHES "^(OFF|0|NO|FALSE)$")
  return()
elseif(NOT wanted MATCHES "^(AUTO|ON|1|YES|TRUE|)$")
  message(FATAL_ERROR "KOSE_CUDA must be AUTO, ON or OFF, not ${KOSE_CUDA}.")
endif()

# Toolkits are often installed without being put on the PATH.
if(NOT CMAKE_CUDA_COMPILER AND NOT DEFINED ENV{CUDACXX})
  find_program(nvcc nvcc PATHS ENV CUDA_HOME ENV CUDA_PATH /usr/local/cuda /opt/cuda
    PATH_SUFFIXES bin NO_CACHE)
  if(NOT nvcc)
    # NVIDIA's Python packages, which build_backend.py asks for where the driver suits them.
    execute_process(COMMAND ${Python_EXECUTABLE} -c "import sys; print(*sys.path, sep=';', end='')"
      OUTPUT_VARIABLE packages)
    find_program(nvcc nvcc PATHS ${packages} PATH_SUFFIXES nvidia/cu13/bin NO_DEFAULT_PATH NO_CACHE)
    if(nvcc)
      cmake_path(GET nvcc PARENT_PATH folder)
      # Its libraries are in lib, and it looks in lib64.
      set(ENV{LIBRARY_PATH} "${folder}/../lib:$ENV{LIBRARY_PATH}")
      set(KOSE_CUDA_LIBRARIES ${folder}/../lib CACHE INTERNAL "")
    endif()
  endif()
  if(nvcc)
    set(ENV{CUDACXX} ${nvcc})
  endif()
endif()
include(CheckLanguage)
check_language(CUDA)
if(NOT CMAKE_CUDA_COMPILER)
  unset(CMAKE_CUDA_COMPILER CACHE)
  if(NOT wanted MATCHES "^(AUTO|)$")
    message(FATAL_ERROR "KOSE_CUDA is ON, but no working nvcc was found. Put it on the PATH or in "
      "CUDACXX, or set KOSE_CUDA=OFF.")
  endif()
  message(STATUS "No working nvcc: building kose-ext for the CPU only")
  return()
endif()

# The cache cannot tell, since enabling the language puts a default there.
if(NOT DEFINED KOSE_CHOOSES_GPUS)
  set(KOSE_CHOOSES_GPUS TRUE)
  if(DEFINED CMAKE_CUDA_ARCHITECTURES OR DEFINED ENV{CUDAARCHS})
    set(KOSE_CHOOSES_GPUS FALSE)
  endif()
  set(KOSE_CHOOSES_GPUS ${KOSE_CHOOSES_GPUS} CACHE INTERNAL "")
endif()
enable_language(CUDA)

file(GLOB cuda_sources CONFIGURE_DEPENDS csrc/cuda/*.cu)
add_backend(cuda ${cuda_sources})
# The static runtime loads the driver only when called, so the module imports without one.
set_target_properties(cuda PROPERTIES CUDA_STANDARD 17 CUDA_STANDARD_REQUIRED ON
  CUDA_RUNTIME_LIBRARY Static CUDA_VISIBILITY_PRESET hidden)
target_link_directories(cuda PRIVATE ${KOSE_CUDA_LIBRARIES})
file(CONFIGURE OUTPUT nvcc.txt CONTENT "${CMAKE_CUDA_COMPILER_VERSION}")
install(FILES ${CMAKE_BINARY_DIR}/nvcc.txt DESTINATION kose_ext/_lib/cuda)

set(architectures ${CMAKE_CUDA_ARCHITECTURES})
if(KOSE_CHOOSES_GPUS)
  # The local GPUs that this nvcc knows. Otherwise one of each family, or with KOSE_GPUS=local only
  # the oldest. KOSE_GPUS=all, for a wheel, ignores the local ones.
  execute_process(COMMAND ${CMAKE_CUDA_COMPILER} --list-gpu-code OUTPUT_VARIABLE known)
  if(NOT "$ENV{KOSE_GPUS}" STREQUAL "all")
    execute_process(COMMAND nvidia-smi --query-gpu=compute_cap --format=csv,noheader
      OUTPUT_VARIABLE found ERROR_QUIET)
  endif()
  string(REGEX MATCHALL "sm_[0-9]+" known "${known}")
  string(REGEX MATCHALL "[0-9]+\\.[0-9]" found "${found}")
  string(REPLACE "." "" found "${found}")
  list(REMOVE_DUPLICATES found)
  set(architectures ${found})
  foreach(architecture IN LISTS found)
    if(NOT sm_${architecture} IN_LIST known)
      set(architectures "")
    endif()
  endforeach()
  if(NOT architectures AND "$ENV{KOSE_GPUS}" STREQUAL "local")
    set(architectures 75)
  elseif(NOT architectures)
    foreach(architecture 75 80 90 100 120)
      if(sm_${architecture} IN_LIST known)
        list(APPEND architectures ${architecture})
      endif()
    endforeach()
  endif()
  # No kernel needs a later GPU's features, so all are assembled from one PTX, which is made once
  # and is also kept for GPUs to come.
  list(SORT architectures COMPARE NATURAL)
  list(GET architectures 0 oldest)
  list(JOIN architectures ",sm_" code)
  set_target_properties(cuda PROPERTIES CUDA_ARCHITECTURES OFF)
  target_compile_options(cuda PRIVATE
    "--generate-code=arch=compute_${oldest},code=[compute_${oldest},sm_${code}]")
endif()
message(STATUS "Building the kose-ext CUDA kernels for ${architectures}")
