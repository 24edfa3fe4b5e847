#!/bin/sh
# mpirun for the tests: as any user, with more ranks than cores, and on this machine alone.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
# Open MPI leaks at exit. The tests on threads look for leaks of ours.
export ASAN_OPTIONS="${ASAN_OPTIONS:+$ASAN_OPTIONS:}detect_leaks=0"
# Open MPI 5 starts its own host's ranks without that channel, and refuses to put it on loopback.
if mpirun --version | grep -q ') [1-4]\.'; then set -- --mca oob_tcp_if_include lo "$@"; fi
exec mpirun --host localhost --oversubscribe --bind-to none --mca pml ob1 --mca btl self,vader "$@"
