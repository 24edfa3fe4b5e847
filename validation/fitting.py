"""Least squares on the numbers of presets, with a pull towards where each one started."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit
from numpy.typing import NDArray
from scipy.optimize import least_squares
from simulator import HERE, ROOT, Simulator, script_parser

Vector = NDArray[np.float64]
FRAMEWORKS = ROOT / "sim" / "step" / "frameworks"
NOISE = 0.05  # of a measurement; larger errors count only by their size
STEP = 0.05  # for slopes, on the log scale


@dataclass(frozen=True)
class Unknown:
    """One number, which may stand in several files."""

    places: tuple[tuple[Path, str], ...]  # a file and a dotted key
    prior: float  # in the file's unit
    spread: float = 0.7  # on the log scale

    @property
    def value(self) -> float:
        path, key = self.places[0]
        return float(str(flat_keys(path)[key]).split()[0])


def topology_file(name: str) -> Path:
    if name.endswith(".toml"):
        return HERE / "topologies" / name
    return ROOT / "topologies" / "presets" / f"{name}.toml"


@cache
def flat_keys(path: Path) -> dict[str, Any]:
    def flatten(table: dict[str, Any], prefix: str) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        for key, value in table.items():
            nested = isinstance(value, dict)
            keys |= flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}
        return keys

    return flatten(tomlkit.parse(path.read_text(encoding="utf-8")).unwrap(), "")


def inherited_keys(path: Path) -> dict[str, tuple[Path, Any]]:
    """Each key's value, and the file that it comes from."""
    own = flat_keys(path)
    base = inherited_keys(topology_file(own["base"])) if "base" in own else {}
    default_kernels = f"kernels.{own.get('attention.kernels')}."
    base = {key: value for key, value in base.items() if not key.startswith(default_kernels)}
    return base | {key: (path, value) for key, value in own.items()}


def bears_on(unknown: Unknown, path: Path) -> bool:
    keys = inherited_keys(path)
    return any(key in keys and keys[key][0] == origin for origin, key in unknown.places)


def write_variant(path: Path, values: dict[Unknown, float], out: Path) -> str:
    """A copy of a file, with these values wherever it has or inherits them. Comments stay."""
    document: Any = tomlkit.parse(path.read_text(encoding="utf-8"))
    inherited = inherited_keys(path)
    for unknown, value in values.items():
        for origin, key in unknown.places:
            if key in inherited and inherited[key][0] == origin:
                old = inherited[key][1]
                *tables, name = key.split(".")
                table = reduce(lambda outer, inner: outer.setdefault(inner, {}), tables, document)
                table[name] = f"{value:.8g} {old.split()[1]}" if isinstance(old, str) else value
    out.write_text(tomlkit.dumps(document), encoding="utf-8")
    return str(out)


def solve(unknowns: list[Unknown], logs: Vector, errors: Vector, slopes: Vector) -> Vector:
    """The logs of the values that make the linearised log errors least."""
    priors = np.log([unknown.prior for unknown in unknowns])
    pulls = NOISE / np.array([unknown.spread for unknown in unknowns])

    def residuals(trial: Vector) -> Vector:
        misses = errors + slopes @ (trial - logs)
        # Their squares are a pseudo-Huber loss. scipy's own would weaken the pulls too.
        softened = misses * np.sqrt(2 * NOISE / (NOISE + np.hypot(NOISE, misses)))
        return np.concatenate([softened, pulls * (trial - priors)])

    return np.asarray(least_squares(residuals, logs).x)


def refit(
    description: str | None,
    unknowns: list[Unknown],
    linearise: Callable[[Simulator, dict[Unknown, float]], tuple[Vector, Vector]],
    rounds: int,
) -> None:
    """Fits the numbers as the command line says, and rewrites them in their files.

    `linearise` gives the log errors, and their slopes against the logs of the unknowns.
    """
    parser = script_parser(description)
    parser.add_argument("--rounds", type=int, default=rounds)
    arguments = parser.parse_args()
    values = {unknown: unknown.value for unknown in unknowns}
    for _ in range(arguments.rounds):
        errors, slopes = linearise(arguments.simulator, values)
        print(f"mean error {np.mean(np.abs(np.expm1(errors))):.1%}", flush=True)
        logs = np.log(list(values.values()))
        step = np.clip(solve(unknowns, logs, errors, slopes) - logs, -0.7, 0.7)
        values = dict(zip(unknowns, map(float, np.exp(logs + step)), strict=True))
    for unknown, value in values.items():
        for path, key in unknown.places:
            write_variant(path, {unknown: float(f"{value:.3g}")}, path)
            print(f"{path.stem} {key} = {value:.3g}")
