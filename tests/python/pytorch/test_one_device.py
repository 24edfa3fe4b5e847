"""Many ranks on one device, and the making of NCCL's communicators."""

import json
import subprocess
import sys

import attn2d
import pytest
import torch
from attention_cases import Case
from attn2d.torch import commands
from attn2d.torch.one_device import run_as_threads

CPU = torch.device("cpu")
SMALL = "--backend cpu --heads 8 --kv-heads 2 --head-dim 8 --format json"


def command(capsys, line):
    status = commands.main(line.split())
    return status, *capsys.readouterr()


def test_check_runs_its_ranks_as_threads(capsys):
    status, report, _ = command(capsys, f"check --ranks 8 --seq 37 {SMALL}")
    report = json.loads(report)
    assert (status, report["ranks"], report["transport"]) == (0, 8, "copies")
    errors = [x["max_error"] for x in report["results"] if x["feasible"]]
    assert len(errors) == 14 and all(0 < error < 1e-5 for error in errors)


def test_time_replays_one_rank_of_a_large_job(capsys):
    specs = ["ring-zigzag", "attn2d-no", "usp:ulysses=8"]
    line = f"time --ranks 64 --rank 5 --seq 1024 --iterations 1 --algorithm {','.join(specs)}"
    status, report, _ = command(capsys, f"{line} {SMALL}")
    report = json.loads(report)
    assert (status, report["rank"], report["nodes"]) == (0, 5, 8)
    shape = {"seq": 1024, "heads": 8, "kv_heads": 2, "head_dim": 8, "dtype": "fp32"}
    for mine in report["results"]:
        question = {"ranks": 64, "algorithm": mine["algorithm"], "engine": "analytic", **shape}
        (planned,) = attn2d.simulate(topology="dgx-h100", **question).results
        assert mine["sent_bytes_per_rank"] == planned.sent_bytes_per_rank
        assert mine["attention_s"] > 0


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("time --ranks 4 --rank 4", "from 0 to 3"),
        ("time --rank 1", "--rank needs --ranks"),
        ("time --ranks 4 --record times.json", "needs a real job"),
        ("time --ranks 4 --algorithm rnig", "rnig"),
        ("check --ranks 4 --algorithm rnig", "rnig"),
        ("check --ranks 999", "256 at most"),
    ],
)
def test_bad_input(capsys, line, words):
    status, output, notes = command(capsys, f"{line} {SMALL}")
    assert (status, output, notes.count("attn2d.torch:")) == (2, "", 1) and words in notes


@pytest.mark.parametrize("planned", [False, True])
def test_a_thread_that_fails_ends_the_others(planned):
    def work(group):
        if planned:
            cp = Case(12).plan(group, "ring", device=CPU)
            Case(12).run(cp)
        if group.rank() == 1:
            raise ZeroDivisionError
        Case(12).run(cp if planned else Case(12).plan(group, "ring", device=CPU))

    with pytest.raises(ZeroDivisionError):
        run_as_threads(3, CPU, work)


# Rank 6 of a job is member 2 of its grid's row, and has GPU 6. Without a GPU the real constructor
# fails, and may abort, but only after it has taken its arguments.
CONNECT_A_ROW = """
import contextlib, datetime, os, torch, torch.distributed as dist
from attn2d.torch import transport

real = dist.ProcessGroupNCCL

class Watched:
    Options = real.Options

    def __init__(self, store, member, size, options, **binding):
        print(member, size, binding.get("device_id"), os.environ["NCCL_LAUNCH_ORDER_IMPLICIT"])
        print("calling", flush=True)
        try:
            kept = real(store, member, size, options, **binding)
        except TypeError:
            print("refused", flush=True)
        finally:
            os._exit(0)

Watched.__init__.__doc__ = real.__init__.__doc__
dist.ProcessGroupNCCL, torch.cuda.device = Watched, contextlib.nullcontext
transport.connect(dist.HashStore(), 2, 4, torch.device("cuda", 6), datetime.timedelta(seconds=2))
"""


def test_a_rows_communicator_binds_the_callers_gpu():
    if not torch.distributed.is_nccl_available():
        pytest.skip("this PyTorch has no NCCL")
    run = subprocess.run([sys.executable, "-c", CONNECT_A_ROW], capture_output=True, text=True)
    binds_at_once = hasattr(torch.distributed.distributed_c10d, "ProcessGroupNCCL2")
    device = "cuda:6" if binds_at_once else None  # 2.11 binds the GPU of its first tensor
    assert run.stdout == f"2 4 {device} 1\ncalling\n", run.stderr
