"""--pool, --deal, --dynamic-cp and --keep-attention, against closed forms."""

import json
import unittest
from collections import Counter

from programs import ProgramTest

JOB = "--topology dgx-a100 --model 760M --engine analytic"
SIM = f"attn2dsim {JOB} --framework none"
LAYERS, HIDDEN, HEADS = 24, 1536, 16
LONG, SHORT = [16384], [512] * 32


class PoolingTest(ProgramTest):
    def one(self, flags, packs=None):
        (result,) = self.on(f"{SIM} {flags}", packs)["results"]
        return result

    def on(self, line, packs):
        (self.folder / "data").write_text(json.dumps({"packs": packs}))
        return self.report(f"{line} --packs data" if packs else line)

    def test_a_pool_is_one_group_on_the_joined_packs(self):
        flags = "--algorithm attn2d-packed:link-cost=500:node-link-cost=100:segments=8:node=4"
        pooled = self.one(f"{flags} --ranks 2 --dp 2 --batch 6 --pool 2", [[4000, 96]])
        joined = self.one(f"{flags} --ranks 4 --batch 3", [[4000, 96] * 2])
        for field in ("step_s", "peak_memory_bytes", "tokens_per_s", "mfu", "micro_batches"):
            self.assertEqual(pooled[field], joined[field], field)

    def test_pools_use_every_pack_equally_often(self):
        packs = [[n, 4096 - n] for n in range(1, 7)]
        report = self.on(f"{SIM} --algorithm ulysses --ranks 1 --dp 6 --pool 3", packs)
        pools = [pool["documents"] for pool in report["pooled_packs"]]
        self.assertEqual({sum(pool) for pool in pools}, {3 * 4096})
        self.assertEqual(
            set(Counter(n for pool in pools for n in pool).values()), {len(pools) // 2}
        )
        self.assertEqual((report["dp"], report["pool"], report["workload"]["seq"]), (6, 3, 4096))

    def test_a_short_pack_costs_its_own_tokens_and_waits_for_the_long_one(self):
        flags = "--algorithm ulysses --ranks 1 --dp 2 --zero 0 --recompute full"
        long = self.one(flags, [[8192]])
        mixed = self.one(flags, [[8192], [2048]])
        step = mixed["step"]
        self.assertAlmostEqual(step["gemm_s"] / long["step"]["gemm_s"], 5 / 8)
        self.assertAlmostEqual(mixed["tokens_per_s"] * mixed["step_s"], 8192 + 2048)
        # The long pack is in 3 of 4 steps, which is halfway from the mean step to its own.
        parts = ("attention_s", "gemm_s", "elementwise_s", "recompute_s")
        excess_s = sum(long["step"][part] - step[part] for part in parts)
        self.assertAlmostEqual(step["replica_wait_s"] / (excess_s / 2), 1, delta=0.01)

    def test_dealing_gives_each_replica_a_long_document_at_the_same_time(self):
        packs = [[8192, 8192], SHORT, SHORT, SHORT]
        line = f"{SIM} --algorithm ulysses --ranks 1 --dp 2 --batch 4 --zero 3 --deal yes"
        report = self.on(line, packs)
        dealt = report["pooled_packs"]
        self.assertEqual([max(x["documents"]) for x in dealt], [8192, 8192, 512, 512])
        self.assertEqual([x["micro_batch"] for x in dealt], [0, 0, 1, 1])
        self.assertEqual({sum(x["documents"]) for x in dealt}, {16384})
        self.assertAlmostEqual(report["results"][0]["step"]["replica_wait_s"], 0)

    def test_dealing_cannot_split_a_document(self):
        flags = "--algorithm ulysses --ranks 1 --dp 2 --recompute none"
        dealt = self.one(f"{flags} --deal yes", [LONG, SHORT])
        self.assertAlmostEqual(dealt["step_s"] / self.one(flags, [LONG])["step_s"], 1, delta=0.01)

    def test_dynamic_groups_go_by_length_and_the_slowest_ends_the_layer(self):
        line = "attn2dsim --topology dgx-a100 --engine analytic --algorithm ring-zigzag"
        documents = "--ranks 8 --documents 16384,8192,4096,4096"
        report = self.report(f"{line} {documents} --dynamic-cp yes")
        groups = [(x["width"], x["documents"]) for x in report["pooled_packs"]]
        self.assertEqual(groups, [(4, [16384]), (2, [8192]), (1, [4096]), (1, [4096])])
        (alone,) = self.results(f"{line} --ranks 4 --seq 16384")
        self.assertAlmostEqual(report["results"][0]["attention_s"], alone["attention_s"])

    def test_keeping_attention_spares_its_forward_pass_and_holds_its_results(self):
        tokens = 4096
        output = tokens * (2 * HIDDEN + 4 * HEADS)  # with the log-sum-exp
        # The ring also keeps the K and V that it ends with, and Ulysses its own Q, K, V and O.
        for algorithm, copies in (("ring", 2), ("ulysses", 4)):
            flags = f"--algorithm {algorithm} --ranks 4 --seq {4 * tokens} --recompute full"
            again, keeps = (self.one(f"{flags} --keep-attention {x}") for x in ("no", "yes"))
            spared_s = again["step"]["recompute_s"] - keeps["step"]["recompute_s"]
            self.assertAlmostEqual(spared_s / (LAYERS * again["forward_s"]), 1, delta=0.01)
            held = keeps["memory"]["activation_bytes"] - again["memory"]["activation_bytes"]
            self.assertEqual(held, LAYERS * (output + copies * 2 * tokens * HIDDEN), algorithm)

    def test_kept_attention_is_not_offloaded(self):
        flags = "--algorithm ring --ranks 4 --seq 16K --recompute full --offload activations"
        again, keeps = (self.one(f"{flags} --keep-attention {x}") for x in ("no", "yes"))
        self.assertEqual(keeps["offloaded_bytes"], again["offloaded_bytes"])
        self.assertGreater(keeps["memory"]["activation_bytes"], again["memory"]["activation_bytes"])

    def plan(self, flags):
        packs = [[65536], *[[4096] * 16] * 3]
        fixed = "--gpus 8 --ranks 2 --tp 1 --pp 1 --batch 4 --recompute full"
        return self.on(f"attn2dsim plan {JOB} {fixed} {flags}", packs)

    def test_a_plan_pools_and_keeps_only_where_attn2d_runs(self):
        report = self.plan("--algorithm attn2d-packed,ulysses")
        winner, stock = report["results"][0], report["launch"]
        self.assertEqual((winner["pool"], winner["keep_attention"]), (4, True))
        self.assertEqual((stock["pool"], stock["deal"], stock["keep_attention"]), (1, False, False))
        (again,) = self.results(f"attn2dsim {JOB} --packs data --batch 4 {winner['settings']}")
        self.assertEqual(again["step_s"], winner["step_s"])
        torch, transformers = (report["pytorch"][name] for name in ("torch", "transformers"))
        self.assertIn("join the micro-batches of 4 replicas", torch["code"])
        self.assertIn("keep_attention=True", transformers["code"])
        self.assertGreater(torch["time_s"], transformers["time_s"])

    def test_the_trainers_line_has_all_that_was_timed(self):
        flags = "--framework transformers --algorithm attn2d-packed"
        launch = self.plan(flags)["launch"]
        self.assertIn("(trainer, ranks=2, pool=4, keep_attention=True, algorithm=", launch["code"])
        self.assertIn("--gradient_accumulation_steps 1 ", launch["flags"])
        self.assertNotIn("attn2d.deal", " ".join(launch["notes"]))
        launch = self.plan(f"{flags} --pool 2 --deal yes")["launch"]
        self.assertIn("attn2d.deal(lengths, replicas=2, micro_batches=1", " ".join(launch["notes"]))

    def test_refusals(self):
        self.assert_refused(f"{SIM} --dp 4 --pool 3", "--pool 3 must divide --dp 4")
        self.assert_refused(f"{SIM} --dp 2 --pool 2 --pass forward", "training")
        self.assert_refused(f"{SIM} --pass forward --keep-attention yes", "training")
        self.assert_refused(f"{SIM} --dp 2 --pool 2 --dynamic-cp yes", "leave out --pool")
        self.assert_refused(f"{SIM} --dynamic-cp yes --algorithm ulysses", "ring-zigzag")
        self.assert_refused("attn2dsim --topology dgx-a100 --deal yes", "--model")
        self.assert_refused(f"attn2dsim plan {JOB} --gpus 8 --pool 3", "--pool 3")


if __name__ == "__main__":
    unittest.main()
