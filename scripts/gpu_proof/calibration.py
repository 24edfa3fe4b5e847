"""`probe` and `calibrate`; then the speed stage's times, and a real training step, predicted."""

import json
import subprocess
import sys
from pathlib import Path

import attn2d
import torch
from attn2d.programs import path_of
from attn2d.torch import commands
from attn2d.torch.commands.job import Job
from attn2d.torch.one_device import LoneRank

from gpu_proof.proof import Proof
from gpu_proof.small_model import SmallModel
from gpu_proof.speed import HEAD_FLAGS, HEADS

MOST_ATTENTION_ERROR = 0.05
MOST_STEP_ERROR = 0.1


def _calibrated(proof: Proof) -> Path:
    record, topology = proof.folder / "probe.json", proof.folder / "calibrated.toml"
    longest = "20ms" if proof.on_gpu else "2ms"
    arguments = commands.parse_arguments(
        ["probe", *HEAD_FLAGS, f"--out={record}", f"--longest={longest}"]
    )
    with LoneRank(0, 1) as group:
        if commands.run(arguments, group, proof.device):
            raise RuntimeError("the probe failed; see proof.log")
    line = ["calibrate", f"--topology={proof.topology()}", f"--out={topology}", str(record)]
    status = subprocess.call([path_of("attn2dsim"), *line], stdout=sys.stderr)
    # Status 1 is a poor fit, which is still written.
    proof.add(
        "probe and calibrate",
        passed=status in (0, 1),
        met=proof.timed_target(status == 0),
        measurements=json.loads(record.read_text())["measurements"],
    )
    return topology


def _add(proof: Proof, case: str, predicted_s: float, measured_s: float, most: float) -> None:
    error = predicted_s / measured_s - 1
    figures = {"predicted_s": predicted_s, "measured_s": measured_s, "error": error}
    proof.add(case, met=proof.timed_target(abs(error) <= most), **figures)


def _training_step(proof: Proof, topology: Path) -> None:
    """Of a Llama whose heads are those that were probed."""
    seq, layers, inner = (32768, 2, 8192) if proof.on_gpu else (64, 1, 64)
    hidden = HEADS["heads"] * HEADS["head_dim"] if proof.on_gpu else 64
    config = {
        **{"model_type": "llama", "hidden_size": hidden, "intermediate_size": inner},
        **{"num_attention_heads": HEADS["heads"], "num_key_value_heads": HEADS["kv_heads"]},
        **{"head_dim": HEADS["head_dim"], "num_hidden_layers": layers, "vocab_size": inner},
    }
    (proof.folder / "config.json").write_text(json.dumps(config))
    with LoneRank(0, 1) as group:
        line = ["time", f"--model={proof.folder / 'config.json'}", f"--seq={seq}"]
        job = Job(group, proof.device, commands.parse_arguments(line))
        model = SmallModel(config, job.plan("ring-zigzag")).to(proof.device, job.dtype)
        optimizer = torch.optim.AdamW(model.parameters(), fused=True)
        tokens = torch.randint(inner, (1, seq), device=proof.device)

        def step() -> None:
            model(tokens).backward()
            optimizer.step()
            optimizer.zero_grad()

        job.seconds(step, iterations=1)
        (measured_s,) = job.seconds(step)
    report = attn2d.simulate(
        topology=topology,
        model=proof.folder / "config.json",
        **{"seq": seq, "ranks": 1, "algorithm": "ring-zigzag", "dtype": job.workload["dtype"]},
        **{"framework": "none", "recompute": "none"},
    )
    assert report.results[0].step_s is not None
    _add(
        proof,
        f"a training step of {seq} tokens",
        report.results[0].step_s,
        measured_s,
        MOST_STEP_ERROR,
    )


def run(proof: Proof) -> None:
    topology = _calibrated(proof)
    timed = [row for row in proof.rows_of("speed") if "rank_s" in row]
    if not timed:
        proof.add("attention", skipped="the speed stage timed nothing")
    for row in timed:
        with proof.trying(row["case"]):
            question = {name: row[name] for name in ("seq", "ranks", "algorithm", "dtype")}
            report = attn2d.simulate(topology=topology, engine="analytic", **question, **HEADS)
            result = report.results[0].to_dict()
            predicted_s = result["compute_s"] + result["host_wait_s"]
            _add(proof, row["case"], predicted_s, row["rank_s"], MOST_ATTENTION_ERROR)
    with proof.trying("a training step"):
        _training_step(proof, topology)
