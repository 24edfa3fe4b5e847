"""scripts/gpu-proof --cpu, with this Python and this build."""

import json
import os
import subprocess
import sys

import pytest
from gpu_proof import figures

pytest.importorskip("torch")


def prove(out, *flags):
    run = subprocess.run(
        [figures.ROOT / "scripts" / "gpu-proof", "--out", out, *flags],
        env=os.environ | {"PYTHON": sys.executable, "CUDA_VISIBLE_DEVICES": ""},
        capture_output=True,
        text=True,
    )
    path = out / "proof.json"
    return run, json.loads(path.read_text()) if path.exists() else None


def test_the_rehearsal_passes_and_its_record_makes_figures(tmp_path):
    run, record = prove(tmp_path, "--cpu")
    assert run.returncode == 0 and record["passed"], run.stdout + run.stderr
    assert {x["status"] for x in record["stages"].values()} <= {"passed", "missed a target"}
    skipped = [x["case"] for s in record["stages"].values() for x in s["rows"] if "skipped" in x]
    assert skipped == ["compute-sanitizer"]
    assert sorted(path.name for path in tmp_path.iterdir()) == ["proof.json", "proof.log"]

    grid = record["stages"]["speed"]["rows"][-2]
    cells = f"{grid['ratio']:.2f} | 1.15 | {grid['pytorch_ring_s'] / grid['rank_s']:.2f} |"
    assert cells in figures.headline([record]) and cells in figures.in_full([record])
    again, kept = prove(tmp_path, "--cpu")
    assert (again.returncode, kept) == (2, record) and "another folder" in again.stderr


@pytest.mark.parametrize(
    ("fault", "stages"), [("missing-wait", ["order", "sanitizers"]), ("wrong-kernel", ["numbers"])]
)
def test_a_planted_fault_fails_it(tmp_path, fault, stages):
    chosen = [f"--stage={name}" for name in (*stages, "attn2drun")]
    run, record = prove(tmp_path, "--cpu", "--plant", fault, *chosen)
    failed = [name for name, stage in record["stages"].items() if stage["status"] == "failed"]
    assert (run.returncode, record["passed"], failed) == (1, False, stages)


def test_without_a_gpu_it_says_so(tmp_path):
    run, record = prove(tmp_path)
    assert (run.returncode, record) == (2, None) and "--cpu rehearses" in run.stdout


def test_the_docs_have_the_records_figures():
    for page, expected in figures.pages().items():
        assert page.read_text(encoding="utf-8") == expected
