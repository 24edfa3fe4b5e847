"""The test bed: its stored measurements against today's simulator, and its sandbox."""

import csv
import json
import shutil
import subprocess
import sys
import time
import unittest
from pathlib import Path

from programs import BIN, ProgramTest

TESTBED = Path(__file__).parents[2] / "scripts/testbed"
SCRIPT = [sys.executable, "-B", str(TESTBED / "testbed.py"), "--bin", str(BIN)]
# Open MPI leaks at exit.
WITHOUT_LEAK_CHECK = ["env", "ASAN_OPTIONS=detect_leaks=0"]


class StoredResults(ProgramTest):
    def test_predictions_meet_the_targets_and_the_grid_pulls_away(self) -> None:
        shutil.copytree(TESTBED / "results", self.folder, dirs_exist_ok=True)
        command = [*SCRIPT, "compare", "--out", str(self.folder)]
        run = subprocess.run(command, capture_output=True, text=True, check=False)
        self.assertEqual(run.returncode, 0, run.stdout + run.stderr)

        rows = list(csv.DictReader((self.folder / "comparison.csv").read_text().splitlines()))
        for column in ("measured_s", "predicted_s"):
            times = {(r["algorithm"].split(":")[0], r["ranks"]): float(r[column]) for r in rows}
            gains = [times["ring-zigzag", p] / times["attn2d-o", p] for p in ("4", "9", "16")]
            self.assertEqual(gains, sorted(gains), column)
            self.assertGreater(gains[-1], 2, column)


class Sandbox(ProgramTest):
    def setUp(self) -> None:
        super().setUp()
        trial = "unshare --map-root-user --net tc qdisc add dev lo root htb"
        run = subprocess.run(trial, shell=True, capture_output=True, text=True, check=False)
        if run.returncode != 0:
            self.skipTest(f"no rate-limited network namespace can be made: {run.stderr.strip()}")
        self.command = [*WITHOUT_LEAK_CHECK, *SCRIPT, "run", "--out", str(self.folder)]
        self.command += ["--ranks", "2", "--algorithm", "ulysses"]

    def processes(self) -> list[Path]:
        """Those of this test's job, which have its folder among their arguments."""
        found = []
        for path in Path("/proc").glob("[0-9]*/cmdline"):
            try:
                if bytes(self.folder / "runs-2.json") in path.read_bytes():
                    found.append(path)
            except OSError:
                continue
        return found

    def test_two_hosts_send_no_faster_than_their_links(self) -> None:
        run = subprocess.run(
            [*self.command, "--iterations", "1"], capture_output=True, text=True, check=False
        )
        self.assertEqual(run.returncode, 0, run.stderr)
        record = json.loads((self.folder / "runs-2.json").read_text())
        (row,) = record["measurements"]
        self.assertEqual(record["nodes"], 2)
        # A limiter lets a little through at once after a pause.
        self.assertLess(8 * row["sent_bytes_per_rank"] / row["time_s"], 1.1 * 25e6)

    def test_killing_the_script_ends_every_rank(self) -> None:
        job = self.enterContext(subprocess.Popen([*self.command, "--iterations", "60"]))
        self.addCleanup(job.kill)
        mpirun_and_ranks = 3
        while len(self.processes()) < mpirun_and_ranks:
            self.assertIsNone(job.poll())
            time.sleep(0.1)
        job.kill()
        deadline = time.monotonic() + 20
        while self.processes() and time.monotonic() < deadline:
            time.sleep(0.1)
        self.assertEqual(self.processes(), [])


if __name__ == "__main__":
    unittest.main()
