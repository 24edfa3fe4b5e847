"""What people get when they give only their job: it must describe a run that they could make."""

import json
import unittest

from programs import Json, ProgramTest

SIM = "attn2dsim --topology dgx-h100"
PLAN = "attn2dsim plan --topology dgx-h100 --engine analytic"
FEW = "--algorithm ring-zigzag,ulysses,allgather"
GIB = 2**30
QWEN3 = {
    "model_type": "qwen3",
    "num_key_value_heads": 8,
    "head_dim": 128,
    "vocab_size": 151936,
    "tie_word_embeddings": False,
}


def qwen3(layers: int, hidden: int, heads: int, width: int) -> Json:
    sizes = {"hidden_size": hidden, "num_attention_heads": heads, "intermediate_size": width}
    return QWEN3 | sizes | {"num_hidden_layers": layers}


class AnswerTest(ProgramTest):
    def model(self, keys: Json) -> str:
        (self.folder / "config.json").write_text(json.dumps(keys), encoding="utf-8")
        return "--model config.json"

    def topology(self, lines: str) -> str:
        (self.folder / "ours.toml").write_text(f'base = "dgx-h100"\n{lines}', encoding="utf-8")
        return "--topology ours.toml"

    def prose(self, line: str) -> str:
        return " ".join(self.output(line).split())


class Plans(AnswerTest):
    def test_the_default_launch_line_fits_in_megatron(self) -> None:
        job = "--model llama-3.1-8b --batch 8"
        launch = self.report(f"{PLAN} {job} --gpus 16 {FEW}")["launch"]
        (row,) = self.results(f"{SIM} {job} --framework megatron {launch['settings']}")
        self.assertLess(row["peak_memory_bytes"], 80 * GIB)
        self.assertEqual(row["peak_memory_bytes"], launch["peak_memory_bytes"])

    def test_it_assumes_a_usual_batch_and_says_so_first(self) -> None:
        line = f"{PLAN} --model llama-3.1-405b --gpus 2048 {FEW}"
        report = self.report(line)
        winner = report["results"][0]
        self.assertEqual(report["workload"]["batch"], 32)
        self.assertGreater(winner["mfu"], 0.35)
        self.assertLessEqual(winner["tp"], 16)
        self.assertIn("Assumed: 32 sequences a step", self.output(line).split("\n\n")[0])
        again = f"{SIM} --engine analytic --model llama-3.1-405b {winner['settings']}"
        self.assertEqual(self.results(again)[0]["step_s"], winner["step_s"])

    def test_the_assumed_batch_suits_the_job(self) -> None:
        for flags, batch in (
            ("--gpus 24 --seq 4K", 768),
            ("--gpus 10 --dp 5 --micro-batch 3 --seq 64K", 60),
            ("--gpus 8 --seq 100000", 32),
            ("--gpus 8 --seq 16M", 1),
            ("--gpus 8 --batch 3", 3),
            ("--gpus 8 --pass forward", 1),
        ):
            report = self.report(f"{PLAN} --model 760M --algorithm ring-zigzag {flags}")
            self.assertEqual(report["workload"]["batch"], batch, flags)

    def test_a_redundant_number_of_gpus_changes_nothing(self) -> None:
        for flags, gpus in (
            ("--model llama-3.1-405b --batch 128 --tp 8 --cp 16 --pp 16", 2048),
            ("--model llama-3.1-8b --tp 4", 64),
        ):
            line = f"{PLAN} {flags} {FEW}"
            self.assertEqual(self.report(line), self.report(f"{line} --gpus {gpus}"))

    def test_a_flag_that_cannot_work_is_named(self) -> None:
        self.assert_refused(f"{PLAN} --model 760M --ranks 1 --pp 25", "--pp 25", "24 layers")
        self.assert_refused(f"{PLAN} --model mixtral-8x7b --ranks 8 --ep 3", "--ep 3")

    def test_offloading_stays_within_the_host(self) -> None:
        job = f"{self.model(qwen3(64, 5120, 64, 25600))} --seq 1M --framework deepspeed"
        winner = self.results(f"{PLAN} {job} --gpus 8 {FEW}")[0]
        self.assertTrue(winner["fits"])
        self.assertAlmostEqual(winner["host_memory_bytes"], 8 * winner["offloaded_bytes"], delta=8)
        self.assertTrue(0 < winner["host_memory_bytes"] <= 2e12)
        small = self.topology('node.host_memory = "256 GB"')
        report = self.report(f"attn2dsim {small} {job} {winner['settings']}")
        self.assertEqual(report["provenance"], "calibrated")
        self.assertFalse(report["results"][0]["fits"])

    def test_it_finds_what_fits_only_with_more_than_the_framework_has(self) -> None:
        line = f"{PLAN} {self.model(qwen3(36, 4096, 32, 12288))} --gpus 8 --seq 1M {FEW}"
        report = self.report(line)
        self.assertTrue(report["results"][0]["fits"] and report["results"][0]["tiled_loss"])
        self.assertIsNone(report["launch"])
        self.assertIn("there is no launch line", self.prose(line))

    def test_where_nothing_fits_it_shows_the_parts_and_no_time(self) -> None:
        line = f"{PLAN} --model llama-3.1-405b --gpus 8 {FEW}"
        (leanest,) = self.results(line)
        self.assertEqual([leanest[name] for name in ("fits", "step_s", "mfu")], [False, None, None])
        text = self.output(line)
        self.assertRegex(text, r"\nweights +94\.5 GiB\s+gradients +189 GiB")
        self.assertNotRegex(text, r"\d [mu]?s\b")

    def test_serving_keeps_the_weights_in_place_and_shows_decoding(self) -> None:
        line = f"{PLAN} --model llama-3.1-405b --seq 1M --pass forward --gpus 128 --gemm-dtype fp8"
        report = self.report(f"{line} {FEW}")
        for row in report["results"]:
            self.assertEqual(row["zero"], 0)
            self.assertLess(row["next_token_s"], 0.1)
        self.assertEqual([report["launch"], *report["pytorch"].values()], [None] * 4)
        text = self.prose(f"{line} {FEW}")
        self.assertIn("each further token takes", text)
        self.assertNotIn("To train", text)

    def test_serving_decodes_on_weights_that_the_algorithm_cut(self) -> None:
        job = "--model llama-3.1-70b --seq 8K --pass forward"
        cut = self.results(f"{PLAN} {job} --ranks 8 --algorithm megatron-sp")[0]
        same = self.results(f"{PLAN} {job} --ranks 1 --tp 8 --tp-overlap no --algorithm tree")[0]
        self.assertAlmostEqual(cut["next_token_s"] / same["next_token_s"], 1, delta=0.02)


