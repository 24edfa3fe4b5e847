"""Runs the built programs, each test in an empty folder of its own."""

import json
import os
import shlex
import subprocess
import tempfile
import unittest
from pathlib import Path
from typing import Any

BIN = Path(os.environ.get("ATTN2D_BIN", Path(__file__).parents[2] / "build/bin")).resolve()

Json = dict[str, Any]


class ProgramTest(unittest.TestCase):
    def setUp(self) -> None:
        self.folder = Path(self.enterContext(tempfile.TemporaryDirectory()))

    def start(self, line: str, stdout: int = subprocess.PIPE) -> subprocess.CompletedProcess[str]:
        program, *arguments = shlex.split(line)
        return subprocess.run(
            [BIN / program, *arguments],
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=subprocess.PIPE,
            encoding="utf-8",
            timeout=300,
            check=False,
        )

    def output(self, line: str) -> str:
        run = self.start(line)
        self.assertEqual(run.returncode, 0, f"{line}\n{run.stderr}")
        return run.stdout

    def report(self, line: str) -> Json:
        document: Json = json.loads(self.output(f"{line} --format json"))
        return document

    def results(self, line: str) -> list[Json]:
        return list(self.report(line)["results"])

    def names(self, kind: str) -> list[str]:
        return [entry["name"] for entry in self.results("attn2dsim list") if entry["kind"] == kind]

    def training_algorithms(self) -> list[str]:
        return [name for name in self.names("algorithm") if name not in ("ring-queries", "tree")]

    def assert_refused(self, line: str, *causes: str) -> None:
        """Exit status 2, no results, and one line that names each cause."""
        with self.subTest(line[:200]):
            run = self.start(line)
            self.assertEqual((run.returncode, run.stdout), (2, ""), run.stderr)
            self.assertEqual(len(run.stderr.splitlines()), 1, run.stderr)
            for cause in causes:
                self.assertIn(cause, run.stderr)
