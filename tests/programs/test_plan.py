"""attn2dsim plan: its advice, its layouts and its refusals."""

import unittest

from programs import ProgramTest


class PlanTest(ProgramTest):
    def test_its_run_line_runs_and_sends_what_it_predicted(self):
        case = "--topology ethernet-a100 --ranks 8 --heads 2 --head-dim 16 --seq 200"
        winner = self.results(f"attn2dsim plan {case}")[0]
        executed = self.results(f"{winner['command']} --backend cpu --check")[0]
        self.assertEqual(executed["sent_bytes_per_rank"], winner["sent_bytes_per_rank"])

    def test_options_that_a_spec_sets_are_kept(self):
        case = "--topology ethernet-a100 --ranks 8 --heads 8"
        for row in self.results(f"attn2dsim plan {case} --algorithm attn2d-plus:ulysses=1"):
            self.assertIn("attn2d-plus:ulysses=1:", row["algorithm"])

    def test_with_gpus_it_beats_each_layout_and_fits(self):
        case = "--topology ethernet-a100 --model 13B --seq 16K --batch 4"
        report = self.report(f"attn2dsim plan {case} --gpus 8")
        for row in [*report["results"], report["megatron"]]:
            self.assertTrue(row["fits"])
            self.assertEqual(row["ranks"] * row["tp"] * row["pp"] * row["dp"], 8)
            self.assertGreater(row["step_s"], row["compute_only_s"])
        self.assertIn("--global-batch-size 4", report["megatron"]["flags"])
        for tp, pp, dp in ((1, 1, 1), (4, 2, 1), (2, 2, 1), (1, 2, 4), (2, 1, 2)):
            layout = f"--ranks {8 // (tp * pp * dp)} --tp {tp} --pp {pp} --dp {dp}"
            for row in self.results(f"attn2dsim {case} {layout} --algorithm usp,attn2d-plus"):
                if row["fits"]:
                    self.assertLessEqual(report["results"][0]["step_s"], 1.01 * row["step_s"])

    def test_megatron_is_not_offered_a_ring_with_a_window(self):
        case = "--topology dgx-a100 --ranks 8 --heads 8 --algorithm ring-zigzag"
        self.assertIn("p2p", self.report(f"attn2dsim plan {case}")["megatron"]["flags"])
        self.assertIsNone(self.report(f"attn2dsim plan {case} --window 4096")["megatron"])

    def test_it_says_when_nothing_fits(self):
        report = self.report("attn2dsim plan --topology dgx-a100 --model 175B --ranks 2")
        self.assertEqual([row["fits"] for row in report["results"]], [False])
        self.assertIn("No setting fits", report["why"])

    def test_refusals(self):
        plan = "attn2dsim plan --topology dgx-a100"
        self.assert_refused(f"{plan} --gpus 8", "--model")
        self.assert_refused(f"{plan} --model 13B --gpus 8 --tp 5", "--gpus 8")
        self.assert_refused(f"{plan} --ranks 8 --heads 4 --algorithm ulysses", "4 heads")
        self.assert_refused(f"{plan} --ranks 32768", "16384")


if __name__ == "__main__":
    unittest.main()
