"""Which plans get a launch line. tests/python/launch puts the lines to their frameworks."""

import json
import random
import unittest

from programs import ProgramTest

SIM = "attn2dsim --topology dgx-h100 --engine analytic"
PLAN = "attn2dsim plan --topology dgx-h100 --engine analytic"
LLAMA = "--model llama-3.1-8b --seq 16K"


class LaunchTest(ProgramTest):
    def launch(self, flags):
        return self.report(f"{PLAN} {flags}")["launch"]

    def model(self, **keys):
        (self.folder / "model.json").write_text(json.dumps(keys), encoding="utf-8")
        return "--model model.json"

    def test_every_line_fits_by_its_own_frameworks_model(self):
        draw = random.Random(0)
        lines = 0
        for framework in ("megatron", "torchtitan", "deepspeed") * 8:
            model, gpus = draw.choice(
                [("llama-3.1-8b", 8), ("llama-3.1-8b", 16), ("13B", 8), ("mixtral-8x7b", 32)]
            )
            job = f"--framework {framework} --model {model} --seq {draw.choice((8, 32, 128))}K"
            job += f" --batch {draw.choice((1, 4, 8))}"
            launch = self.launch(f"{job} --gpus {gpus} --algorithm ring-zigzag,ulysses")
            if launch is None:
                continue
            lines += 1
            with self.subTest(job):
                (again,) = self.results(f"{SIM} {job} {launch['settings']}")
                self.assertTrue(again["fits"])
                self.assertAlmostEqual(again["step_s"] / launch["step_s"], 1)
        self.assertGreaterEqual(lines, 20)

    def test_a_setting_that_the_framework_cannot_run_gets_a_reason_and_no_line(self):
        two = f"{LLAMA} --ranks 2 --tp 1 --dp 2 --algorithm ulysses"
        experts = "--model mixtral-8x7b --seq 4K --gpus 64 --algorithm ulysses"
        for flags, reason in (
            (f"{two} --pp 2 --batch 6 --virtual-stages 2", "multiple of --pp"),
            (f"{two} --pp 1 --tiled-loss yes", "no tiled loss"),
            (f"{two} --pp 2 --offload activations", "cannot offload activations"),
            (f"{two} --pp 1 --framework torchtitan --gemm-dtype fp8", "MXFP8"),
            (f"{two} --pp 1 --framework deepspeed --layers 4 --zero 0 --grad-dtype fp32", "ZeRO 0"),
            (f"{experts} --framework deepspeed --zero 3 --ep 8", "under ZeRO 3"),
        ):
            with self.subTest(flags):
                self.assertIsNone(self.launch(flags))
                self.assertIn(reason, " ".join(self.output(f"{PLAN} {flags}").split()))

    def test_the_search_keeps_to_what_the_framework_runs(self):
        job = "--framework deepspeed --algorithm ulysses --tp 1 --pp 1"
        small = self.launch(f"{job} --model 760M --seq 4K --gpus 1 --grad-dtype fp32")
        self.assertGreater(small["zero"], 0)
        experts = self.launch(f"{job} --model mixtral-8x7b --seq 32K --gpus 32 --batch 8 --ep 8")
        self.assertLess(experts["zero"], 3)

    def test_sinks_get_transformer_engines_fused_kernels_and_all_to_all(self):
        model = self.model(model_type="gpt_oss", num_hidden_layers=2, sliding_window=1 << 20)
        job = f"{model} --seq 16K --ranks 4 --tp 1 --pp 1 --dp 1"
        launch = self.launch(job)
        self.assertIn("--cp-comm-type a2a ", launch["flags"])
        self.assertIn("--attention-backend fused", launch["flags"])
        self.assertEqual(launch["step_s"], self.launch(f"{job} --kernels cudnn")["step_s"])
        self.assertIsNone(self.launch(f"{job} --algorithm allgather:head-chunk=64"))
        self.assertIsNone(self.launch(f"{job} --kernels flash3"))

    def test_flash_attention_4_gets_no_hierarchical_ring(self):
        job = "attn2dsim plan --topology dgx-b200 --engine analytic --ranks 16 --heads 8"
        job += " --algorithm usp:ulysses=8"
        self.assertIn("a2a+p2p", self.report(f"{job} --kernels cudnn")["launch"]["flags"])
        self.assertIsNone(self.report(f"{job} --kernels flash4")["launch"])

    def test_the_first_layers_are_recomputed_whatever_their_kind(self):
        def recompute_s(kinds, layers):
            model = self.model(
                model_type="gemma3_text",
                num_hidden_layers=len(kinds),
                layer_types=[f"{kind}_attention" for kind in kinds],
            )
            job = f"{SIM} {model} --ranks 1 --algorithm ring-zigzag --recompute-layers {layers}"
            return self.results(job)[0]["step"]["recompute_s"]

        both = recompute_s(["sliding"], 1) + recompute_s(["full"], 1)
        self.assertAlmostEqual(recompute_s(["sliding", "full"] * 3, 2) / both, 1)


if __name__ == "__main__":
    unittest.main()
