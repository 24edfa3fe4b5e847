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

    def megatron(self, flags):
        return self.report(f"attn2dsim plan --topology dgx-h100 --engine analytic {flags}")

    def test_training_is_megatrons_by_default_and_only_it_has_a_launch_line(self):
        job = "--model llama-3.1-8b --seq 32K --ranks 4 --algorithm ring-zigzag"
        default = self.megatron(job)
        self.assertEqual(default["framework"], "megatron")
        self.assertEqual(default["launch"], self.megatron(f"{job} --framework megatron")["launch"])
        for flags in ("--framework none", "--pass forward"):
            report = self.megatron(f"{job} {flags}")
            self.assertEqual((report["framework"], report["launch"]), ("none", None))
            text = self.output(f"attn2dsim plan --topology dgx-h100 {job} {flags}")
            self.assertNotIn("offers", text)

    def test_megatron_gets_what_the_prediction_assumed(self):
        job = "--model llama-3.1-8b --seq 32K --ranks 4 --algorithm ring-zigzag"
        job += " --grad-dtype bf16 --dp-overlap yes"
        sharded, plain = (self.megatron(f"{job} --zero {zero}")["megatron"] for zero in (3, 1))
        for flag in ("bf16", "grad-reduce-in-bf16", "overlap-grad-reduce", "overlap-param-gather"):
            self.assertIn(f"--{flag}", plain["flags"].split())
        self.assertIn("--ckpt-format fsdp_dtensor", sharded["flags"])
        self.assertEqual(plain["environment"], {"CUDA_DEVICE_MAX_CONNECTIONS": "1"})
        self.assertNotEqual(sharded["environment"], plain["environment"])

    def test_megatron_is_not_offered_a_length_that_it_cannot_split(self):
        job = "--model llama-3.1-8b --ranks 8 --tp 8 --algorithm ring-zigzag"
        report = self.megatron(f"{job} --seq 100000")
        self.assertIsNone(report["megatron"])
        self.assertEqual(report["megatron_seq"], 100032)
        self.assertIsNotNone(self.megatron(f"{job} --seq 100032")["megatron"])

    def test_megatron_with_one_rank_uneven_stages_and_few_kv_heads(self):
        best = self.megatron("--model llama-3.1-8b --seq 8K --ranks 1 --tp 16 --pp 3")["megatron"]
        self.assertIn("--pipeline-model-parallel-layout 'Et*11|t*11|t*10L'", best["flags"])
        self.assertIn("--tensor-model-parallel-size 16", best["flags"])
        self.assertNotIn("attn2d", best["algorithm"])

    def test_megatron_follows_transformer_engine(self):
        packed = "--ranks 4 --heads 8 --documents 4K,12K --algorithm allgather:head-chunk=8"
        self.assertIn("all_gather", self.megatron(packed)["megatron"]["flags"])
        self.assertIsNone(self.megatron(f"{packed} --dtype fp32")["megatron"])
        some_windows = "--model gemma-3-27b --layers 6 --seq 8K --ranks 4 --algorithm ring-zigzag"
        self.assertIsNone(self.megatron(some_windows)["megatron"])

    def test_its_pytorch_lines_count_the_calls(self):
        case = "--topology ethernet64 --ranks 8 --heads 8 --kv-heads 1 --engine analytic"
        lines = self.report(f"attn2dsim plan {case}")["pytorch"]
        self.assertRegex(lines["megatron"]["algorithm"], "layout=(zigzag|ring)")
        for way in lines.values():
            self.assertIn(f'"{way["algorithm"]}"', way["code"])
            flags = f"--algorithm {way['algorithm']} --calls stock-varlen"
            (result,) = self.results(f"attn2dsim {case} {flags}")
            self.assertEqual(result["attention_s"], way["time_s"])
        lines = self.report(f"attn2dsim plan {case} --algorithm megatron-sp")["pytorch"]
        self.assertEqual(list(lines.values()), [None] * 3)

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
