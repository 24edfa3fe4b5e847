"""An output flag replaces only its own kind of file, and an interrupt keeps what was finished."""

import json
import os
import shlex
import signal
import subprocess
import time
import unittest
from collections.abc import Callable

from programs import BIN, ProgramTest
from test_calibrate import log

SMALL = "--algorithm ring --ranks 2 --seq 64 --heads 2 --head-dim 16"
QUICK_PROBE = "attn2drun probe --backend cpu --threads 1 --iterations 1 --heads 1 --head-dim 16"
WRITERS = {
    "a topology": "attn2dsim calibrate --topology dgx-h100 b.log --out",
    "a trace": f"attn2dsim --topology dgx-h100 {SMALL} --trace",
    "a GOAL schedule": f"attn2dsim schedule {SMALL} --export goal --out",
    "a record": f"attn2drun --backend cpu {SMALL} --record",
}
INTERRUPTS = (signal.SIGINT, signal.SIGTERM)


class OutputFlags(ProgramTest):
    def setUp(self) -> None:
        super().setUp()
        (self.folder / "b.log").write_text(log("all_gather", 2, 1, 40e9), encoding="utf-8")

    def test_a_file_of_another_kind_is_not_replaced(self) -> None:
        lines = [*WRITERS.items(), ("a record", f"{QUICK_PROBE} --out")]
        lines.append(("a trace", f"attn2drun --backend cpu {SMALL} --trace"))
        for text in (log("sendrecv", 2, 1, 20e9), "[project]\n", '{"traceEvents": []}', "# note"):
            (self.folder / "mine").write_text(text, encoding="utf-8")
            for kind, line in lines:
                self.assert_refused(f"{line} mine", "'mine'", f"not {kind}")
                self.assertEqual((self.folder / "mine").read_text(encoding="utf-8"), text)

    def test_an_empty_file_and_one_of_the_same_kind_are(self) -> None:
        for line in WRITERS.values():
            (self.folder / "out").write_bytes(b"")
            self.output(f"{line} out")
            with (self.folder / "out").open("ab") as file:
                file.write(b"\n# older")
            self.output(f"{line} out")
            self.assertNotIn(b"# older", (self.folder / "out").read_bytes())

    def test_two_flags_do_not_share_a_file(self) -> None:
        self.assert_refused(f"{WRITERS['a record']} out --trace ./out", "same file")


class Interrupts(ProgramTest):
    def interrupt(self, line: str, ready: Callable[[], bool], number: int) -> str:
        """Signals all of the command's processes, as a terminal does. Returns standard output."""
        program, *arguments = shlex.split(line)
        with (
            (self.folder / "stderr").open("w") as stderr,
            subprocess.Popen(
                [BIN / program, *arguments],
                cwd=self.folder,
                stdout=subprocess.PIPE,
                stderr=stderr,
                encoding="utf-8",
                start_new_session=True,
                # A job that a script starts in the background inherits an ignored SIGINT.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            ) as run,
        ):
            while run.poll() is None and not ready():
                time.sleep(0.002)
            os.killpg(run.pid, number)
            output = run.communicate()[0]
        self.assertEqual(run.returncode, -number, self.stderr())
        return output

    def stderr(self) -> str:
        return (self.folder / "stderr").read_text(encoding="utf-8")

    def test_an_export_leaves_nothing(self) -> None:
        def is_writing() -> bool:
            drafts = self.folder.glob(".*.part")
            try:
                return any(draft.stat().st_size > 0 for draft in drafts)
            except FileNotFoundError:
                return False

        for number, kind in zip(INTERRUPTS, ("chakra", "goal"), strict=True):
            line = f"attn2dsim schedule --algorithm ring --ranks 256 --export {kind} --out big"
            self.interrupt(line, is_writing, number)
            self.assertEqual([path.name for path in self.folder.iterdir()], ["stderr"])

    def test_a_sweep_prints_its_finished_rows(self) -> None:
        line = "attn2dsim sweep --topology dgx-h100 --heads 8 --head-dim 64 --algorithm ring --seq"
        lengths = ",".join(f"{length}K" for length in range(1, 5001))
        for number in INTERRUPTS:
            output = self.interrupt(
                f"{line} {lengths} --format json", lambda: "sweep:" in self.stderr(), number
            )
            report = json.loads(output)
            rows = report["results"]
            self.assertIn(f"{len(rows)} of its 5000 results", " ".join(report["warnings"]))
            self.assertEqual(rows[-1], self.results(f"{line} {rows[-1]['seq']}")[0])

    def test_a_probe_keeps_its_finished_rows(self) -> None:
        for number in (*INTERRUPTS, signal.SIGKILL):
            record = self.folder / f"{number}.json"
            self.interrupt(f"{QUICK_PROBE} --ranks 2 --out {record}", record.exists, number)
            rows = json.loads(record.read_text(encoding="utf-8"))["measurements"]
            self.assertEqual((rows[0]["op"], rows[0]["bytes"]), ("send-recv", 1024))
            fit = self.start(f"attn2dsim calibrate --topology dgx-h100 --out fit.toml {record}")
            self.assertIn("Wrote fit.toml", fit.stdout)


if __name__ == "__main__":
    unittest.main()
