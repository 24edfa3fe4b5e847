#!/usr/bin/env python3
"""Fits the GEMMs' rates and the frameworks' overheads to the published runs.

It rewrites those numbers in topologies/presets and sim/step/frameworks; build again afterwards.
"""

import math
import tempfile
from pathlib import Path

import numpy as np
from fitted_numbers import TO_STEPS
from fitting import (
    FRAMEWORKS,
    STEP,
    Unknown,
    Vector,
    bears_on,
    refit,
    solve,
    topology_file,
    write_variant,
)
from runs import Run, predict_runs, published_runs
from simulator import Simulator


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
    values = {key: key.value for key in TO_STEPS}
    errors, slopes = linearise(simulator, runs, values)
    logs = np.log(list(values.values()))
    found = np.zeros(len(runs))
    for source in {run.source for run in runs}:
        own = np.array([run.source == source for run in runs])
        refitted = np.exp(solve(list(values), logs, errors[~own], slopes[~own]))
        trial = dict(zip(values, map(float, refitted), strict=True))
        found[own] = log_errors(simulator, [run for run in runs if run.source == source], trial)
    return [math.expm1(error) for error in found]


if __name__ == "__main__":
    timed = [run for run in published_runs() if run.is_timed]
    refit(__doc__, TO_STEPS, lambda simulator, values: linearise(simulator, timed, values), 2)
