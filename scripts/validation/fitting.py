"""Least squares on the numbers of presets, with a pull towards where each one started."""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tomllib
from numpy.typing import NDArray
from simulator import HERE, ROOT

Vector = NDArray[np.float64]
NOISE = 0.05  # of a measurement; larger errors count only by their size
STEP = 0.05  # for slopes, on the log scale
LEADING_NUMBER = re.compile(r"[\d.]+")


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


def flat_keys(path: Path) -> dict[str, Any]:
    def flatten(table: dict[str, Any], prefix: str) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        for key, value in table.items():
            nested = isinstance(value, dict)
            keys |= flatten(value, f"{prefix}{key}.") if nested else {prefix + key: value}
        return keys

    return flatten(tomllib.loads(path.read_text(encoding="utf-8")), "")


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
    """A copy of a file, with these values wherever it has or inherits them."""
    keys, inherited = flat_keys(path), inherited_keys(path)
    for unknown, value in values.items():
        for origin, key in unknown.places:
            if key in inherited and inherited[key][0] == origin:
                old = inherited[key][1]
                keys[key] = f"{value:.6f} {old.split()[1]}" if isinstance(old, str) else value
    out.write_text("".join(f"{key} = {json.dumps(value)}\n" for key, value in keys.items()))
    return str(out)


def store(unknown: Unknown, value: float) -> None:
    """Rewrites the number in its files, and nothing else there."""
    for path, key in unknown.places:
        table, lines = "", []
        for line in path.read_text(encoding="utf-8").splitlines(keepends=True):
            if line.startswith("["):
                table = line[1 : line.index("]")] + "."
            name = table + line.split(" =")[0]
            if key == name or key.startswith(name + "."):
                pattern = rf'(\b{key.rpartition(".")[2]} = "?){LEADING_NUMBER.pattern}'
                line = re.sub(pattern, rf"\g<1>{float(f'{value:.3g}'):g}", line, count=1)
            lines.append(line)
        path.write_text("".join(lines), encoding="utf-8")


def solve(unknowns: list[Unknown], logs: Vector, errors: Vector, slopes: Vector) -> Vector:
    """The logs of the values that make the linearised log errors least."""
    pull = np.diag([NOISE / unknown.spread for unknown in unknowns])
    offsets = logs - np.log([unknown.prior for unknown in unknowns])
    step = np.zeros(len(unknowns))
    for _ in range(30):
        weights = np.sqrt(NOISE / np.hypot(NOISE, errors + slopes @ step))
        matrix = np.vstack([weights[:, None] * slopes, pull])
        step = np.linalg.lstsq(matrix, -np.concatenate([weights * errors, pull @ offsets]))[0]
    return logs + step


def fit(
    unknowns: list[Unknown],
    linearise: Callable[[dict[Unknown, float]], tuple[Vector, Vector]],
    rounds: int,
) -> dict[Unknown, float]:
    """`linearise` gives the log errors, and their slopes against the logs of the unknowns."""
    values = {unknown: unknown.value for unknown in unknowns}
    for _ in range(rounds):
        errors, slopes = linearise(values)
        print(f"mean error {np.mean(np.abs(np.expm1(errors))):.1%}", flush=True)
        logs = np.log(list(values.values()))
        step = np.clip(solve(unknowns, logs, errors, slopes) - logs, -0.7, 0.7)
        values = dict(zip(unknowns, map(float, np.exp(logs + step)), strict=True))
    return values
