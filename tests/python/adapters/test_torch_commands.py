"""torchrun -m attn2d.torch check, probe and time."""

import contextlib
import io
import json
import subprocess
import sys
from unittest import mock

import pytest

torch = pytest.importorskip("torch")

import attn2d  # noqa: E402
from attn2d.programs import path_of  # noqa: E402
from attn2d.torch import ContextParallel, commands  # noqa: E402
from attn2d.torch.choice import guessed_topology  # noqa: E402
from attn2d.torch.peers import Peers  # noqa: E402

SMALL = "--heads 4 --kv-heads 2 --head-dim 8"


def command(group, line, ranks_per_node=6):
    output, notes = io.StringIO(), io.StringIO()
    with (
        contextlib.redirect_stdout(output),
        contextlib.redirect_stderr(notes),
        mock.patch("socket.gethostname", lambda: f"node{group.rank() // ranks_per_node}"),
    ):
        status = commands.run(commands.parse_arguments(line.split()), group, torch.device("cpu"))
    return status, output.getvalue(), notes.getvalue()


def test_check_passes_under_torchrun():
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    launcher += ["--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    line = f"-m attn2d.torch check --backend cpu {SMALL} --seq 37 --format json"
    run = subprocess.run([*launcher, *line.split()], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    results = json.loads(run.stdout)["results"]
    refused = {x["algorithm"] for x in results if not x["feasible"]}
    assert refused == {"megatron-tp", "megatron-sp"}
    assert all(0 < x["max_error"] < 1e-5 for x in results if x["feasible"])


def checks_with_a_fault(group, factor):
    attention = ContextParallel.attention

    def faulty(*arguments, **keywords):
        return attention(*arguments, **keywords) * (factor if group.rank() == 1 else 1)

    with mock.patch.object(ContextParallel, "attention", faulty):
        return command(group, f"check {SMALL} --seq 20 --algorithm ring")


@pytest.mark.parametrize("factor", [1.01, float("nan")])
def test_check_fails_where_one_rank_is_wrong(pool, factor):
    results = pool.run(3, checks_with_a_fault, factor)
    assert [status for status, _, _ in results] == [1, 1, 1]
    assert "FAILED" in results[0][1]


def test_calibrate_reads_the_probe_and_the_times(pool, tmp_path):
    probe, times, fitted = (tmp_path / name for name in ("probe.json", "times.json", "mine.toml"))
    line = f"probe {SMALL} --out {probe} --iterations 1 --longest 0.2ms"
    assert pool.run(4, command, line, 2)[0][0] == 0
    record = json.loads(probe.read_text())
    assert (record["nodes"], record["gpus_per_node"], record["kernels"]) == (2, 2, "torch-cpu")
    rows = record["measurements"]
    groups = {(x["nodes"], x["gpus_per_node"]) for x in rows if x["op"] == "all-to-all"}
    assert groups == {(1, 2), (2, 1), (2, 2)}
    assert {"attend-backward", "merge", "gemm", "overlap"} < {x["op"] for x in rows}

    line = f"time {SMALL} --seq 64 --algorithm ring,attn2d-no,megatron-tp --record {times}"
    status, table, _ = pool.run(4, command, line, 2)[0]
    assert status == 0
    assert "Not run: megatron-tp" in table
    base = tmp_path / "base.toml"
    base.write_text(guessed_topology(None, 2)[1])
    calibration = ["calibrate", "--topology", base, "--out", fitted, probe, times]
    run = subprocess.run([path_of("attn2dsim"), *calibration], capture_output=True, text=True)
    # Single timings on shared cores may fit so badly that it says so.
    assert run.returncode in (0, 1), run.stderr
    runs = json.loads(times.read_text())["measurements"]
    shape = {name: runs[0][name] for name in ("heads", "kv_heads", "head_dim", "seq", "dtype")}
    report = attn2d.simulate(topology=fitted, ranks=4, algorithm=["ring", "attn2d-no"], **shape)
    sent = [result.sent_bytes_per_rank for result in report.results]
    assert [run["sent_bytes_per_rank"] for run in runs] == sent


def probe_with_native_collectives(group, out):
    with mock.patch.object(Peers, "has_collectives", return_value=True):
        return command(
            group, f"probe {SMALL} --dtype bf16 --out {out} --iterations 1 --longest 0.2ms"
        )


def test_the_probe_takes_a_transports_own_collectives(pool, tmp_path):
    assert pool.run(2, probe_with_native_collectives, tmp_path / "probe.json")[0][0] == 0
    rows = json.loads((tmp_path / "probe.json").read_text())["measurements"]
    staged = {row["op"]: row["staged"] for row in rows if "staged" in row}
    assert len(staged) == 5
    assert {op for op in staged if staged[op]} == {"all-gather", "reduce-scatter"}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("time --algorithm ring,rnig", "rnig"),
        ("time --seq lots", "--seq"),
        ("time --algorithm megatron-tp", "megatron-tp"),
        ("time --kernels flash", "flash"),
        ("check --seq 1M", "8192 at most"),
        ("probe --out no/such/folder.json", "cannot write"),
    ],
)
def test_bad_input_ends_every_rank_with_one_message(pool, line, words):
    first, second = pool.run(2, command, line)
    assert (first[0], second) == (2, (2, "", ""))
    assert words in first[2]


def test_a_record_replaces_no_other_file(pool, tmp_path):
    (log := tmp_path / "a.log").write_text("mine")
    status, _, notes = pool.run(1, command, f"probe --out {log}")[0]
    assert (status, log.read_text()) == (2, "mine") and "is no record" in notes


def interrupted_probe(group, out):
    with (
        mock.patch("torch.mm", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt),
    ):
        command(group, f"probe {SMALL} --out {out} --iterations 1 --longest 0.2ms")


def test_an_interrupted_probe_keeps_its_rows(pool, tmp_path):
    pool.run(1, interrupted_probe, tmp_path / "probe.json")
    (record,) = tmp_path.iterdir()
    rows = json.loads(record.read_text())["measurements"]
    assert {row["op"] for row in rows} == {
        "attend",
        "attend-backward",
        "merge",
        "accumulate",
        "copy",
    }
