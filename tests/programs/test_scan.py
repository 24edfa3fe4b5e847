"""attn2drun scan."""

import unittest

from programs import ProgramTest


class Scan(ProgramTest):
    def test_every_layout_gives_one_process_s_outputs_by_both_ways(self) -> None:
        for flags in (
            "--rule delta --seq 61 --ranks 4",
            "--rule kda --documents 70,1,2,24 --ranks 9 --kv-heads 2",
            "--rule mamba2 --seq 3 --ranks 4 --conv-width 2",
        ):
            results = self.results(f"attn2drun scan --algorithm all {flags}")
            errors = [result["error"] for result in results if "way" in result]
            self.assertGreater(len(errors), 16)
            self.assertLess(max(errors), 1e-13)
            self.assertGreater(max(errors), 0, "summaries round otherwise than one scan")

    def test_bad_input_is_named(self) -> None:
        self.assert_refused("attn2drun scan --rule detla", "did you mean 'delta'")
        self.assert_refused("attn2drun scan --rule none", "needs a rule")
        self.assert_refused("attn2drun scan --seq 1M", "lower --seq")
        self.assert_refused("attn2drun scan --algorithm megatron-tp", "shard of the tokens")
        self.assert_refused("attn2drun scan --cached 64 --algorithm attn2d-plus", "KV cache")


if __name__ == "__main__":
    unittest.main()
