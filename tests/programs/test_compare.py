"""The comparison and the sweep: what they print, for people and for scripts."""

import csv
import io
import json
import math
import unittest

from programs import ProgramTest

SMALL = "attn2dsim --topology ethernet64 --ranks 4 --seq 8K"


class Comparison(ProgramTest):
    def test_table_explains_itself(self) -> None:
        text = self.output("attn2dsim --topology ethernet64 --model 175B --algorithm all")
        for name in self.training_algorithms():
            self.assertRegex(text, rf"(?m)^{name} +\d.* [mu]?s .*\dx .* [kMGT]B .* [GT]iB")
        prose = " ".join(text.split())
        for part in ("over Ring", "is fastest", "link", "Assumptions"):
            self.assertIn(part, prose)

    def test_serving_figures_follow_the_cache(self) -> None:
        line = "attn2dsim --topology dgx-h100 --model llama-3.1-8b --ranks 8 --algorithm tree"
        (row,) = self.results(f"{line} --cached 124K --seq 4K")
        self.assertEqual(row["cache_bytes"], 32 * 2 * 8 * 128 * 2 * 131072 // 8)
        self.assertEqual(row["first_token_s"], row["step_s"])
        (decoding,) = self.results(f"{line} --cached 128K --seq 1")
        self.assertAlmostEqual(row["next_token_s"] / decoding["step_s"], 1, delta=0.01)
        for share, fits in ((0.98, True), (1.02, False)):
            cached = int(share * row["longest_context"])
            (longer,) = self.results(f"{line} --cached {cached} --seq 4K --zero 0")
            self.assertEqual(longer["fits"], fits)
        self.assert_refused(f"{line} --cached 1K --pass train", "--cached")

    def test_table_says_when_nothing_fits(self) -> None:
        line = f"{SMALL} --model 175B --algorithm ring"
        self.assertIn("Nothing here fits", self.output(line))
        self.assertFalse(self.results(line)[0]["fits"])

    def test_json_has_the_promised_fields_and_they_add_up(self) -> None:
        report = self.report(f"{SMALL} --model 760M --batch 2 --algorithm attn2d-o,ring-zigzag")
        self.assertEqual(report["format"], 1)
        shape = {"heads": 16, "kv_heads": 16, "head_dim": 96, "v_head_dim": 96, "layers": 24}
        expected = shape | {"seq": 8192, "batch": 2, "ranks": 4}
        self.assertLessEqual(expected.items(), report["workload"].items())
        self.assertIn(report["provenance"], ("calibrated", "fitted to a paper", "datasheet"))
        grid, ring = report["results"]
        self.assertIn("attn2d-o:grid=2x2", grid["algorithm"])
        self.assertAlmostEqual(grid["speedup"], ring["step_s"] / grid["step_s"])
        for row in (grid, ring):
            self.assertTrue(row["feasible"] and row["fits"] and row["bottleneck"])
            self.assertAlmostEqual(row["attention_s"], row["forward_s"] + row["backward_s"])
            self.assertAlmostEqual(row["attention_s"], row["compute_s"] + row["exposed_comm_s"])
            self.assertAlmostEqual(row["step_s"], sum(row["step"].values()))
            self.assertAlmostEqual(row["tokens_per_s"] * row["step_s"], 2 * 8192)
            self.assertAlmostEqual(row["peak_memory_bytes"], sum(row["memory"].values()), delta=1)
            self.assertTrue(0 < row["mfu"] < 1)

    def test_csv_says_what_json_says(self) -> None:
        line = f"{SMALL} --heads 2 --algorithm ulysses,ring"
        rows = list(csv.DictReader(io.StringIO(self.output(f"{line} --format csv"))))
        for row, result in zip(rows, self.results(line), strict=True):
            self.assertEqual((row["seq"], row["topology"]), ("8192", "ethernet64"))
            for name, value in result.pop("folding", {}).items():
                self.assertEqual(float(row[f"folding.{name}"]), value)
            for name, value in result.items():
                cell = row[name] if isinstance(value, str) else json.loads(row[name] or "null")
                self.assertEqual(cell, value, name)

    def test_no_step_without_a_model_and_no_backward_in_prefill(self) -> None:
        (row,) = self.results(f"{SMALL} --heads 4 --head-dim 64 --algorithm ring --pass forward")
        self.assertNotIn("step_s", row)
        self.assertEqual(row["backward_s"], 0)
        self.assertEqual(row["sent_bytes_per_rank"], 2 * 3 * 2048 * 4 * 64 * 2)

    def test_infeasible_row_says_why_and_the_others_run(self) -> None:
        line = f"{SMALL} --heads 2 --algorithm ulysses"
        refused, ring = self.results(f"{line},ring")
        self.assertEqual((refused["feasible"], ring["feasible"]), (False, True))
        self.assertIn("heads", refused["reason"])
        self.assertIn(refused["reason"], self.output(f"{line},ring"))
        self.assert_refused(line, refused["reason"])

    def test_printed_specs_can_be_pasted(self) -> None:
        first = self.results(f"{SMALL} --heads 8")
        specs = ",".join(row["algorithm"] for row in first)
        self.assertEqual(self.results(f"{SMALL} --heads 8 --algorithm {specs}"), first)

    def test_spellings_people_type_give_the_same_result(self) -> None:
        line = "attn2dsim --ranks 4 --algorithm ring"
        self.assertEqual(
            self.report(f"{line} --topology ETHERNET64 --model 175b --seq=128k --dtype BF16"),
            self.report(f"{line} --topology ethernet64 --model 175B --seq 131072"),
        )

    def test_flags_override_the_model(self) -> None:
        line = "attn2dsim --topology dgx-a100 --ranks 2 --algorithm ring --model 13B"
        workload = self.report(f"{line} --heads 8 --layers 3 --documents 5,1,10")["workload"]
        self.assertEqual([workload[key] for key in ("kv_heads", "layers", "seq")], [8, 3, 16])

    def test_degrees_multiply_into_gpus(self) -> None:
        report = self.report(f"{SMALL} --model 760M --tp 2 --pp 3 --dp 5 --algorithm ring")
        self.assertEqual((report["gpus"], report["workload"]["batch"]), (120, 5))

    def test_links_carry_what_ranks_send(self) -> None:
        line = f"{SMALL} --heads 4 --algorithm ring-zigzag --links"
        (row,) = self.results(line)
        self.assertEqual(len(row["links"]), 2 * 4)
        for link in row["links"]:
            self.assertAlmostEqual(link["bytes"] / row["sent_bytes_per_rank"], 1)
            self.assertTrue(0 < link["utilisation"] <= 1)
        self.assertRegex(self.output(line), rf"{row['bottleneck']} +8 .*B +\d+%")

    def test_every_preset_works(self) -> None:
        topologies, models = self.names("topology"), self.names("model")
        line = "attn2dsim sweep --algorithm ring --ranks 16 --seq 8K --engine analytic"
        rows = self.results(f"{line} --topology {','.join(topologies)}")
        self.assertEqual([row["topology"] for row in rows if row["attention_s"] > 0], topologies)
        rows = self.results(f"{line} --topology dgx-h100 --model {','.join(models)}")
        self.assertEqual([row["model"] for row in rows if row["step_s"] > 0], models)


class Sweep(ProgramTest):
    def test_each_point_equals_its_own_comparison(self) -> None:
        flags = "--topology ethernet64 --model 760M --algorithm attn2d-no,ring-zigzag"
        report = self.report(f"attn2dsim sweep {flags} --seq 4K,8K --ranks 2,4")
        self.assertEqual((report["workload"]["heads"], report["workload"]["seq"]), (16, None))
        alone = [
            row | {"seq": seq, "ranks": ranks}
            for seq in (4096, 8192)
            for ranks in (2, 4)
            for row in self.results(f"attn2dsim {flags} --seq {seq} --ranks {ranks}")
        ]
        for swept, row in zip(report["results"], alone, strict=True):
            self.assertEqual({name: swept[name] for name in row}, row)

    def test_progress_goes_to_standard_error(self) -> None:
        run = self.start("attn2dsim sweep --topology ethernet64 --ranks 2,4 --algorithm ring")
        self.assertRegex(run.stderr, r"^sweep: 1 of 2 .* left\n$")
        self.assertEqual(run.stdout.count("Workload"), 2)

    def test_grid_traffic_falls_with_the_root_of_ranks_and_rings_does_not(self) -> None:
        rows = self.results(
            "attn2dsim sweep --topology ethernet64 --ranks 16,256 --engine analytic"
            " --algorithm attn2d-no,ring-zigzag"
        )
        grid_16, ring_16, grid_256, ring_256 = (row["sent_bytes_per_rank"] for row in rows)
        self.assertAlmostEqual(math.log(grid_256 / grid_16, 16), -0.5, delta=0.06)
        self.assertGreater(ring_256, ring_16)


if __name__ == "__main__":
    unittest.main()
