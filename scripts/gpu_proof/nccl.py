"""The same numbers with a process for each rank, on real NCCL; in a rehearsal, on gloo."""

import os
import socket
import subprocess
import sys

from gpu_proof.accuracy import GRID
from gpu_proof.attn2drun import add_checks
from gpu_proof.proof import Proof

RANKS = 4
SPECS = ("ring-zigzag", "attn2d-no", GRID, "usp:ulysses=2")


def run(proof: Proof) -> None:
    with socket.create_server(("127.0.0.1", 0)) as spare:
        port = spare.getsockname()[1]
    job = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(port), "WORLD_SIZE": str(RANKS)}
    job |= {"LOCAL_RANK": "0", "NCCL_SOCKET_IFNAME": "lo", "GLOO_SOCKET_IFNAME": "lo"}
    job |= {"OMP_NUM_THREADS": "1"}  # as under torchrun
    job |= {"NCCL_IB_DISABLE": "1", "NCCL_DEBUG": "WARN", "NCCL_DEBUG_FILE": "/dev/stderr"}
    # 512 tokens make equal shards, which NCCL's own collectives take.
    line = f"-m attn2d.torch check --backend {proof.device.type} --seq 512 --format json"
    ranks = [
        subprocess.Popen(
            [sys.executable, *line.split(), "--algorithm", ",".join(SPECS)],
            # NCCL refuses two ranks on one GPU of one host, so each says that it is another host.
            env=os.environ | job | {"RANK": str(rank), "NCCL_HOSTID": f"host{rank}"},
            stdout=subprocess.PIPE if rank == 0 else None,
            text=True,
        )
        for rank in range(RANKS)
    ]
    report, _ = ranks[0].communicate()
    status = ranks[0].returncode or max(abs(rank.wait()) for rank in ranks)
    add_checks(proof, "nccl" if proof.on_gpu else "gloo", report, status, "see proof.log")
