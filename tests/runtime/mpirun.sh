#!/bin/sh
# mpirun for the tests: as any user, with more ranks than cores, and on this machine alone.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
# Open MPI leaks at exit. The tests on threads look for leaks of ours.
export ASAN_OPTIONS="${ASAN_OPTIONS:+$ASAN_OPTIONS:}detect_leaks=0"
exec mpirun --host localhost --oversubscribe --bind-to none \
  --mca pml ob1 --mca btl self,vader --mca oob_tcp_if_include lo "$@"
