"""What a comparison picks when it is not told: its rows, and our algorithms' options."""

import re
import unittest

from programs import ProgramTest


class Defaults(ProgramTest):
    def test_the_default_table_is_short_and_names_what_it_leaves_out(self) -> None:
        line = "attn2dsim --topology dgx-h100 --model 13B --ranks 8"
        text = self.output(line)
        shown = [name for name in self.names("algorithm") if re.search(rf"(?m)^{name}  +\d", text)]
        self.assertLessEqual(len(shown), 7)
        fastest = min(
            (row for row in self.results(line) if row.get("fits")), key=lambda row: row["step_s"]
        )
        self.assertLessEqual(
            {"attn2d-no", "attn2d-o", "ring-zigzag", fastest["algorithm"].split(":")[0]}, set(shown)
        )
        self.assertRegex(" ".join(text.split()), "Also ranked lower: .*seqpar.* --algorithm all")
        self.assertEqual(len(self.results(line)), len(self.names("algorithm")))

    def test_our_defaults_are_the_cost_models_and_a_printed_spec_stays(self) -> None:
        flags = "--topology dgx-a100 --model 13B --ranks 32 --batch 1"
        best, *_, last = self.results(f"attn2dsim plan {flags} --algorithm attn2d-plus")
        settings = best["settings"].replace(best["algorithm"], "attn2d-plus,usp")
        plus, usp = self.results(f"attn2dsim {flags.replace('--ranks 32', settings)}")
        self.assertLess(plus["step_s"], 1.02 * min(best["step_s"], usp["step_s"]))
        job = flags.replace("--ranks 32", last["settings"])
        (again,) = self.results(f"attn2dsim {job}")
        self.assertEqual((again["algorithm"], again["step_s"]), (last["algorithm"], last["step_s"]))
        (fixed,) = self.results(f"attn2dsim {flags} --algorithm attn2d-plus:ulysses=2")
        self.assertIn(":ulysses=2:", fixed["algorithm"])

    def test_defaults_survive_a_busiest_rank_that_the_estimate_misses(self) -> None:
        flags = "--topology dgx-h100 --ranks 256 --seq 128K --heads 72 --algorithm attn2d-plus"
        (default,) = self.results(f"attn2dsim {flags}")
        best = self.results(f"attn2dsim plan {flags}")[0]
        self.assertLess(default["attention_s"], 1.02 * best["attention_s"])


if __name__ == "__main__":
    unittest.main()
