"""Runs attn2dsim and reads the quoted measurements."""

import csv
import json
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
DEFAULT_PROGRAM = ROOT / "build" / "bin" / "attn2dsim"

Row = dict[str, str]
Json = dict[str, Any]


def read_rows(path: Path) -> list[Row]:
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def quoted_rows(name: str) -> list[Row]:
    return read_rows(HERE / "data" / name)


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
