"""attn2drun under mpirun: one report, one message, and no job left hanging."""

import json
import os
import shlex
import signal
import subprocess
import time
import unittest
from pathlib import Path
from unittest import mock

from programs import BIN, ProgramTest

MPIRUN = Path(__file__).parents[1] / "runtime/mpirun.sh"
# Each rank notes its process id, and then becomes attn2drun.
NOTE_PID = 'echo $$ > "pid.$OMPI_COMM_WORLD_RANK" && exec "$@"'


class Mpi(ProgramTest):
    def launch(self, flags: str) -> subprocess.Popen[str]:
        program = [str(BIN / "attn2drun"), *shlex.split(flags), "--backend", "cpu"]
        job = subprocess.Popen(
            [str(MPIRUN), "-np", "4", "sh", "-c", NOTE_PID, "sh", *program],
            cwd=self.folder,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            encoding="utf-8",
        )
        self.enterContext(job)
        self.addCleanup(job.terminate)
        return job

    def lose_rank_2(self, how: signal.Signals) -> str:
        """What the job says as it fails."""
        job = self.launch("--seq 256 --iterations 1000000 --timeout 3 --output out")
        # The folder is made once all ranks have joined.
        while not (self.folder / "out").exists():
            self.assertIsNone(job.poll())
            time.sleep(0.05)
        os.kill(int((self.folder / "pid.2").read_text()), how)
        _, errors = job.communicate(timeout=60)
        self.assertNotEqual(job.returncode, 0)
        self.assertEqual(list((self.folder / "out").glob("*.npy")), [])
        return errors

    def test_a_checked_run_reports_once(self) -> None:
        job = self.launch("--algorithm attn2d-no --seq 100 --check --format json --record r.json")
        output, errors = job.communicate(timeout=120)
        self.assertEqual(job.returncode, 0, errors)
        report = json.loads(output)
        self.assertEqual((report["transport"], report["workload"]["ranks"]), ("mpi", 4))
        self.assertLess(report["results"][0]["max_error"], 1e-4)
        self.assertIn("MPI", json.loads((self.folder / "r.json").read_text())["versions"]["mpi"])

    def test_a_launcher_that_mpi_cannot_join_is_refused(self) -> None:
        line = "attn2drun --backend cpu --seq 16"
        # Open MPI starts alone, and without a helper process.
        alone = {"OMPI_MCA_ess_singleton_isolated": "1", "OMPI_MCA_btl": "self"}
        alone["ASAN_OPTIONS"] = "detect_leaks=0"
        for variables, cause in (
            ({"PMI_RANK": "0", "PMI_SIZE": "4"}, "PMI_SIZE=4"),
            ({"MV2_COMM_WORLD_SIZE": "2"}, "MV2_COMM_WORLD_SIZE=2"),
            ({"WORLD_SIZE": "8", "TORCHELASTIC_RUN_ID": "none"}, "not torchrun"),
        ):
            with mock.patch.dict(os.environ, alone | variables):
                self.assert_refused(line, "each would run alone", cause)
        # One process inside a larger allocation, and a container's own variable.
        for variables in ({"PMI_SIZE": "1", "SLURM_STEP_NUM_TASKS": "4"}, {"WORLD_SIZE": "8"}):
            with mock.patch.dict(os.environ, alone | variables):
                self.assertEqual(self.report(line)["workload"]["ranks"], 1)

    def test_bad_input_gets_one_message(self) -> None:
        for flags, cause in (
            ("--algorithm rinq", "did you mean 'ring'"),
            ("--ranks 3", "started 4"),
        ):
            job = self.launch(flags)
            output, errors = job.communicate(timeout=120)
            self.assertEqual((job.returncode, output, errors.count(cause)), (2, "", 1), errors)

    def test_a_killed_rank_ends_the_job(self) -> None:
        self.assertIn("rank 2", self.lose_rank_2(signal.SIGKILL))

    def test_a_frozen_rank_is_named(self) -> None:
        errors = self.lose_rank_2(signal.SIGSTOP)
        self.assertIn("; rank 2 does not answer", errors)
        self.assertEqual(errors.count("does not answer"), 1, errors)


if __name__ == "__main__":
    unittest.main()
