#!/bin/sh
# Stands in for ssh: `enter_host.sh ADDRESS COMMAND...` runs a command on one host of the test bed.
# Each host gets its own name, by which MPI and attn2drun tell nodes apart.
address=$1
shift
exec ip netns exec "$address" unshare --uts sh -c "hostname host${address##*.} && { $* ; }"
