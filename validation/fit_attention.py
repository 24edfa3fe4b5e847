#!/usr/bin/env python3
"""Fits the presets' kernels, host and PCIe rates to the timings that are not held out.

It rewrites those numbers in topologies/presets; build again afterwards.
"""

import math
import tempfile
from pathlib import Path

import numpy as np
from cases import Case, first_cases, kernel_cases, other_cases, results_of
from fitted_numbers import TO_ATTENTION
from fitting import STEP, Unknown, Vector, bears_on, refit, topology_file, write_variant
from simulator import Simulator


def linearise(
    simulator: Simulator, cases: list[Case], values: dict[Unknown, float]
) -> tuple[Vector, Vector]:
    columns: dict[str, list[int]] = {}
    variants: dict[str, list[str]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for name in {case.topology for case in cases}:
            path = topology_file(name)
            varied = [(index, key) for index, key in enumerate(values) if bears_on(key, path)]
            columns[name] = [index for index, _ in varied]
            trials = [values] + [values | {key: values[key] * math.exp(STEP)} for _, key in varied]
            variants[name] = [
                write_variant(path, trial, Path(folder) / f"{path.stem}-{index}.toml")
                for index, trial in enumerate(trials)
            ]
        results = results_of(simulator, cases, variants, engine="analytic")
    errors, slopes = np.zeros(len(cases)), np.zeros((len(cases), len(values)))
    for row, (case, found) in enumerate(zip(cases, results, strict=True)):
        logs = np.log([result[case.field] / case.measured_s for result in found])
        errors[row] = logs[0]
        slopes[row, columns[case.topology]] = (logs[1:] - logs[0]) / STEP
    return errors, slopes


if __name__ == "__main__":
    # The smaller sets count twice, so that the largest source does not decide everything.
    rows = 2 * (first_cases() + kernel_cases()) + other_cases()
    rows = [case for case in rows if not case.held_out and case.source != "burstengine-burst"]
    refit(__doc__, TO_ATTENTION, lambda simulator, values: linearise(simulator, rows, values), 3)
