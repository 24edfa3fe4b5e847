"""attn2dsim plan, against exhaustive searches that know nothing of how it searches."""

import itertools
import unittest

from programs import ProgramTest


def divisors(number):
    return [divisor for divisor in range(1, number + 1) if number % divisor == 0]


def grids(ranks):
    return [(rows, ranks // rows) for rows in divisors(ranks)]


def settings_with_head_axis(members, ranks, heads):
    for place, inner in itertools.product(("ulysses-first", "ring-first"), divisors(ranks)):
        yield f"usp:ulysses={members}:place={place}:inner={inner}"
    for rows, columns in grids(ranks):
        tiles = itertools.product(divisors(rows), divisors(columns))
        for (a, b), chunk in itertools.product(tiles, range(1, heads // members + 1)):
            yield (
                f"attn2d-plus:ulysses={members}:grid={rows}x{columns}:place={a}x{b}"
                f":head-chunk={chunk}"
            )


def every_setting(ranks, heads):
    yield "all"
    for name, (rows, columns) in itertools.product(("attn2d-no", "attn2d-o"), grids(ranks)):
        yield f"{name}:grid={rows}x{columns}"
    for chunk in range(1, heads + 1):
        yield f"allgather:head-chunk={chunk}"
    for members in divisors(ranks):
        yield from settings_with_head_axis(members, ranks // members, heads)


class PlanTest(ProgramTest):
    def test_the_winner_is_within_one_percent_of_an_exhaustive_exact_search(self):
        for topology, ranks, heads, kv_heads, seq in (
            ("ethernet-a100", 8, 4, 4, "64K"),
            ("ethernet64", 6, 6, 2, "256K"),
            ("a100-4nic", 16, 2, 2, "64K"),
            ("dgx-h100", 4, 4, 1, "16K"),
        ):
            with self.subTest(topology):
                case = (
                    f"--topology {topology} --ranks {ranks} --heads {heads} "
                    f"--kv-heads {kv_heads} --seq {seq}"
                )
                winner = self.results(f"attn2dsim plan {case}")[0]["algorithm"]
                specs = ",".join([winner, *every_setting(ranks, heads)])
                rows = self.results(f"attn2dsim {case} --engine exact --algorithm {specs}")
                best_s = min(row["attention_s"] for row in rows if row["feasible"])
                self.assertLessEqual(rows[0]["attention_s"], 1.01 * best_s, winner)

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
