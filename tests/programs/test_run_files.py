"""The files that attn2drun reads and writes."""

import ast
import json
import math
import os
import random
import struct
import unittest
from itertools import product
from pathlib import Path

from programs import ProgramTest

RUN = "attn2drun --backend cpu --iterations 1 --warmup 0"
BATCH, SEQ, HEADS, KV_HEADS, DIM, V_DIM = 2, 7, 4, 2, 3, 2
INPUT_SHAPES = {
    "q": (BATCH, SEQ, HEADS, DIM),
    "k": (BATCH, SEQ, KV_HEADS, DIM),
    "v": (BATCH, SEQ, KV_HEADS, V_DIM),
    "do": (BATCH, SEQ, HEADS, V_DIM),
}

Shape = tuple[int, ...]
Array = dict[Shape, float]


def indices(shape: Shape) -> list[Shape]:
    return list(product(*map(range, shape)))


def save(path: Path, array: Array, kind: str = "<f4", fortran: bool = False) -> None:
    shape = tuple(last + 1 for last in max(array))
    order = sorted(array, key=lambda index: index[::-1] if fortran else index)
    header = repr({"descr": kind, "fortran_order": fortran, "shape": shape}).encode() + b"\n"
    code = {"f2": "e", "f4": "f", "f8": "d"}[kind[1:]]
    data = struct.pack(f"{kind[0]}{len(order)}{code}", *(array[index] for index in order))
    path.write_bytes(b"\x93NUMPY\1\0" + struct.pack("<H", len(header)) + header + data)


def load(path: Path) -> Array:
    content = path.read_bytes()
    start = 10 + struct.unpack("<H", content[8:10])[0]
    order = indices(ast.literal_eval(content[10:start].decode())["shape"])
    return dict(zip(order, struct.unpack(f"={len(order)}f", content[start:]), strict=True))


def arranged(array: Array, layout: str) -> Array:
    return {tuple(index["bshd".index(axis)] for axis in layout): x for index, x in array.items()}


def causal_attention(inputs: dict[str, Array], scale: float = DIM**-0.5) -> dict[str, Array]:
    q, k, v, do = (inputs[name] for name in INPUT_SHAPES)
    o, dq, dk, dv = (dict.fromkeys(like, 0.0) for like in (do, q, k, v))
    lse: Array = {}
    for b, i, h in indices((BATCH, SEQ, HEADS)):
        g, keys = h // (HEADS // KV_HEADS), range(i + 1)
        scores = [scale * sum(q[b, i, h, d] * k[b, j, g, d] for d in range(DIM)) for j in keys]
        lse[b, h, i] = math.log(sum(map(math.exp, scores)))
        p = [math.exp(score - lse[b, h, i]) for score in scores]
        dp = [sum(do[b, i, h, d] * v[b, j, g, d] for d in range(V_DIM)) for j in keys]
        delta = sum(p[j] * dp[j] for j in keys)
        for j, d in product(keys, range(V_DIM)):
            o[b, i, h, d] += p[j] * v[b, j, g, d]
            dv[b, j, g, d] += p[j] * do[b, i, h, d]
        for j, d in product(keys, range(DIM)):
            dq[b, i, h, d] += scale * p[j] * (dp[j] - delta) * k[b, j, g, d]
            dk[b, j, g, d] += scale * p[j] * (dp[j] - delta) * q[b, i, h, d]
    return {"o": o, "lse": lse, "dq": dq, "dk": dk, "dv": dv}


