"""--packs and --lengths, and plans for packed documents."""

import json
import subprocess
import unittest
from itertools import accumulate
from statistics import fmean

from programs import BIN, ProgramTest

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

    def packs(self, text, flags="--packs"):
        self.write(text)
        line = "attn2dsim --topology dgx-a100 --ranks 1 --algorithm ring --engine analytic"
        return self.report(f"{line} {flags} data")["packs"]["documents"]

    def test_tables_of_packs_are_read_by_heading(self):
        numbered = list(enumerate(PACKS))
        documents = [(index, length) for index, pack in numbered for length in pack]
        spaced = [(i, " ".join(map(str, pack))) for i, pack in numbered]
        for name, text in {
            "totals": "seq_lens,total\n" + lines((f'"{pack}"', 8192) for pack in PACKS),
            "steps": "Step;Seq Lens\n" + lines(numbered, ";"),
            "lists without brackets": "step,seq_lens\n" + lines(spaced),
            "offsets": "n\tcu_seqlens\n" + lines(((4, row) for row in OFFSETS), "\t"),
            "a document a row": "pack,length\n" + lines(documents),
            "packs of two ranks": "step,rank,tokens\n"
            + lines((i // 2, i % 2, length) for i, length in documents),
            "records": json.dumps({"rows": [{"pack": i, "length": n} for i, n in documents]}),
            "pandas": ",0,1,2,3\n" + lines([i, *pack, ""][:5] for i, pack in numbered),
            "pandas, with tabs": "\t0\t1\t2\t3\n" + lines(([i, *p] for i, p in numbered), "\t"),
            "pandas, no index": "0,1,2,3\n" + lines(PACKS),
            "numbered columns": "total,doc1,doc2,doc3,doc4\n" + lines([8192, *p] for p in PACKS),
            "title": "Packs of 8192 tokens\n" + lines(PACKS),
            "title over spaces": "Packs of 8192 tokens\n" + lines(PACKS, " "),
            "padded": lines([*pack, -1][:4] for pack in PACKS),
            "thousands": lines((f'"{n:,}"' for n in pack) for pack in PACKS),
            "NumPy's scalars": lines(
                [f"[{', '.join(f'np.int64({n})' for n in p)}]"] for p in PACKS
            ),
        }.items():
            with self.subTest(name):
                self.assertEqual(self.packs(text), PACKS)
        text = "step,sizes,total\n" + lines((i, f'"{pack}"', 8192) for i, pack in numbered)
        self.assertEqual(self.packs(text, "--column sizes --packs"), PACKS)

    def test_tables_of_lengths_are_read_by_heading(self):
        flags = "--seq 64K --samples 2 --lengths"
        lengths = [4000, 96, 3000, 96]
        drawn = self.packs(lines([n] for n in lengths), flags)
        self.assertEqual({n for pack in drawn for n in pack[1:-1]}, set(lengths))
        records = [{"text": "a", "meta": [{"length": 1}], "token_count": n} for n in lengths]
        for name, text in {
            "a list": json.dumps(lengths),
            "offsets": json.dumps({"cu_seqlens": [0, *accumulate(lengths)]}),
            "unnamed offsets": json.dumps([0, *accumulate(lengths)]),
            "pandas": ",length\n" + lines(enumerate(lengths)),
            "index last": "length,\n" + lines((n, i) for i, n in enumerate(lengths)),
            "pandas, no name": ",0\n" + lines(enumerate(lengths)),
            "pandas' JSON": json.dumps({"length": dict(enumerate(lengths))}),
            "text": "text,tokens\n" + lines(('"# 1, 2\n""3"""', n) for n in lengths),
            "a total": "id,length\n" + lines(enumerate(lengths)) + "Total,7192\n",
            "counts": "length,count\n4000,1\n96,2\n3000,1\n",
            "counts first": "  count length\n  1 4000\n  2   96\n  1 3000\n",
            "lists of counts": json.dumps({"lengths": [4000, 96, 3000], "counts": [1, 2, 1]}),
            "JSON Lines": "".join(json.dumps(record) + "\n" for record in records),
            "JSON records": json.dumps(records, indent=1),
        }.items():
            with self.subTest(name):
                self.assertEqual(self.packs(text, flags), drawn)
        text = "length,tokens\n" + lines((5 * n, n) for n in lengths)
        self.assertEqual(self.packs(text, f"--column tokens {flags}"), drawn)
        three = self.packs("[100, 4000, 3000]", flags)
        self.assertEqual({n for pack in three for n in pack[1:-1]}, {100, 4000, 3000})

    def test_histograms_and_their_open_bin(self):
        flags = "--seq 32K --samples 8 --lengths"
        drawn = self.packs("low,high,count\n0,1000,3000000\n1000,32768,1000000\n", flags)
        for text in (
            "low,high,count\n0,1000,3000000\n1000,inf,1000000\n",
            "low,high,count\n0,1000,3000000\n1000,>1000,1000000\n",
            "low,high,count\n0,1000,3000000\n1000,1000+,1000000\n",
            'Count;Max;Min;Remark\n"3,000,000";1000;0;short\n1 000 000;;1000;long\n',
            "min_len,max_len,share\n0,1000,3%\n1000,32K,1%\n",
            "0,1000,3000000\n1000,32768,1000000\n",
        ):
            with self.subTest(text):
                self.assertEqual(self.packs(text, flags), drawn)

    def test_many_lengths_take_little_more_memory_than_their_file(self):
        """Each file is 10 MB, and the program gets 60."""
        if b"__asan_init" in (BIN / "attn2dsim").read_bytes():
            self.skipTest("the sanitizer maps terabytes")
        line = f"ulimit -d 60000; exec {BIN}/{SIM} --engine analytic --samples 1 --lengths data"
        for text in ("4000\n" * 2_000_000, json.dumps({"lengths": [400] * 2_000_000})):
            self.write(text)
            subprocess.run(["sh", "-c", line], cwd=self.folder, check=True, capture_output=True)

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
            ("--lengths", "length,tokens\n5,7\n", "'length, tokens'"),
            ("--lengths", '{"input_ids": [5, 7]}', "--column"),
            ("--column size --lengths", "id,length\n5,7\n", "unknown column 'size'"),
            ("--lengths", "id,length\n1,5\n2,\n", "line 3"),
            ("--lengths", '{"tokens": [5, 7]}', "--column"),
            ("--lengths", "length\n4,100\n96\n", "several numbers"),
            ("--lengths", "0\n40\n90\n", "cu_seqlens"),
            ("--lengths", "low,high,count\n0,,3\n9,20,3\n", "the bin from 0"),
            ("--packs", "id,length\n1,5\n2,7\n", "'pack'"),
            ("--packs", '100,"[5, 7]"\n', "heading"),
            ("--packs", 'step,seq_lens\n1,"4000,96"\n2,"512,512"\n', "may be one number"),
            ("--packs", "NaN,7\n5,7\n", "NaN"),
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
