#!/usr/bin/env python3
"""Fits the presets' kernels, host and PCIe rates to the timings that are not held out.

It rewrites those numbers in topologies/presets; build again afterwards.
"""

import argparse
import math
import tempfile
from pathlib import Path

import numpy as np
from cases import Case, first_cases, kernel_cases, other_cases, results_of
from fitting import STEP, Unknown, Vector, bears_on, fit, store, topology_file, write_variant
from simulator import DEFAULT_PROGRAM, Simulator

EVERYWHERE = "dgx-a100 dgx-h100 ethernet64"


def unknown(presets: str, key: str, prior: float, spread: float = 0.7) -> Unknown:
    return Unknown(tuple((topology_file(name), key) for name in presets.split()), prior, spread)


def kernel_unknowns(preset: str, table: str, forward: float, backward: float) -> list[Unknown]:
    return [
        unknown(preset, f"{table}.forward.efficiency", forward, 0.05),
        unknown(preset, f"{table}.backward.efficiency", backward, 0.05),
        unknown(preset, f"{table}.forward.row_overhead", 3, 0.3),
        unknown(preset, f"{table}.backward.row_overhead", 3, 0.3),
        unknown(preset, f"{table}.backward.key_passes", 3, 0.2),
    ]


def unknowns() -> list[Unknown]:
    return [
        unknown("dgx-a100", "host.kernel", 30, 0.3),
        unknown("dgx-a100", "host.transfer", 200),
        unknown("dgx-h100 ethernet64 pcie-l20", "host.kernel", 30, 0.3),
        unknown("dgx-h100 ethernet64 pcie-l20", "host.transfer", 200),
        unknown(EVERYWHERE, "attention.merge_passes", 3, 0.1),
        unknown(EVERYWHERE, "attention.staging_passes", 1.5),
        unknown(EVERYWHERE, "gpu.overlap_slowdown", 0.15),
        unknown("dgx-a100 dgx-h100", "node.overlap_slowdown", 0.5),
        unknown("dgx-a100", "network.rate", 23.3, 0.02),
        unknown("dgx-a100", "network.send_rate", 21.7, 0.1),
        unknown("dgx-a100", "attention.forward.softmax_share", 0.11),
        unknown("dgx-h100", "attention.forward.softmax_share", 0.3),
        unknown("dgx-h100", "kernels.cudnn.forward.softmax_share", 0.3, 0.3),
        unknown("dgx-h100", "kernels.cudnn.backward.softmax_share", 0.3, 0.3),
        unknown("dgx-b200", "node.channel_rate", 38, 0.3),
        *kernel_unknowns("dgx-a100", "attention", 0.73, 0.63),
        *kernel_unknowns("dgx-h100", "attention", 0.72, 0.63),
        *kernel_unknowns("dgx-h100", "kernels.cudnn", 0.7, 0.55),
        *kernel_unknowns("dgx-b200", "attention", 0.6, 0.46),
        *kernel_unknowns("dgx-b200", "kernels.flash4", 0.66, 0.52),
        unknown("pcie-a100", "node.root_rate", 14),
        unknown("pcie-a100", "node.root_all_to_all_rate", 9),
        unknown("pcie-l20 pcie-4090", "attention.forward.efficiency", 0.85, 0.05),
        unknown("pcie-l20", "node.root_all_to_all_rate", 9),
        unknown("pcie-l20", "node.channel_rate", 4),
        unknown("pcie-4090", "node.root_rate", 24),
    ]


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulator", type=Path, default=DEFAULT_PROGRAM)
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    simulator = Simulator(arguments.simulator)
    # The smaller sets count twice, so that the largest source does not decide everything.
    cases = 2 * (first_cases() + kernel_cases()) + other_cases()
    cases = [case for case in cases if not case.held_out and case.source != "burstengine-burst"]
    values = fit(unknowns(), lambda trial: linearise(simulator, cases, trial), arguments.rounds)
    for key, value in values.items():
        store(key, value)
        print(f"{key.places[0][0].stem} {key.places[0][1]} = {value:.3g}")


if __name__ == "__main__":
    main()