class Tensors(ProgramTest):
    def setUp(self) -> None:
        super().setUp()
        draw = random.Random(1)
        # Sixteenths, which every type holds exactly.
        self.inputs = {
            name: {index: draw.randint(-32, 32) / 16 for index in indices(shape)}
            for name, shape in INPUT_SHAPES.items()
        }
        save(self.folder / "q.npy", self.inputs["q"])
        save(self.folder / "k.npy", self.inputs["k"], "<f2", fortran=True)
        save(self.folder / "v.npy", self.inputs["v"], ">f8")
        save(self.folder / "do.npy", self.inputs["do"], ">f4", fortran=True)

    def assert_results(self, folder: str, expected: dict[str, Array]) -> None:
        for name, truth in expected.items():
            found = load(self.folder / folder / f"{name}.npy")
            self.assertEqual(found.keys(), truth.keys())
            for index, value in truth.items():
                self.assertAlmostEqual(found[index], value, delta=1e-4, msg=f"{folder} {name}")

    def save_zeros(self, q: Shape, kv: Shape) -> None:
        for name, shape in (("q", q), ("k", kv), ("v", kv), ("do", q)):
            save(self.folder / f"{name}.npy", dict.fromkeys(indices(shape), 0.0))

    def test_results_are_attention_in_natural_order(self) -> None:
        expected = causal_attention(self.inputs)
        for spec in ("attn2d-o", "ring-zigzag", "ulysses", "megatron-tp"):
            self.output(f"{RUN} --ranks 4 --algorithm {spec} --input . --output {spec} --check")
            self.assert_results(spec, expected)

    def test_results_have_the_layout_of_the_inputs(self) -> None:
        expected = causal_attention(self.inputs)
        for layout in ("bhsd", "sbhd"):
            for name, array in self.inputs.items():
                save(self.folder / f"{name}.npy", arranged(array, layout), fortran=name == "k")
            self.output(f"{RUN} --ranks 3 --input . --input-layout {layout} --output {layout}")
            results = {name: arranged(expected[name], layout) for name in ("o", "dq", "dk", "dv")}
            self.assert_results(layout, results | {"lse": expected["lse"]})

    def test_tokens_are_not_taken_for_heads_or_sequences_in_silence(self) -> None:
        line = f"{RUN} --input ."
        for q, kv, layout in (
            ((1, 4, 300, 2), (1, 4, 300, 2), "bhsd"),
            ((2, 32, 200, 1), (2, 32, 200, 1), "bhsd"),
            ((1, 4, 20, 2), (1, 2, 20, 2), "bhsd"),
            ((1, 1, 5000, 1), (1, 1, 5000, 1), "bhsd"),
            ((300, 2, 4, 2), (300, 2, 1, 2), "sbhd"),
        ):
            self.save_zeros(q, kv)
            self.assert_refused(line, str(q), f"--input-layout {layout}")
        report = self.report(f"{line} --input-layout bshd")
        self.assertEqual((report["workload"]["batch"], report["warnings"]), (300, []))
        self.save_zeros((1, 4, 64, 2), (1, 4, 64, 2))
        (warning,) = self.report(line)["warnings"]
        self.assertIn("--input-layout bhsd", warning)
        self.save_zeros((1, 64, 4, 2), (1, 64, 4, 2))
        self.assertEqual(self.report(line)["warnings"], [])
        self.assert_refused(f"{RUN} --input-layout bhsd", "--input or --output")

    def test_the_scale_reaches_both_passes_and_the_check(self) -> None:
        for scale in (0.01, 2.0):
            report = self.report(f"{RUN} --ranks 2 --input . --output out --scale {scale} --check")
            self.assertEqual((report["scale"], report["warnings"]), (scale, []))
            self.assert_results("out", causal_attention(self.inputs, scale))
        for text in ("0", "-1", "nan", "inf", "1e999", "0,5", "1/8"):
            self.assert_refused(f"{RUN} --scale={text}", "--scale", "such as 0.125")

    def test_an_overflow_exits_with_1_and_leaves_no_results(self) -> None:
        for name in ("v", "do"):
            save(self.folder / f"{name}.npy", {i: 2000 * x for i, x in self.inputs[name].items()})
        for flags in ("", "--output out", "--output out --check"):
            run = self.start(f"{RUN} --ranks 2 --input . --dtype fp16 {flags}")
            self.assertEqual(run.returncode, 1)
            self.assertRegex(run.stderr, "NaN in dQ .*dK .*use --dtype bf16")
            self.assertEqual(list(self.folder.glob("out/*")), [])
        self.output(f"{RUN} --ranks 2 --input . --dtype bf16 --check")

    def test_a_check_that_allows_for_its_inputs_says_so(self) -> None:
        save(self.folder / "k.npy", {i: 200 + x for i, x in self.inputs["k"].items()})
        report = self.report(f"{RUN} --ranks 2 --input . --dtype bf16 --check")
        self.assertTrue(report["results"][0]["check_passed"])
        self.assertRegex(report["warnings"][0], "dQ is off by .* raises the tolerance")

    def test_the_forward_pass_needs_no_gradient(self) -> None:
        (self.folder / "do.npy").unlink()
        self.assert_refused(f"{RUN} --input .", "do.npy", "--pass forward")
        self.output(f"{RUN} --input . --output out --pass forward")
        written = [path.name for path in (self.folder / "out").iterdir()]
        self.assertCountEqual(written, ["o.npy", "lse.npy"])

    def test_mistakes_are_refused_and_leave_no_results(self) -> None:
        line = f"{RUN} --ranks 3 --input . --output out"
        self.assert_refused(f"{line} --seq 8", "--seq is 8", "(2, 7, 4, 3)")
        self.assert_refused(f"{line} --algorithm all", "--output", "one algorithm")
        self.assert_refused(f"{RUN} --input q.npy", "not a folder")
        self.assert_refused(f"{RUN} --output q.npy", "q.npy")
        save(self.folder / "v.npy", self.inputs["v"] | {(1, 5, 0, 0): math.nan})
        self.assert_refused(line, "v.npy", "nan", "batch 1, token 5, head 0")
        save(self.folder / "v.npy", self.inputs["v"] | {(0, 0, 1, 1): 1e6})
        self.assert_refused(f"{line} --dtype fp16", "v.npy", "finite fp16")
        save(self.folder / "v.npy", self.inputs["do"])
        self.assert_refused(line, "v.npy", "k.npy", "agree on heads")
        save(self.folder / "v.npy", {(0, 0): 1.0})
        self.assert_refused(line, "v.npy", "[batch, seq, heads, dim]")
        self.assertEqual(list(self.folder.glob("out/*")), [])

    def test_a_failed_check_exits_with_1(self) -> None:
        # The scores overflow fp32 but not the reference.
        for name in ("q", "k"):
            save(self.folder / f"{name}.npy", dict.fromkeys(self.inputs[name], 1e30))
        run = self.start(f"{RUN} --ranks 2 --input . --check")
        self.assertEqual(run.returncode, 1)
        self.assertIn("FAILED", run.stdout)
        self.assertIn("fails the check", run.stderr)


