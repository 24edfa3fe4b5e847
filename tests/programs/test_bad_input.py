"""Whatever is wrong with the input: exit status 2 and one line that names the cause."""

import csv
import io
import json
import os
import unittest
from pathlib import Path

from programs import ProgramTest

SIM = "attn2dsim --topology ethernet64"
QUICK = "--ranks 4 --seq 1K --algorithm ring"
TOPOLOGY = 'format = 1\nbase = "ethernet64"\n# 25 \u00b5s\n[network]\nrate = "1Gb/s"\n'


class CommandLine(ProgramTest):
    def test_unknown_names_get_the_nearest_match(self) -> None:
        self.assert_refused("attn2dsim --topology ethernet46", "did you mean 'ethernet64'")
        self.assert_refused(f"{SIM} --model 157B", "did you mean '175B'")
        self.assert_refused(f"{SIM} --algorithm ring-zigzg", "did you mean 'ring-zigzag'")
        self.assert_refused(f"{SIM} --algorithm usp:ulyses=2", "did you mean 'ulysses'")
        self.assert_refused(f"{SIM} --engine exakt", "did you mean 'exact'")
        self.assert_refused(f"{SIM} --format jsn", "--format", "did you mean 'json'")
        self.assert_refused("attn2dsim --topolgy ethernet64", "did you mean '--topology'")
        self.assert_refused("attn2dsim swep", "did you mean 'sweep'")
        self.assert_refused("attn2drun --chek", "did you mean '--check'")

    def test_a_hint_is_offered_only_when_it_is_close(self) -> None:
        far = ["--topology mi300", "--topology tpu", "--dtype fp8", "--dtype int8", "--mask alibi"]
        far += ["--pass backward", "--algorithm magi", "--model gpt2", "--lr 1", "--no-links"]
        far += ["--topology dgx-v800", "--model 7B"]
        for flags in far:
            run = self.start(f"{SIM} {flags}")
            self.assertEqual(run.returncode, 2, flags)
            self.assertNotIn("did you mean", run.stderr)
        self.assert_refused("attn2dsim --topology nvl72", "did you mean 'gb200-nvl72'")
        self.assert_refused("attn2dsim --topo torus", "did you mean '--topology'")
        self.assert_refused(f"{SIM} --model meta-llama/Llama-3.1-8B-Instruct", "'llama-3.1-8b'?")

    def test_other_frameworks_names_mean_the_same(self) -> None:
        base = f"{SIM} --engine analytic --model 760M"
        pairs = {
            "--cp 8 --seq-length=2K --bf16": "--ranks 8 --seq 2K --dtype bf16",
            "--parallelism.context_parallel_degree 2 --tensor-model-parallel-size 2 --kv_heads 4": (
                "--ranks 2 --tp 2 --kv-heads 4"
            ),
            "--pass prefill --mask bidirectional --dtype half": (
                "--pass forward --mask full --dtype fp16"
            ),
            "--dtype torch.float32 --zero-stage FSDP": "--dtype fp32 --zero 3",
            "--cp 4 --algorithm a2a,p2p,zigzag,a2a+p2p,all_gather:head_chunk=4": (
                "--ranks 4 --algorithm ulysses,ring-zigzag,ring-zigzag,usp,allgather:head-chunk=4"
            ),
            "--documents '[500, 0, 1100, 0]'": "--documents 500,1100",
        }
        for theirs, ours in pairs.items():
            reports = [self.report(f"{base} --algorithm ring {flags}") for flags in (theirs, ours)]
            self.assertEqual(*reports, theirs)
        run = self.report("attn2drun --backend cpu --cp 2 --documents 5,0,11 --algorithm p2p")
        self.assertEqual((run["workload"]["ranks"], run["workload"]["documents"]), (2, [5, 11]))

    def test_names_with_another_meaning_get_advice(self) -> None:
        self.assert_refused(f"{SIM} --cp 4 --sp 2", "both set --ranks")
        self.assert_refused(f"{SIM} --ulysses-degree 4", "usp:ulysses=N")
        self.assert_refused(f"{SIM} --window-size 4095,0", "counts the query")
        self.assert_refused(f"{SIM} --documents 0,5,16 --seq 16", "cu_seqlens")
        self.assert_refused(f"{SIM} --documents 0,0", "all empty")

    def test_commas_that_group_digits_never_pass_in_silence(self) -> None:
        sweep = "attn2dsim sweep --topology ethernet64 --ranks 2 --algorithm ring"
        self.assert_refused(f"{sweep} --seq 131,072", "--seq", "ambiguous", "131072")
        self.assert_refused(f"{sweep} --seq 1,000,000", "ambiguous")
        self.assert_refused(f"{sweep} --seq 128.000", "ambiguous")
        self.assert_refused(f"{SIM} --documents 1,024,2,048", "--documents", "ambiguous")
        for flags, warning in (("--seq 32,768", "32768"), ("--documents 0,5,16", "cu_seqlens")):
            self.assertIn(warning, *self.report(f"{sweep} {flags}")["warnings"])
        self.assertEqual(self.report(f"{sweep} --seq 64,128,256,512")["warnings"], [])

    def test_every_report_has_its_warnings(self) -> None:
        (self.folder / "mine.toml").write_bytes(TOPOLOGY.encode("latin-1"))
        commands = [f"{name} {QUICK}" for name in ("", "sweep", "plan", "schedule --verify")]
        for command in [*commands, "collective --op all-gather --bytes 1M"]:
            run = self.start(f"attn2dsim {command} --topology mine.toml --format json")
            (warning,) = [text for text in json.loads(run.stdout)["warnings"] if "UTF" in text]
            self.assertIn("mine.toml:3: not UTF-8", warning)
            self.assertEqual(run.stderr.count(f"warning: {warning}\n"), 1)
        self.assertEqual(self.report("attn2dsim list")["warnings"], [])

    def test_malformed_command_lines(self) -> None:
        self.assert_refused("attn2dsim", "--topology is required")
        self.assert_refused(f"{SIM} --seq", "--seq needs a value")
        self.assert_refused(f"{SIM} --links=no", "--links takes no value")
        self.assert_refused(f"{SIM} --seq --ranks 4", "--seq needs a value")
        self.assert_refused(f"{SIM} --model ''", "--model needs a value")
        self.assert_refused(f"{SIM} --algorithm ring usp", "'usp' follows no flag")
        self.assert_refused(f"{SIM} --algorithm ring,,usp", "empty item")
        self.assert_refused("attn2dsim --format json list", "a command comes first")
        self.assert_refused(f"{SIM} --verify", "only of attn2dsim schedule")
        self.assert_refused(f"{SIM} --layers 2", "needs --model")
        self.assert_refused("attn2dsim schedule --export goal", "--out")
        self.assert_refused("attn2dsim schedule --export goal --out x", "--algorithm")
        self.assert_refused("attn2dsim schedule --rank 4", "0 to 3")

    def test_impossible_shapes(self) -> None:
        self.assert_refused(f"{SIM} --ranks 0", "--ranks", "at least 1")
        self.assert_refused(f"{SIM} --seq -5", "--seq", "negative")
        self.assert_refused(f"{SIM} --seq 1.5", "whole number")
        self.assert_refused(f"{SIM} --heads 6 --kv-heads 4", "6", "4")
        self.assert_refused(f"{SIM} --seq 16 --documents 5,1", "add up to 6")
        self.assert_refused(f"{SIM} --ranks 16 --algorithm attn2d-no:grid=3x3", "16")
        self.assert_refused(f"{SIM} --model 760M --dp 2 --batch 3", "batch")
        self.assert_refused(f"{SIM} --model 760M --pp 25", "24")

    def test_limits(self) -> None:
        self.assert_refused(f"{SIM} --ranks 1M", "--ranks", "limit")
        self.assert_refused(f"{SIM} --seq 1G", "--seq", "limit")
        self.assert_refused(f"{SIM} --model 760M --pp 24 --dp 32K", "limit")
        self.assert_refused(f"{SIM} --ranks 16K --engine exact", "limit")
        self.assert_refused(f"{SIM} --ranks 16K --trace trace.json", "limit")
        many = ",".join(map(str, range(1, 102)))
        self.assert_refused(
            f"attn2dsim sweep --topology ethernet64 --ranks {many} --seq {many}", "limit of 10,000"
        )
        export = "attn2dsim schedule --algorithm ring --export goal --out x"
        self.assert_refused(f"{export} --ranks 4K", "limit")
        self.assert_refused("attn2dsim schedule --verify --algorithm ring --ranks 4K", "512")
        self.assert_refused("attn2drun --backend cpu --seq 64M --heads 1K", "memory")
        narrow = "--heads 1 --head-dim 1 --algorithm ring"
        self.assert_refused(f"attn2drun --backend cpu --seq 256M --ranks 256 {narrow}", "memory")
        self.assertEqual(list(self.folder.iterdir()), [])

    def test_help_and_version(self) -> None:
        for program in ("attn2dsim", "attn2drun"):
            self.assertRegex(self.output(f"{program} --version"), rf"^{program} \d+\.\d+\.\d+\n$")
            self.assertIn(f"Examples:\n  {program}", self.output(f"{program} --help"))
        self.assertIn("--verify", self.output("attn2dsim help schedule"))

    def test_results_that_cannot_be_written_are_a_failure(self) -> None:
        with Path("/dev/full").open("w") as full:
            run = self.start("attn2dsim list", stdout=full.fileno())
        self.assertEqual(run.returncode, 1)
        self.assertIn("No space left", run.stderr)

        reader, writer = os.pipe()
        os.close(reader)
        run = self.start("attn2dsim list", stdout=writer)
        os.close(writer)
        self.assertEqual((run.returncode, run.stderr), (1, ""))


