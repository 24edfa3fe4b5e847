"""Latent, sparse and recurrent layers, from a config.json to a report."""

import json
import unittest

from programs import Json, ProgramTest

RANKS = 8
SHARD = 16384
JOB = f"--topology dgx-h100 --ranks {RANKS} --seq {RANKS * SHARD} --engine analytic"
OTHERS = (RANKS - 1) * SHARD  # the tokens that a rank passes on in a ring


class LayersTest(ProgramTest):
    def model(self, **keys: object) -> str:
        (self.folder / "config.json").write_text(json.dumps(keys))
        return "--model config.json"

    def row(self, flags: str) -> Json:
        report = self.report(f"attn2dsim {JOB} {flags}")
        self.assertEqual(report["warnings"], [])
        (row,) = report["results"]
        return dict(row)

    def test_a_frameworks_own_ring_sends_keys_expanded(self) -> None:
        cases = {
            "ring-zigzag": ("expanded", 81920),
            "ring-zigzag --keys latent": ("latent", 1152),
            "ring-zigzag --framework none": ("latent", 1152),
            "ring-zigzag --framework none --keys expanded": ("expanded", 81920),
            "ring-striped": ("latent", 1152),
        }
        for flags, (keys, token_bytes) in cases.items():
            with self.subTest(flags):
                row = self.row(f"--model deepseek-v3 --layers 2 --algorithm {flags}")
                self.assertEqual(row["keys"], keys)
                self.assertEqual(row["sent_bytes_per_rank"], 3 * OTHERS * token_bytes)

    def test_flags_give_the_layer_of_a_model(self) -> None:
        model = self.model(model_type="deepseek_v32", num_hidden_layers=2)
        flags = "--heads 128 --head-dim 192 --v-head-dim 128 --latent-rank 512 --rotary-dim 64"
        flags += " --index-topk 2048 --index-heads 64 --index-dim 128"
        of_model, of_flags = (self.row(f"{x} --algorithm ring-zigzag") for x in (model, flags))
        self.assertEqual(of_model["sent_bytes_per_rank"], OTHERS * (3 * 1152 + 256))
        for field in ("sent_bytes_per_rank", "attention_flops_per_rank", "attention_s"):
            self.assertEqual(of_model[field], of_flags[field])

    def test_their_schedules_are_listed_and_proved(self) -> None:
        line = "attn2dsim schedule --verify --ranks 4 --seq 40 --algorithm ring-zigzag"
        top_k = self.model(model_type="deepseek_v32")
        for model, token_bytes in (("--model deepseek-v3", 3 * 1152), (top_k, 3 * 1152 + 256)):
            (row,) = self.results(f"{line} {model}")
            self.assertEqual(row["sent_bytes_per_rank"], 30 * token_bytes)

    def test_attn2drun_says_that_it_expands_keys(self) -> None:
        line = "attn2drun --model deepseek-v3 --heads 2 --ranks 2 --seq 8 --algorithm ring"
        self.assertIn("expanded", self.start(line).stderr)

    def test_megatron_takes_top_k_only_as_an_all_gather(self) -> None:
        model = self.model(model_type="deepseek_v32", num_hidden_layers=2)
        report = self.report(f"attn2dsim plan {JOB} {model} --algorithm ring-zigzag,allgather")
        self.assertIn("--cp-comm-type all_gather", report["launch"]["flags"])
        self.assertIsNone(report["pytorch"]["megatron"])

    def test_the_indexer_wants_balanced_shards(self) -> None:
        model = self.model(model_type="glm_moe_dsa", num_hidden_layers=2)
        zigzag, contiguous = (self.row(f"{model} --algorithm {x}") for x in ("ring-zigzag", "ring"))
        self.assertEqual(zigzag["sent_bytes_per_rank"], contiguous["sent_bytes_per_rank"])
        self.assertLess(zigzag["attention_s"], contiguous["attention_s"])

    def hybrid(self) -> str:
        """Qwen3.5-35B's recurrent layers: 32 heads of 128 x 128, and 16 for queries and keys."""
        return self.model(model_type="qwen3_5_moe_text", num_hidden_layers=4)

    def test_summaries_send_a_small_share_of_what_heads_do(self) -> None:
        flags = f"{self.hybrid()} --algorithm ulysses --pass forward --recurrent"
        (heads,), (summaries,) = (
            self.row(f"{flags} {x}")["mixers"] for x in ("heads", "summaries")
        )
        self.assertEqual((heads["rule"], heads["layers"], heads["way"]), ("delta", 3, "heads"))
        halo = 3 * (2 * 16 + 32) * 128 * 2
        token = (2 * 16 + 32 + 32) * 128 * 2 + 2 * 32 * 4  # q, k, v and o; two fp32 gates
        self.assertEqual(heads["sent_bytes_per_rank"], halo + SHARD * token * (RANKS - 1) // RANKS)
        # A rank sends 4 heads of its summary, two matrices each, to 7 others; and as many states.
        matrix = 128 * 128 * 4
        self.assertEqual(summaries["sent_bytes_per_rank"], halo + 7 * 4 * (2 + 1) * matrix)
        self.assertLess(7 * summaries["sent_bytes_per_rank"], heads["sent_bytes_per_rank"])

    def test_a_frameworks_own_algorithms_split_by_heads(self) -> None:
        flags = f"{self.hybrid()} --algorithm ring-zigzag"
        own, free = (self.row(f"{flags} {x}") for x in ("", "--recurrent heads,summaries"))
        trainer = self.row(f"{flags} --framework transformers")
        ways = [row["mixers"][0]["way"] for row in (own, free, trainer)]
        self.assertEqual(ways, ["heads", "summaries", "summaries"])
        self.assertLess(free["step"]["mixer_comm_s"], own["step"]["mixer_comm_s"] / 7)
        self.assertLess(free["step_s"], own["step_s"])
        self.assertAlmostEqual(sum(own["step"].values()), own["step_s"])

    def test_heads_win_where_links_are_free_and_scanning_is_dear(self) -> None:
        (self.folder / "slow.toml").write_text('base = "dgx-h100"\n[gpu]\npeak = "1 TFLOP/s"\n')
        flags = f"{self.hybrid()} --topology slow.toml --framework none --algorithm ring-zigzag"
        self.assertEqual(self.results(f"attn2dsim {JOB} {flags}")[0]["mixers"][0]["way"], "heads")

    def test_cyclic_shards_are_regrouped(self) -> None:
        flags = f"{self.hybrid()} --framework none --pass forward --algorithm"
        contiguous, cyclic = (
            self.row(f"{flags} {x}")["mixers"][0] for x in ("ring", "ring-striped")
        )
        there_and_back = 2 * SHARD * (RANKS - 1) // RANKS * 2048 * 2
        self.assertEqual(
            cyclic["sent_bytes_per_rank"] - contiguous["sent_bytes_per_rank"], there_and_back
        )

    def test_nothing_is_sent_where_tokens_are_not_shared_out(self) -> None:
        for flags in ("megatron-sp", "ring --ranks 1", "tree --seq 1 --cached 8K"):
            with self.subTest(flags):
                row = self.row(f"{self.hybrid()} --algorithm {flags}")
                self.assertEqual(row["step"]["mixer_comm_s"], 0)
                self.assertEqual(row["mixers"][0]["sent_bytes_per_rank"], 0)

    def test_compressed_attention_gathers_entries_and_takes_a_halo(self) -> None:
        model = self.model(model_type="deepseek_v4", num_hidden_layers=1, compress_ratios=[4])
        row = self.row(f"{model} --algorithm ring --pass forward")
        self.assertEqual(row["sent_bytes_per_rank"], OTHERS * 320)
        self.assertEqual(row["mixers"][0]["sent_bytes_per_rank"], 128 * 4096 * 2)

    def test_flags_that_cannot_hold_are_refused(self) -> None:
        line = f"attn2dsim {JOB}"
        self.assert_refused(f"{line} --model 13B --index-topk 8", "--model")
        self.assert_refused(f"{line} --rotary-dim 8", "--latent-rank")
        self.assert_refused(f"{line} --index-dim 8", "--index-topk")
        self.assert_refused(f"{line} --latent-rank 64 --kv-heads 2", "kv heads")


if __name__ == "__main__":
    unittest.main()
