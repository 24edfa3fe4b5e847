"""Runs attn2dsim, reads the quoted measurements and writes tables."""

import argparse
import csv
import json
import subprocess
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent

Row = dict[str, str]
Json = dict[str, Any]


def read_rows(path: Path) -> list[Row]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def quoted_rows(name: str) -> list[Row]:
    return read_rows(HERE / "data" / name)


def markdown_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in [titles, *rows]]
    return "\n".join([lines[0], "|" + "---|" * len(titles), *lines[1:]])


@dataclass(frozen=True)
class Simulator:
    program: Path

    def run(self, *words: str, topology: str, **flags: object) -> Json:
        """`kv_heads=8` is `--kv-heads 8`; a topology file is looked up in topologies/."""
        if topology.endswith(".toml") and "/" not in topology:
            topology = str(HERE / "topologies" / topology)
        command = [str(self.program), *words, "--topology", topology, "--format", "json"]
        for name, value in flags.items():
            command += ["--" + name.strip("_").replace("_", "-"), str(value)]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode != 0:
            raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
        answer: Json = json.loads(done.stdout)
        return answer

    def results(self, *, topology: str, **flags: object) -> list[Json]:
        results: list[Json] = self.run(topology=topology, **flags)["results"]
        return results

    def plot(self, kind: str, *arguments: str | Path) -> None:
        plotter = self.program.with_name("attn2dplot")
        subprocess.run([plotter, kind, *arguments], stdout=subprocess.DEVNULL, check=True)


def built_simulator(path: str) -> Simulator:
    if not Path(path).is_file():
        raise argparse.ArgumentTypeError(f"{path} is missing; build it, or name another")
    return Simulator(Path(path))


def script_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--simulator", type=built_simulator, default=f"{ROOT}/build/bin/attn2dsim")
    return parser