class Files(ProgramTest):
    def write(self, name: str, content: str | bytes) -> str:
        (self.folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return name

    def test_topology_as_people_save_it(self) -> None:
        line = f"attn2dsim --topology mine.toml {QUICK}"
        self.write("mine.toml", TOPOLOGY)
        clean = self.report(line)
        self.assertNotEqual(clean["results"], self.results(f"{SIM} {QUICK}"))
        windows = TOPOLOGY.replace("\n", "\r\n")
        forms = [windows.encode(code) for code in ("utf-8-sig", "utf-16", "utf-32", "cp1252")]
        forms += [TOPOLOGY.replace("1Gb/s", rate).encode() for rate in ("1Gbps", "125 MB/s")]
        for form in forms:
            self.write("mine.toml", form)
            self.assertEqual(self.report(line) | {"warnings": clean["warnings"]}, clean, form)

    def test_a_guessed_encoding_gets_a_warning(self) -> None:
        line = f"attn2dsim --topology mine.toml {QUICK}"
        named = 'format = 1\r\nbase = "ethernet64"\r\nname = "\u0411\u0435\u0433"\r\n'
        for code in ("utf-8", "utf-16"):
            self.write("mine.toml", named.encode(code))
            self.assertEqual(self.start(line).stderr, "")
        self.write("mine.toml", named.encode("cp1251"))
        self.assertIn("mine.toml:3: not UTF-8", self.start(line).stderr)

    def test_broken_topologies(self) -> None:
        cases: list[tuple[str | bytes, list[str]]] = [
            (TOPOLOGY.replace("rate", "rtae"), [":5", "did you mean", "rate'"]),
            (TOPOLOGY.replace("1Gb/s", "1gb/s"), [":5", "ambiguous"]),
            (TOPOLOGY.replace("1Gb/s", "0Gb/s"), ["rate"]),
            (TOPOLOGY.replace("format = 1", "format = 2"), ["format"]),
            (TOPOLOGY[:-3], [":5"]),
            ("a = " + "[" * 100_000, ["nested"]),
            ("a." * 100_000 + "a = 1", ["nested"]),
            ("#" * (17 << 20), ["limit"]),
            (b"\x7fELF\x02\x01\x00", ["binary"]),
            ("", ["empty"]),
        ]
        for content, causes in cases:
            self.write("bad.toml", content)
            self.assert_refused("attn2dsim --topology bad.toml", "bad.toml", *causes)
        self.assert_refused("attn2dsim --topology missing.toml", "missing.toml")
        self.assert_refused("attn2dsim --topology .", "folder")
        self.assert_refused("attn2dsim --topology /dev/zero", "device")

    def test_broken_configs(self) -> None:
        for content, cause in (('{"a": 1,', "line 1"), ("[" * 100_000, "nested"), ("{}", "")):
            self.write("config.json", content)
            self.assert_refused(f"{SIM} --model config.json", "config.json", cause)

    def test_unwritable_destinations(self) -> None:
        self.assert_refused(f"{SIM} {QUICK} --trace nowhere/trace.json", "nowhere/trace.json")
        self.assert_refused(f"attn2dsim schedule {QUICK} --export goal --out .", "folder")

    def test_a_users_text_stays_text(self) -> None:
        name = self.write('=cmd(),"x".toml', TOPOLOGY)
        line = f"attn2dsim --topology '{name}' {QUICK}"
        self.assertIn('=cmd(),"x"', self.report(line)["topology"])
        (row,) = csv.DictReader(io.StringIO(self.output(f"{line} --format csv")))
        self.assertTrue(row["topology"].startswith('\'=cmd(),"x"'))
        self.assert_refused(f"{SIM} --model '\x1b[2J\udcff\nx'", "\\x1b[2J")


if __name__ == "__main__":
    unittest.main()
