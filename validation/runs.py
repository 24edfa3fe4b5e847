"""Published training runs, as questions for the simulator."""

import json
import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from os import cpu_count
from pathlib import Path

from simulator import Json, Simulator, quoted_rows


@dataclass(frozen=True)
class Run:
    source: str
    case: str
    topology: str
    model: str
    flags: tuple[tuple[str, str], ...]
    measured_s: float | None  # None where it ran out of memory
    allocated_bytes: float | None
    step_inferred: bool  # from a rate whose formula the source does not state
    fused: bool  # attention

    @property
    def is_timed(self) -> bool:
        return self.measured_s is not None and not self.step_inferred

    def flag(self, name: str) -> str:
        return dict(self.flags).get(name, "")


def published_runs() -> list[Run]:
    return [
        Run(
            source=row["source"],
            case=row["case"],
            topology=row["topology"],
            model=row["model"],
            flags=tuple(
                (word.partition("=")[0], word.partition("=")[2].replace("+", ","))
                for word in row["flags"].split()
            ),
            measured_s=float(row["measured_s"]) if row["measured_s"] else None,
            allocated_bytes=float(row["allocated_gib"]) * 2**30 if row["allocated_gib"] else None,
            step_inferred="step_inferred" in row["doubts"],
            fused="unfused" not in row["doubts"],
        )
        for row in quoted_rows("other-steps.csv")
    ]


def write_models(folder: Path) -> dict[str, str]:
    """The paths of configs for the models that are no presets."""
    paths = {}
    for row in quoted_rows("models.csv"):
        name = row.pop("name")
        config = {
            key: text if key == "hidden_act" else json.loads(text)
            for key, text in row.items()
            if text
        }
        paths[name] = str(folder / f"{name}.json")
        Path(paths[name]).write_text(json.dumps(config), encoding="utf-8")
    return paths


def predict_runs(
    simulator: Simulator,
    runs: list[Run],
    changes: Callable[[Run], dict[str, str]] = lambda _: {},
) -> list[Json]:
    """`changes` gives flags that replace a run's own."""
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(cpu_count()) as pool:
        models = write_models(Path(folder))

        def predict(run: Run) -> Json:
            flags = dict(run.flags) | {"model": models.get(run.model, run.model)} | changes(run)
            return simulator.results(topology=flags.pop("topology", run.topology), **flags)[0]

        return list(pool.map(predict, runs))
