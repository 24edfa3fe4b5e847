"""Each quoted measurement beside its prediction."""

import shutil
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from cases import Case, results_of
from simulator import ROOT, Json, Row, Simulator, quoted_rows, read_rows


@dataclass(frozen=True)
class Comparison:
    source: str
    label: str
    measured_s: float
    predicted_s: float

    @property
    def error(self) -> float:
        return self.predicted_s / self.measured_s - 1


def mean_error(comparisons: list[Comparison]) -> float:
    return fmean(abs(comparison.error) for comparison in comparisons)


def worst(comparisons: list[Comparison]) -> Comparison:
    return max(comparisons, key=lambda comparison: abs(comparison.error))


def from_source(comparisons: list[Comparison], prefix: str) -> list[Comparison]:
    return [comparison for comparison in comparisons if comparison.source.startswith(prefix)]


def tokens(count: int) -> str:
    if count % 1024 != 0:
        return f"{count:,}"
    return f"{count >> 20}M" if count >= 1 << 20 else f"{count >> 10}K"


def case_comparison(case: Case, result: Json) -> Comparison:
    spec = case.algorithm.replace(":trailing-hop=yes", "").replace(":accumulate=fp32", "")
    ranks = case.flag("ranks")
    parts = [
        "one GPU" if ranks == "1" else f"`{spec}` on {ranks}",
        case.topology.removesuffix(".toml"),
    ]
    parts.append(tokens(int(case.flag("seq") or sum(map(int, case.flag("documents").split(","))))))
    parts += [name for name in ("window", "documents") if case.flag(name)]
    parts += ["forward"] if case.flag("pass") == "forward" else []
    parts += ["backward"] if case.field == "backward_s" else []
    return Comparison(case.source, ", ".join(parts), case.measured_s, result[case.field])


def case_comparisons(simulator: Simulator, cases: list[Case]) -> list[Comparison]:
    results = results_of(simulator, cases, {})
    return [case_comparison(case, found[0]) for case, found in zip(cases, results, strict=True)]


def step_comparison(simulator: Simulator, row: Row) -> Comparison:
    flags = {name: row[name] for name in ("model", "algorithm", "ranks", "tp", "seq", "pass")}
    flags |= {"zero": "1", "recompute": "full"} if row["pass"] == "train" else {"zero": "0"}
    flags |= {"gemm_dtype": "fp8"} if row["topology"] == "h100-500w.toml" else {}
    result = simulator.results(topology=row["topology"], framework="none", **flags)[0]
    label = f"{row['system']}, {tokens(int(row['seq']))}"
    return Comparison(row["source"], label, float(row["measured_s"]), result["step_s"])


def step_comparisons(simulator: Simulator) -> list[Comparison]:
    return [step_comparison(simulator, row) for row in quoted_rows("steps.csv")]


def collective_comparison(simulator: Simulator, row: Row) -> Comparison:
    flags = {name: row[name] for name in ("op", "bytes", "nodes", "gpus_per_node")}
    time_s = simulator.run("collective", topology=row["topology"], **flags)["time_s"]
    kib = int(row["bytes"]) / 1024
    size = f"{kib:.4g} KiB" if kib < 1000 else f"{kib / 1024:.0f} MiB"
    label = f"{row['op']}, {row['nodes']} x {row['gpus_per_node']} GPUs, {size}"
    return Comparison(row["source"], label, float(row["measured_s"]), time_s)


def collective_comparisons(simulator: Simulator) -> list[Comparison]:
    return [collective_comparison(simulator, row) for row in quoted_rows("collectives.csv")]


def testbed_comparisons(simulator: Simulator) -> list[Comparison]:
    """Calibrates on the stored probe again, and predicts the stored runs."""
    testbed = ROOT / "scripts" / "testbed"
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(testbed / "results", folder, dirs_exist_ok=True)
        table = Path(folder) / "comparison.csv"
        table.unlink(missing_ok=True)
        places = ["--out", folder, "--bin", str(simulator.program.parent)]
        command = [sys.executable, "-B", str(testbed / "testbed.py"), "compare", *places]
        # Its status says whether its targets are met; a miss is reported like a hit.
        subprocess.run(command, stdout=subprocess.DEVNULL, check=False)
        rows = read_rows(table)
    return [
        Comparison(
            f"{row['ranks']} ranks",
            f"`{row['algorithm']}`",
            float(row["measured_s"]),
            float(row["predicted_s"]),
        )
        for row in rows
    ]
