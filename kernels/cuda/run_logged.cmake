# cmake -DCOMMAND=<list> -DLOG=<file> -P run_logged.cmake
#
# Keeps what a command writes to standard error in LOG, and shows it only if the command fails.
execute_process(COMMAND ${COMMAND} RESULT_VARIABLE failed ERROR_VARIABLE output)
file(WRITE ${LOG} "${output}")
if(failed)
  message(NOTICE "${output}")
  message(FATAL_ERROR "The command failed: ${failed}")
endif()
