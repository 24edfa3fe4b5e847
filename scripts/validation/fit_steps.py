#!/usr/bin/env python3
"""Fits the GEMMs' rates and the frameworks' overheads to the published runs.

It rewrites those numbers in topologies/presets and sim/step/frameworks; build again afterwards.
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np
from fit_attention import unknown
from fitting import STEP, Unknown, Vector, bears_on, fit, solve, store, topology_file, write_variant
from runs import Run, predict_runs, published_runs
from simulator import DEFAULT_PROGRAM, ROOT, Simulator

FRAMEWORKS = ROOT / "sim" / "step" / "frameworks"
ALL = "megatron torchtitan deepspeed"


def habit(frameworks: str, key: str, prior: float, spread: float = 0.5) -> Unknown:
    places = tuple((FRAMEWORKS / f"{name}.toml", key) for name in frameworks.split())
    return Unknown(places, prior, spread)


def unknowns() -> list[Unknown]:
    return [
        unknown("dgx-a100", "gpu.gemm_efficiency", 0.8, 0.05),
        unknown("dgx-h100 ethernet64", "gpu.gemm_efficiency", 0.72, 0.1),
        unknown("dgx-b200", "gpu.gemm_efficiency", 0.62, 0.15),
        unknown("gb200-nvl72", "gpu.gemm_efficiency", 0.59, 0.15),
        unknown("dgx-h100 ethernet64", "gpu.fp8_speedup", 1.8, 0.05),
        unknown("dgx-b200", "gpu.fp8_speedup", 1.9, 0.08),
        habit("megatron", "elementwise_passes", 1.5),
        habit("torchtitan", "elementwise_passes", 1.5),
        habit("deepspeed", "elementwise_passes", 4, 0.25),
        habit("megatron", "fp8_cast_bytes", 3, 0.3),
        habit("torchtitan", "fp8_cast_bytes", 5, 0.3),
        habit(ALL, "tensor_overlap_cost", 0.5, 0.2),
        habit(ALL, "layer_issue", 3),
        habit(ALL, "expert_sync", 2),
    ]


def files_of(run: Run) -> dict[str, Path]:
    files = {"topology": topology_file(run.topology)}
    if run.flag("framework") != "none":
        files["framework"] = FRAMEWORKS / f"{run.flag('framework')}.toml"
    return files


def log_errors(simulator: Simulator, runs: list[Run], values: dict[Unknown, float]) -> Vector:
    with tempfile.TemporaryDirectory() as folder:
        paths = {path for run in runs for path in files_of(run).values()}
        variants = {path: write_variant(path, values, Path(folder) / path.name) for path in paths}

        def changes(run: Run) -> dict[str, str]:
            files = {flag: variants[path] for flag, path in files_of(run).items()}
            return files | {"engine": "analytic"}

        results = predict_runs(simulator, runs, changes)
    pairs = zip(runs, results, strict=True)
    return np.log([result["step_s"] / run.measured_s for run, result in pairs])


def linearise(
    simulator: Simulator, runs: list[Run], values: dict[Unknown, float]
) -> tuple[Vector, Vector]:
    errors = log_errors(simulator, runs, values)
    slopes = np.zeros((len(runs), len(values)))
    for column, (key, value) in enumerate(values.items()):
        rows = [
            row
            for row, run in enumerate(runs)
            if any(bears_on(key, path) for path in files_of(run).values())
        ]
        trial = values | {key: value * math.exp(STEP)}
        changed = log_errors(simulator, [runs[row] for row in rows], trial)
        slopes[rows, column] = (changed - errors[rows]) / STEP
    return errors, slopes


def errors_when_left_out(simulator: Simulator, runs: list[Run]) -> list[float]:
    """Each run's error with the numbers fitted again, by one step, without its source."""
    values = {key: key.value for key in unknowns()}
    errors, slopes = linearise(simulator, runs, values)
    logs = np.log(list(values.values()))
    found = np.zeros(len(runs))
    for source in {run.source for run in runs}:
        own = np.array([run.source == source for run in runs])
        refitted = np.exp(solve(list(values), logs, errors[~own], slopes[~own]))
        trial = dict(zip(values, map(float, refitted), strict=True))
        found[own] = log_errors(simulator, [run for run in runs if run.source == source], trial)
    return [math.expm1(error) for error in found]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulator", type=Path, default=DEFAULT_PROGRAM)
    parser.add_argument("--rounds", type=int, default=2)
    arguments = parser.parse_args()
    simulator = Simulator(arguments.simulator)
    runs = [run for run in published_runs() if run.is_timed]
    values = fit(unknowns(), lambda trial: linearise(simulator, runs, trial), arguments.rounds)
    for key, value in values.items():
        store(key, value)
        print(f"{key.places[0][0].stem} {key.places[0][1]} = {value:.3g}")


if __name__ == "__main__":
    main()
