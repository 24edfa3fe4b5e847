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
        flags += " --top-k 2048 --index-heads 64 --index-dim 128"
        of_model, of_flags = (self.row(f"{x} --algorithm ring-zigzag") for x in (model, flags))
        self.assertEqual(of_model["sent_bytes_per_rank"], OTHERS * (3 * 1152 + 256))
        for field in ("sent_bytes_per_rank", "attention_flops_per_rank", "attention_s"):
            self.assertEqual(of_model[field], of_flags[field])

    def test_the_indexer_wants_balanced_shards(self) -> None:
        model = self.model(model_type="glm_moe_dsa", num_hidden_layers=2)
        zigzag, contiguous = (self.row(f"{model} --algorithm {x}") for x in ("ring-zigzag", "ring"))
        self.assertEqual(zigzag["sent_bytes_per_rank"], contiguous["sent_bytes_per_rank"])
        self.assertLess(zigzag["attention_s"], contiguous["attention_s"])

    def test_flags_that_cannot_hold_are_refused(self) -> None:
        line = f"attn2dsim {JOB}"
        self.assert_refused(f"{line} --model 13B --top-k 8", "--model")
        self.assert_refused(f"{line} --rotary-dim 8", "--latent-rank")
        self.assert_refused(f"{line} --index-dim 8", "--top-k")
        self.assert_refused(f"{line} --latent-rank 64 --kv-heads 2", "kv heads")


if __name__ == "__main__":
    unittest.main()
