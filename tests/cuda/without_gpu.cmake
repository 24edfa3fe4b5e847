# cmake -DPROGRAM=<attn2drun> -P without_gpu.cmake
#
# With every GPU hidden, a program that has the CUDA back end runs on the CPU and refuses CUDA.
set(ENV{CUDA_VISIBLE_DEVICES} "")
set(run ${PROGRAM} --algorithm attn2d-no --ranks 2 --seq 64 --heads 2 --head-dim 16 --check)

execute_process(COMMAND ${run} RESULT_VARIABLE status OUTPUT_VARIABLE text ERROR_VARIABLE text)
if(NOT status EQUAL 0 OR NOT text MATCHES "CPU")
  message(FATAL_ERROR "The default back end gave status ${status}:\n${text}")
endif()

execute_process(COMMAND ${run} --backend cuda RESULT_VARIABLE status ERROR_VARIABLE text)
if(NOT status EQUAL 2 OR NOT text MATCHES "NVIDIA driver")
  message(FATAL_ERROR "--backend cuda gave status ${status}:\n${text}")
endif()
