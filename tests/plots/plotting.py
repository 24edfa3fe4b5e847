"""Runs the built attn2dplot inside this process, each test in an empty folder of its own."""

import contextlib
import importlib
import io
import json
import os
import shlex
import sys
import tempfile
import unittest
from pathlib import Path
from unittest import mock

BIN = Path(os.environ.get("ATTN2D_BIN", Path(__file__).parents[2] / "build/bin")).resolve()
sys.path.insert(0, str(BIN / "attn2dplot"))
command = importlib.import_module("attn2d.plot.command")
canvas = importlib.import_module("attn2d.plot.canvas")

WORKLOAD = {"heads": 8, "seq": 131072, "ranks": 16, "dtype": "bf16"}


def result(algorithm: str, attention_s: float, **fields: object) -> dict:
    return {"algorithm": algorithm, "feasible": True, "attention_s": attention_s, **fields}


def write_report(name: str, results: list[dict], **head: object) -> None:
    document = {"format": 1, "workload": WORKLOAD, **head, "results": results}
    Path(name).write_text(json.dumps(document), encoding="utf-8")


class PlotTest(unittest.TestCase):
    def setUp(self) -> None:
        self.enterContext(contextlib.chdir(self.enterContext(tempfile.TemporaryDirectory())))

    def start(self, line: str) -> tuple[int, str, str]:
        """The exit status, standard output and standard error."""
        out, errors = (io.TextIOWrapper(io.BytesIO(), "utf-8") for _ in range(2))
        arguments = ["attn2dplot", *shlex.split(line)]
        with mock.patch.multiple(sys, argv=arguments, stdout=out, stderr=errors):
            status = command.main("0", lambda: None)
        out.seek(0)
        errors.seek(0)
        return status, out.read(), errors.read()

    def output(self, line: str) -> list[str]:
        status, out, self.errors = self.start(line)
        self.assertEqual(status, 0, self.errors)
        return out.splitlines()

    def findings(self, line: str) -> list[str]:
        """Leaves out the rendering, which is most of the time, and keeps `self.figure`."""
        with mock.patch.object(canvas, "render", return_value=b"") as render:
            lines = self.output(line)
        self.figure = render.call_args.args[0]
        return lines

    def assert_refused(self, line: str, *causes: str) -> None:
        """Exit status 2, no file, no findings, and one line that names each cause."""
        with self.subTest(line):
            before = set(Path().iterdir())
            status, out, errors = self.start(line)
            self.assertEqual((status, out, set(Path().iterdir())), (2, "", before), errors)
            self.assertEqual(len(errors.splitlines()), 1, errors)
            for cause in causes:
                self.assertIn(cause, errors)
