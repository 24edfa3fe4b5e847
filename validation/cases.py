"""Published timings of attention, as questions for the simulator."""

import random
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from itertools import groupby
from os import cpu_count

from simulator import Json, Row, Simulator, quoted_rows

Flags = tuple[tuple[str, str], ...]
SHAPE = (
    *("kernels", "cuda_graphs", "ranks", "seq", "batch", "heads", "kv_heads", "head_dim"),
    *("v_head_dim", "mask", "window", "documents"),
)


@dataclass(frozen=True)
class Case:
    source: str
    topology: str
    flags: Flags
    algorithm: str
    field: str  # of a result
    measured_s: float
    held_out: bool = False

    def flag(self, name: str) -> str:
        return dict(self.flags).get(name, "")


def attention_case(row: Row, algorithm: str, measured_s: float) -> Case:
    given = [name for name in SHAPE if row.get(name, "") not in ("", "0")]
    flags = {name: row[name].replace(" ", ",") for name in given}
    flags["pass"] = "forward" if row["pass"] == "forward" else "train"
    field = "backward_s" if row["pass"] == "backward" else "attention_s"
    return Case(row["source"], row["topology"], tuple(flags.items()), algorithm, field, measured_s)


def first_cases() -> list[Case]:
    """LoongTrain's and ring-flash-attention's. The H800 is kept out of every fit."""
    return [
        replace(
            attention_case(row | {"kernels": "flash2"}, row["algorithm"], float(row["measured_s"])),
            held_out=row["topology"] == "h800.toml",
        )
        for row in quoted_rows("attention.csv")
    ]


def kernel_cases() -> list[Case]:
    return [
        attention_case(
            row | {"ranks": "1", "cuda_graphs": "yes"}, "ulysses", float(row["measured_s"])
        )
        for row in quoted_rows("kernels.csv")
    ]


def other_cases() -> list[Case]:
    """Half of each source's rows on each topology, drawn at random, are kept out of the fit."""
    cases = [
        attention_case(row, timing.split()[0], float(timing.split()[1]) / 1e3)
        for row in quoted_rows("other-attention.csv")
        for timing in row["measured_ms"].split(";")
    ]
    draw = random.Random(0)
    cases.sort(key=lambda case: (case.source, case.topology))
    marked = []
    for _, group in groupby(cases, key=lambda case: (case.source, case.topology)):
        rows = list(group)
        chosen = set(draw.sample(range(len(rows)), len(rows) // 2))
        marked += [replace(case, held_out=index in chosen) for index, case in enumerate(rows)]
    return marked


def is_comparable(case: Case) -> bool:
    """False for what its source calls noisy, an outlier or another schedule."""
    outlier = (case.source, case.topology, case.algorithm[:9], case.flag("ranks"), case.flag("seq"))
    return (
        case.topology != "pcie-a100"
        and case.source != "burstengine-burst"
        and outlier != ("te-packed-cudnn", "dgx-h100", "allgather", "2", "368640")
    )


def results_of(
    simulator: Simulator, cases: list[Case], variants: dict[str, list[str]], **more: str
) -> list[list[Json]]:
    """For each case, its result on each variant of its topology, or on that topology itself."""
    questions: dict[tuple[str, Flags], list[str]] = {}
    for case in cases:
        algorithms = questions.setdefault((case.topology, case.flags), [])
        if case.algorithm not in algorithms:
            algorithms.append(case.algorithm)

    def ask(question: tuple[str, Flags]) -> list[Json]:
        topology, flags = question
        results: list[Json] = simulator.run(
            "sweep",
            topology=",".join(variants.get(topology, [topology])),
            algorithm=",".join(questions[question]),
            **dict(flags),
            **more,
        )["results"]
        return results

    with ThreadPoolExecutor(cpu_count()) as pool:
        answers = dict(zip(questions, pool.map(ask, questions), strict=True))
    found = []
    for case in cases:
        algorithms = questions[case.topology, case.flags]
        first = algorithms.index(case.algorithm)
        found.append(answers[case.topology, case.flags][first :: len(algorithms)])
    return found