class Steps(AnswerTest):
    def test_a_tiled_loss_alone_takes_the_memory_that_trl_measured(self) -> None:
        job = f"{SIM} {self.model(qwen3(36, 4096, 32, 12288))} --ranks 8 --seq 1M --zero 3"
        job += " --algorithm allgather --recompute full --offload activations --tiled-loss yes"
        (loss,), (both,) = self.results(job), self.results(f"{job} --tiled-mlp yes")
        self.assertAlmostEqual(loss["peak_memory_bytes"] / GIB / 56.2, 1, delta=0.1)
        # Attention's backward pass then sets the peak, and autograd holds O all through it.
        o_bytes = 2**20 // 8 * 32 * 128 * 2
        self.assertLess(both["peak_memory_bytes"] - o_bytes, 0.8 * loss["peak_memory_bytes"])
        self.assertEqual((loss["tiled_mlp"], both["tiled_mlp"]), (False, True))

    def test_experts_groups_stay_in_a_rack(self) -> None:
        job = "attn2dsim --topology gb200-nvl72 --model deepseek-v3 --layers 5 --seq 4K --ranks 1"
        job += " --ep 64 --zero 1 --algorithm ring-zigzag --engine analytic"
        in_one_rack_s = self.results(f"{job} --dp 64")[0]["step"]["expert_comm_s"]
        for gpus in (128, 576):
            report = self.report(f"{job} --dp {gpus}")
            self.assertEqual(report["nodes"], gpus // 64)
            self.assertAlmostEqual(report["results"][0]["step"]["expert_comm_s"], in_one_rack_s)
            self.assertNotIn("no expert parallelism", " ".join(report["assumptions"]))

    def test_the_slowest_group_sets_the_step(self) -> None:
        def row(part: str, gpus: tuple[int, ...], layout: str) -> Json:
            lines = (f'[[straggler]]\npart = "{part}"\ngpu = {g}\nslowdown = 10\n' for g in gpus)
            line = f"attn2dsim {self.topology(''.join(lines))} --model llama-3.1-8b {layout}"
            return self.results(f"{line} --algorithm ring-zigzag")[0]

        for part, layout in (
            ("nic", "--ranks 32 --dp 2"),
            ("nic", "--ranks 32 --pp 2"),
            ("local-link", "--ranks 1 --tp 8 --pp 8"),
        ):
            with self.subTest(layout):
                first, later = (row(part, (gpu,), layout)["step_s"] for gpu in (0, 40))
                self.assertAlmostEqual(later / first, 1, delta=0.01)
                self.assertGreater(later, 1.5 * row(part, (64,), layout)["step_s"])
        self.assertRegex(row("nic", (40,), "--ranks 32 --dp 2")["bottleneck"], "^node 5 NIC 0")

    def test_a_group_that_lies_across_two_nodes_sets_the_pace(self) -> None:
        job = "--seq 24K --ranks 6 --algorithm ring-zigzag"
        (first,), (second,) = (self.results(f"{SIM} {job} --dp {dp}") for dp in (1, 2))
        # The second group is GPUs 6 to 11: two in one node, and four in the next.
        small_nodes = self.topology("node.gpus = 4\nnetwork.nics = 4")
        (cut,) = self.results(f"attn2dsim {small_nodes} {job}")
        self.assertGreater(second["attention_s"], 1.5 * first["attention_s"])
        self.assertEqual(second["attention_s"], cut["attention_s"])

    def test_heads_wider_than_any_timed_run_no_faster(self) -> None:
        line = f"{SIM} --heads 8 --ranks 1 --algorithm ring --head-dim"
        (usual,), (wide,) = self.results(f"{line} 128"), self.results(f"{line} 512")
        for field in ("forward_s", "backward_s"):
            self.assertAlmostEqual(wide[field] / usual[field], 4, delta=0.02)

    def test_there_is_no_range_for_what_is_not_modelled(self) -> None:
        plain = qwen3(4, 1024, 8, 4096)
        by_blocks = plain | {"blocksparse_block_size": 64}
        convolving = plain | {"layer_types": ["conv", "full_attention"] * 2}
        unknown = plain | {"layer_types": ["fourier", "full_attention"] * 2}
        cases = ((plain, True), (by_blocks, False), (convolving, True), (unknown, False))
        for keys, has_range in cases:
            line = f"{SIM} {self.model(keys)} --ranks 4 --algorithm ring-zigzag"
            self.assertEqual(self.results(line)[0]["step_range_s"] is not None, has_range)
            self.assertEqual("A real run should take" in self.prose(line), has_range)

    def test_weights_and_the_host_do_not_hide_behind_the_same_time(self) -> None:
        line = f"{SIM} --model qwen2.5-7b --ranks 2 --dp 3 --zero 3 --algorithm ring-zigzag --seq"
        (short,), (longer,) = self.results(f"{line} 1K"), self.results(f"{line} 2K")
        self.assertLess(short["step_s"], longer["step_s"])

    def test_values_from_routed_experts_count_as_parameters(self) -> None:
        plain = qwen3(4, 1024, 16, 4096) | {
            "num_experts": 8,
            "num_experts_per_tok": 2,
            "moe_intermediate_size": 256,
            "mlp_only_layers": [0],
        }
        routed = plain | {
            "mova_num_experts": 32,
            "mova_num_experts_per_tok": 4,
            "attention_gate_func": "softplus",
        }
        before, after = (
            self.report(f"{SIM} {self.model(keys)} --ranks 1 --algorithm ring")
            for keys in (plain, routed)
        )
        values, router, gate = 31 * 1024 * 8 * 128, 1024 * 32, 1024 * 16 * 128
        added = after["workload"]["parameters"] - before["workload"]["parameters"]
        self.assertEqual(added, 3 * (values + router) + 4 * gate)
        self.assertEqual(after["warnings"], [])


if __name__ == "__main__":
    unittest.main()
