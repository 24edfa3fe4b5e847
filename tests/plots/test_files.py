"""Files as people save them, mistakes, and what is written."""

import unittest
from pathlib import Path
from unittest import mock
from xml.etree import ElementTree

from plotting import PlotTest, result, write_report

CLEAN = """algorithm,feasible,attention_s,fits,seq,ranks,topology
ring,true,1.25,true,131072,1024,'=café
usp,true,0.5,true,131072,1024,'=café
ulysses,true,0.1,false,131072,1024,'=café
"""
WINNER = ["=café: 1,024 GPUs, 128K tokens: usp 2.50x over ring"]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


class ReadingTest(PlotTest):
    def test_csv_as_spreadsheets_save_it(self):
        forms = {
            "clean": CLEAN.encode(),
            "mark and CRLF": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
            "tabs in UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
            "decimal commas": EUROPEAN.replace("true", "WAHR").encode(),
            "points in thousands": EUROPEAN.replace("131072", "131.072").encode(),
            "commas in thousands": CLEAN.replace("1024", '"1,024"').encode(),
            "exponent": CLEAN.replace("0.5", "5.00E-01").replace("false", "FALSE").encode(),
            "title and blanks": f"My results,,\n\n{CLEAN.replace('seq', 'Seq ')},,,,\n".encode(),
            "joined": (CLEAN + CLEAN).encode(),
        }
        for name, data in forms.items():
            with self.subTest(name):
                Path("a.csv").write_bytes(data)
                self.assertEqual(self.findings("winners a.csv"), WINNER)

    def test_broken_files_are_refused_with_place_and_cause(self):
        broken = {
            "": "empty",
            "Cluster  ethernet64\nalgorithm  step\n": "--format json",
            "PK\3\4\0\0": "not text",
            '{"format": 2, "results": []}': "format 2",
            '{"results": [': "line 1",
            '{"results": [3]}': "result 1",
            '{"traceEvents": []}': "timeline",
            "[" * 100_000: "nested",
            CLEAN.replace("0.5", "fast"): "line 3, `attention_s`: 'fast'",
            CLEAN.replace("0.5", "nan"): "line 3",
            CLEAN.replace("0.5", "-0.5"): "line 3",
            CLEAN.replace("0.5", "0.00"): "rounded",
            CLEAN.replace("0.5", "0,5"): "line 3: has 8 cells",
            CLEAN.replace("seq", "length"): "no `seq`",
            CLEAN.replace("false", "maybe"): "true or false",
            "algorithm;attention_s\nring;1,250\n": "decimals or thousands",
        }
        for text, cause in broken.items():
            Path("a.csv").write_text(text, encoding="utf-8")
            self.assert_refused("winners a.csv", "a.csv", cause)
        Path("a.csv").write_text(CLEAN, encoding="cp1252")
        self.assert_refused("winners a.csv", "a.csv, line 2", "save it as CSV UTF-8")

    def test_mistakes_on_the_command_line(self):
        Path("a.csv").write_text(CLEAN, encoding="utf-8")
        Path("loop.png").symlink_to("loop.png")
        mistakes = {
            "": "KIND",
            "winers a.csv": "did you mean 'winners'",
            "winners b.csv": "cannot read b.csv",
            "winners a.csv --tilte x": "did you mean '--title'",
            "winners a.csv --out a.jpg": ".png, .svg or .pdf",
            "winners a.csv --out nowhere/a.png": "folder",
            "winners a.csv --out loop.png": "cannot write loop.png",
            "winners a.csv --tie nan": "--tie",
            "winners a.csv --algorithm ulyses": "did you mean 'ulysses'",
            "winners a.csv --where rank=4": "did you mean 'ranks'",
            "winners a.csv --where seq=8K": "131072",
            "winners a.csv --time step": "--model",
            "speedup a.csv": "--baseline",
            "speedup a.csv --tie 1": "does not apply",
            "scaling a.csv": "two or more",
            "accuracy a.csv": "attn2drun",
            "timeline a.csv": "--trace",
        }
        for line, cause in mistakes.items():
            self.assert_refused(line, cause)

    def test_too_many_panels(self):
        write_report("a.json", [result("ring", 1, topology=f"t{n}") for n in range(25)])
        self.assert_refused("winners a.json", "limit of 24", "--where")


class WritingTest(PlotTest):
    def setUp(self):
        super().setUp()
        write_report("a.json", [result("_$\\new$", 1)], topology="<a & b>\x01$x^2$")

    def test_users_text_stays_text(self):
        self.output("times a.json --title '$5 or $6 \\nosuch' --out a.svg")
        texts = "\n".join(ElementTree.parse("a.svg").getroot().itertext())
        for text in ("$5 or $6 \\nosuch", "<a & b> $x^2$", "_$\\new$"):
            self.assertIn(text, texts)

    def test_the_same_results_give_the_same_file(self):
        for name, start in (("a.PNG", b"\x89PNG"), ("a.pdf", b"%PDF"), ("a.svg", b"<?xml")):
            self.output(f"winners a.json --out {name}")
            self.output(f"winners a.json --out again-{name}")
            self.assertTrue(Path(name).read_bytes().startswith(start))
            self.assertEqual(Path(name).read_bytes(), Path(f"again-{name}").read_bytes())

    def test_a_failed_write_leaves_the_old_picture(self):
        def fill_disk(path, data):
            path.write_text("half")
            raise OSError(28, "No space left on device")

        Path("a.svg").write_text("old")
        with mock.patch.object(Path, "write_bytes", fill_disk):
            status, _, errors = self.start("winners a.json --out a.svg")
        self.assertEqual((status, Path("a.svg").read_text()), (1, "old"))
        self.assertIn("No space", errors)
        self.assertEqual({path.name for path in Path().iterdir()}, {"a.json", "a.svg"})


if __name__ == "__main__":
    unittest.main()
