"""Calibrates on the test bed's probe, and sets predictions beside its measured runs."""

import csv
import json
import subprocess
from dataclasses import asdict, dataclass, fields
from itertools import permutations
from pathlib import Path
from statistics import fmean
from typing import Any

BASE_TOPOLOGY = Path(__file__).resolve().parent / "base.toml"
WORKLOAD_FIELDS = (
    *("ranks", "seq", "batch", "heads", "kv_heads", "head_dim", "v_head_dim"),
    *("dtype", "mask", "pass", "algorithm"),
)
MOST_MEAN_ERROR = 0.10
# Measured times that differ by this factor must be predicted in their order.
CLEAR_GAP = 1.15
LEAST_LEAD = 2.0  # over PyTorch's ring, on 16 ranks or more


@dataclass(frozen=True)
class Row:
    ranks: int
    algorithm: str
    sent_bytes_per_rank: int
    measured_s: float
    predicted_s: float

    @property
    def error(self) -> float:
        return self.predicted_s / self.measured_s - 1


def simulate(simulator: Path, *arguments: object) -> dict[str, Any]:
    command = [str(simulator), *map(str, arguments), "--format", "json"]
    return dict(json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout))


def predict(simulator: Path, topology: Path, run: dict[str, Any]) -> Row:
    flags = [f"--{name.replace('_', '-')}={run[name]}" for name in WORKLOAD_FIELDS]
    if run.get("cached"):
        flags.append(f"--cached={run['cached']}")
    if run.get("documents"):
        flags.append("--documents=" + ",".join(map(str, run["documents"])))
    (result,) = simulate(simulator, "--topology", topology, *flags)["results"]
    sent_bytes = run["sent_bytes_per_rank"]
    if result["sent_bytes_per_rank"] != sent_bytes:
        raise SystemExit(f"{run['algorithm']} has changed since it was measured; measure it again")
    return Row(run["ranks"], run["algorithm"], sent_bytes, run["time_s"], result["attention_s"])


def compare(simulator: Path, folder: Path) -> list[Row]:
    """Reads probe.json and runs-*.json, and writes calibrated.toml and comparison.csv."""
    topology = folder / "calibrated.toml"
    calibration = ("calibrate", "--topology", BASE_TOPOLOGY, "--out", topology)
    simulate(simulator, *calibration, folder / "probe.json")
    # Two specs may have come to the same one, once their options were filled in.
    runs = {
        (run["ranks"], run["algorithm"]): run
        for record in folder.glob("runs-*.json")
        for run in json.loads(record.read_text(encoding="utf-8"))["measurements"]
    }
    rows = [predict(simulator, topology, run) for run in runs.values()]
    if not rows:
        raise SystemExit(f"{folder} holds no runs-*.json; take the step `run` first")
    rows.sort(key=lambda row: (row.ranks, row.measured_s))
    with (folder / "comparison.csv").open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, [field.name for field in fields(Row)], lineterminator="\n")
        writer.writeheader()
        writer.writerows(map(asdict, rows))
    return rows


def report(rows: list[Row]) -> bool:
    """Prints the comparison, and returns whether it meets the targets."""
    print(f"{'ranks':>5} {'measured':>9} {'predicted':>9} {'error':>7}  algorithm")
    for row in rows:
        times = f"{row.measured_s:7.3f} s {row.predicted_s:7.3f} s"
        print(f"{row.ranks:5} {times} {row.error:+7.1%}  {row.algorithm}")

    mean_error = fmean(abs(row.error) for row in rows)
    worst = max(rows, key=lambda row: abs(row.error))
    print(f"\nMean error {mean_error:.1%} over {len(rows)} runs (target {MOST_MEAN_ERROR:.0%}).")
    print(f"Worst {worst.error:+.1%}: {worst.algorithm} on {worst.ranks} ranks.")
    clear_pairs = [
        (fast, slow)
        for fast, slow in permutations(rows, 2)
        if fast.ranks == slow.ranks and slow.measured_s >= CLEAR_GAP * fast.measured_s
    ]
    swapped = [(fast, slow) for fast, slow in clear_pairs if fast.predicted_s >= slow.predicted_s]
    print(
        f"{len(clear_pairs) - len(swapped)} of the {len(clear_pairs)} pairs that differ by "
        f"{CLEAR_GAP - 1:.0%} are predicted in the right order."
    )
    for fast, slow in swapped:
        print(f"Wrong on {fast.ranks} ranks: {fast.algorithm} beat {slow.algorithm}.")
    return mean_error <= MOST_MEAN_ERROR and not swapped


def report_lead(rows: list[Row], folder: Path) -> bool:
    """Prints the lead of the grid at ulysses=1 over the better form of PyTorch's ring."""
    met = True
    for ranks in sorted({row.ranks for row in rows}):
        peer = json.loads((folder / f"pytorch-ring-{ranks}.json").read_text(encoding="utf-8"))
        ring_s = min(times["attention_s"] for times in peer.values())
        print(f"\nPyTorch's ring attention takes {ring_s:.3f} s on {ranks} ranks.")
        for row in rows:
            name, *options = row.algorithm.split(":")
            if row.ranks == ranks and name == "attn2d-plus" and "ulysses=1" in options:
                print(f"{ring_s / row.measured_s:.2f} times as fast: {row.algorithm}")
                met &= ranks < 16 or ring_s >= LEAST_LEAD * row.measured_s
    return met


def report_own_lead(rows: list[Row], name: str, least_lead: float) -> bool:
    """Prints the lead of one algorithm over the best other, on the most ranks."""
    last = [row for row in rows if row.ranks == rows[-1].ranks]  # fastest first
    ours = next((row for row in last if row.algorithm.startswith(name)), None)
    rival = next((row for row in last if not row.algorithm.startswith(name)), None)
    if ours is None or rival is None:
        raise SystemExit(f"this needs runs of {name} and of another algorithm")
    lead = rival.measured_s / ours.measured_s
    print(f"\n{ours.algorithm} is {lead:.2f} times as fast as {rival.algorithm}.")
    return lead >= least_lead
