"""--packs and --lengths, and plans for packed documents."""

import json
import unittest
from itertools import accumulate
from statistics import fmean

from programs import ProgramTest

PACKS = [[5000, 120, 3072], [8000, 1, 191], [2048] * 4]
OFFSETS = [[0, *accumulate(pack)] for pack in PACKS]
SIM = "attn2dsim --topology dgx-a100 --ranks 4 --algorithm attn2d-packed"


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


class PacksTest(ProgramTest):
    def write(self, text, encoding="utf-8"):
        (self.folder / "data").write_text(text, encoding=encoding)

    def test_files_as_people_save_them(self):
        for name, text in {
            "commas": lines(PACKS),
            "spaces and a comment": "# packs\n" + lines(PACKS, " ").replace("\n", "\r\n"),
            "JSON": json.dumps(PACKS, indent=1),
            "JSON lines": "".join(json.dumps({"seq_lens": pack}) + "\n" for pack in PACKS),
            "cu_seqlens": lines(OFFSETS),
            "padded cu_seqlens": lines((row + [-1] * 6)[:6] for row in OFFSETS),
            "named cu_seqlens": json.dumps([{"cu_seqlens": row} for row in OFFSETS]),
            "tensors": "".join(f"tensor({row}, dtype=torch.int32)\n" for row in OFFSETS),
            "savetxt": lines(([f"{n:.18e}" for n in pack] for pack in PACKS), " "),
        }.items():
            for encoding in ("utf-8-sig", "utf-16"):
                with self.subTest(name, encoding=encoding):
                    self.write(text, encoding)
                    report = self.report(f"{SIM} --packs data --engine analytic")
                    self.assertEqual(report["packs"]["documents"], PACKS)

    def test_times_are_means_of_the_packs_alone(self):
        self.write(lines(PACKS))
        (result,) = self.results(f"{SIM} --packs data")
        same = SIM.replace("attn2d-packed", result["algorithm"])
        alone = [self.results(f"{same} --documents {line}")[0] for line in lines(PACKS).split()]
        times = [each["attention_s"] for each in alone]
        self.assertAlmostEqual(result["attention_s"], fmean(times), places=9)
        self.assertAlmostEqual(result["worst_attention_s"], max(times), places=9)

    def test_two_replicas_wait_for_the_slower_of_two_packs(self):
        self.write(lines(PACKS))
        (result,) = self.results(f"{SIM} --packs data --model 760M --dp 2")
        times = result["pack_attention_s"]
        slower = fmean(max(a, b) for a in times for b in times)
        share = result["step"]["replica_wait_s"] / result["step"]["attention_s"]
        self.assertAlmostEqual(share, slower / fmean(times) - 1)
        (result,) = self.results(f"{SIM} --packs data --model 760M")
        self.assertEqual(result["step"]["replica_wait_s"], 0)

    def test_drawn_packs_are_full_seeded_and_follow_the_histogram(self):
        self.write("low,high,count\n100,199,3\n1000,1000,1\n")
        line = f"{SIM} --lengths data --seq 32K --samples 8 --engine analytic"
        packs = self.report(line)["packs"]["documents"]
        self.assertEqual([sum(pack) for pack in packs], [32768] * 8)
        uncut = [length for pack in packs for length in pack[1:-1]]
        self.assertLessEqual(set(uncut), {*range(100, 200), 1000})
        self.assertAlmostEqual(uncut.count(1000) / len(uncut), 0.25, delta=0.05)
        self.assertEqual(self.report(line)["packs"]["documents"], packs)
        self.assertNotEqual(self.report(f"{line} --seed 1")["packs"]["documents"], packs)

    def test_bad_files(self):
        for flags, text, cause in (
            ("--packs", "# none\n", "no numbers"),
            ("--packs", "5,7\n5,x\n", "line 2"),
            ("--packs", "5,7\n5,#N/A\n", "#N/A"),
            ("--packs", "5,-7\n", "-7"),
            ("--packs", "5,2.5\n", "whole number"),
            ("--packs", "[[5, 7], [3", "cut short"),
            ("--packs", "1,024,2,048\n", "without commas"),
            ("--packs", "low,high,count\n1,2,3\n", "--lengths"),
            ("--seq 13 --packs", "5,7\n", "--seq is 13"),
            ("--lengths", "5,7\n3,9\n", "--packs"),
            ("--lengths", "low,high,count\n9,2,3\n", "low at most high"),
            ("--documents 4,4 --lengths", "5\n", "only one"),
        ):
            self.write(text)
            self.assert_refused(f"{SIM} {flags} data", cause)

    def test_a_plan_for_short_documents_and_a_long_one_is_attn2d_packed(self):
        self.write(lines([[24000] + [1040] * 100, [640] * 200]))
        line = "attn2dsim plan --topology ethernet-a100 --ranks 8 --kv-heads 8 --packs data"
        first, *others = self.results(line)
        self.assertTrue(first["algorithm"].startswith("attn2d-packed"))
        rival = next(x for x in others if not x["algorithm"].startswith("attn2d-packed"))
        self.assertLess(first["compute_only_s"], first["attention_s"])
        self.assertLess(1.5 * first["attention_s"], rival["attention_s"])

    def test_a_plan_for_one_document_is_that_of_attn2d_plus(self):
        line = "attn2dsim plan --topology ethernet-a100 --ranks 8 --kv-heads 8 --algorithm"
        packed, plus = (self.results(f"{line} attn2d-{x}")[0] for x in ("packed", "plus"))
        self.assertAlmostEqual(packed["attention_s"] / plus["attention_s"], 1, delta=0.02)


if __name__ == "__main__":
    unittest.main()