class Records(ProgramTest):
    def test_a_record_holds_the_feasible_runs(self) -> None:
        line = f"{RUN} --ranks 4 --seq 64 --heads 2 --algorithm ulysses,ring --record r.json"
        refused, ring = self.results(line)
        self.assertEqual((refused["feasible"], ring["feasible"]), (False, True))
        record = json.loads((self.folder / "r.json").read_text())
        self.assertEqual((record["format"], record["kernels"]), (1, "attn2d-cpu"))
        self.assertEqual(
            record["versions"], {"attn2d": self.output("attn2drun --version").split()[1]}
        )
        machine_bytes = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGESIZE")
        self.assertEqual(record["device_total_memory_bytes"], machine_bytes // 4)
        self.assertLess(record["device_memory_bytes"], record["device_total_memory_bytes"])
        (row,) = record["measurements"]
        self.assertEqual(
            (row["algorithm"], row["time_s"]), (ring["algorithm"], ring["attention_s"])
        )
        self.assert_refused(f"{RUN} --ranks 4 --heads 2 --algorithm ulysses", "heads")

    def test_one_rank_runs_alone_as_it_does_in_its_job(self) -> None:
        ring = f"{RUN} --ranks 4 --seq 64 --algorithm ring"
        (job,), (first,), (last,) = (
            self.results(f"{ring} {flag}") for flag in ("", "--rank 0", "--rank 3")
        )
        # Under a causal mask, only the last rank meets all four blocks in each pass.
        self.assertEqual(job["kernel_calls_per_rank"], 8)
        self.assertLess(first["kernel_calls_per_rank"], 8)
        for field in ("kernel_calls_per_rank", "attention_memory_bytes", "sent_bytes_per_rank"):
            self.assertEqual(last[field], job[field])
        self.assert_refused(f"{ring} --rank 4", "--rank", "--ranks")
        self.assert_refused(f"{ring} --rank 3 --check", "skips transfers")
        self.assert_refused(f"{ring} --kernels cudnn", "--backend cuda")

    def test_the_probe_times_every_kind_of_work_at_several_sizes(self) -> None:
        shape = "--ranks 2 --heads 2 --head-dim 16"
        self.output(f"attn2drun probe --backend cpu {shape} --longest 0.2ms --out p.json")
        rows = json.loads((self.folder / "p.json").read_text())["measurements"]
        transfers = ("send-recv", "all-gather", "reduce-scatter", "all-reduce", "all-to-all")
        for op in (*transfers, "attend", "attend-backward", "merge", "accumulate", "copy", "gemm"):
            series = [row for row in rows if row["op"] == op]
            self.assertGreater(len({row.get("flops", row.get("bytes")) for row in series}), 1, op)
            self.assertGreater(min(row["time_s"] for row in series), 0, op)
        (overlap,) = [row for row in rows if row["op"] == "overlap"]
        self.assertGreater(min(overlap["transfer_s"], overlap["kernel_s"]), 0)


if __name__ == "__main__":
    unittest.main()
