"""How well we do on measurements that no fit has seen: other clusters, and other people's steps."""

import math
from collections import defaultdict
from collections.abc import Callable
from itertools import permutations
from statistics import fmean

from cases import Case, is_comparable, other_cases, results_of
from comparisons import Comparison, case_comparison
from fit_steps import errors_when_left_out
from runs import Run, predict_runs, published_runs
from simulator import Json, Simulator

CLEAR_GAP = 1.2


class OtherClusters:
    def __init__(self, simulator: Simulator) -> None:
        cases = other_cases()
        results = results_of(simulator, cases, {})
        self.results = [(case, found[0]) for case, found in zip(cases, results, strict=True)]

    def held_out(self, wanted: Callable[[Case], bool] = is_comparable) -> list[Comparison]:
        return [
            case_comparison(c, result) for c, result in self.results if c.held_out and wanted(c)
        ]

    def right_orders(self, topology: str = "") -> list[bool]:
        """For each pair of algorithms that were measured CLEAR_GAP apart in one setting."""
        settings = defaultdict(list)
        for case, result in self.results:
            if is_comparable(case) and case.topology.startswith(topology):
                source = case.source.removesuffix("-loongtrain")
                settings[source, case.topology, case.flags, case.field].append(
                    (case, result[case.field])
                )
        return [
            fast_s < slow_s
            for rivals in settings.values()
            for (fast, fast_s), (slow, slow_s) in permutations(rivals, 2)
            if slow.measured_s >= CLEAR_GAP * fast.measured_s and fast.algorithm != slow.algorithm
        ]

    def within_range(self) -> list[bool]:
        return [
            result["attention_range_s"][0] <= case.measured_s <= result["attention_range_s"][1]
            for case, result in self.results
            if case.held_out and case.field == "attention_s"
        ]


def job_of(run: Run, result: Json) -> tuple[object, ...]:
    gpus = math.prod(int(run.flag(name) or 1) for name in ("ranks", "tp", "pp", "dp"))
    sizes = (run.flag("seq"), run.flag("batch"), run.flag("layers"), result["gemm_dtype"])
    return (run.source, run.topology, run.model, gpus, *sizes)


class OtherSteps:
    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        runs = published_runs()
        self.results = list(zip(runs, predict_runs(simulator, runs), strict=True))
        self.timed = [(run, result) for run, result in self.results if run.is_timed]

    def fitted(self) -> list[Comparison]:
        return [
            Comparison(run.source, run.case, run.measured_s or 0, result["step_s"])
            for run, result in self.timed
        ]

    def left_out(self) -> list[Comparison]:
        errors = errors_when_left_out(self.simulator, [run for run, _ in self.timed])
        return [
            Comparison(row.source, row.label, row.measured_s, row.measured_s * (1 + error))
            for row, error in zip(self.fitted(), errors, strict=True)
        ]

    def within_range(self, rows: list[Comparison]) -> list[bool]:
        return [
            result["step_range_s"][0]
            <= result["step_s"] / (1 + row.error)
            <= result["step_range_s"][1]
            for row, (_, result) in zip(rows, self.timed, strict=True)
        ]

    def memory_error(self) -> float:
        return fmean(
            abs(result["allocated_memory_bytes"] / run.allocated_bytes - 1)
            for run, result in self.results
            if run.allocated_bytes
        )

    def right_fits(self, fused: bool, out_of_memory: bool = False) -> list[bool]:
        return [
            result["fits"] == (run.measured_s is not None)
            for run, result in self.results
            if run.fused == fused and (run.measured_s is None or not out_of_memory)
        ]

    def layout_losses(self) -> list[tuple[Run, float]]:
        """For each job with several layouts: our fastest, and how far behind it was measured."""
        jobs = defaultdict(list)
        for run, result in self.results:
            if run.measured_s is not None:
                jobs[job_of(run, result)].append((result["step_s"], run.measured_s, run))
        losses = []
        for layouts in jobs.values():
            if len(layouts) > 1:
                _, measured_s, run = min(layouts, key=lambda layout: layout[:2])
                losses.append((run, measured_s / min(layout[1] for layout in layouts) - 1))
        return losses
