"""Kernels by name, frameworks and their files, and the shape of a node from nvidia-smi."""

import json
import unittest

import tomllib
from programs import ProgramTest

STEP = "attn2dsim --topology dgx-h100 --model llama-3.1-8b --ranks 8 --algorithm ulysses --zero 2"
CALIBRATE = "attn2dsim calibrate --topology pcie-l20 --out mine.toml topo.txt"
# Pairs under switches, two sockets, and a NIC on the first.
PCIE_MATRIX = """\
\t\x1b[4mGPU0\tGPU1\tGPU2\tGPU3\tNIC0\tCPU Affinity\tNUMA Affinity\tGPU NUMA ID\x1b[0m
GPU0\t X \tPIX\tSYS\tSYS\tNODE\t0-15\t0\t\tN/A
GPU1\tPIX\t X \tSYS\tSYS\tNODE\t0-15\t0\t\tN/A
GPU2\tSYS\tSYS\t X \tPIX\tSYS\t16-31\t1\t\tN/A
GPU3\tSYS\tSYS\tPIX\t X \tSYS\t16-31\t1\t\tN/A
NIC0\tNODE\tNODE\tSYS\tSYS\t X

Legend:

  X    = Self
"""


class RealJobs(ProgramTest):
    def node_from(self, matrix: str) -> dict:
        (self.folder / "topo.txt").write_text(matrix, encoding="utf-8")
        self.output(CALIBRATE)
        return tomllib.loads((self.folder / "mine.toml").read_text(encoding="utf-8"))["node"]

    def test_nvidia_smi_gives_the_shape_of_a_node(self) -> None:
        node = self.node_from(PCIE_MATRIX.replace(" X ", "\u00a0X\u00a0"))
        self.assertEqual(
            [node[key] for key in ("gpus", "gpus_per_switch", "gpus_per_socket")], [4, 2, 2]
        )
        self.assertEqual(self.report("attn2dsim --topology mine.toml --algorithm ring")["gpus"], 4)
        self.assertEqual(
            self.node_from(PCIE_MATRIX.replace("PIX", "NV12"))["interconnect"], "nvlink-pairs"
        )

    def test_a_broken_matrix_is_refused_by_line(self) -> None:
        for matrix, cause in (
            (PCIE_MATRIX.replace("PIX", "PIZ"), "topo.txt:2"),
            (PCIE_MATRIX.split("GPU3\tSYS")[0], "GPU3 is missing"),
        ):
            (self.folder / "topo.txt").write_text(matrix, encoding="utf-8")
            self.assert_refused(CALIBRATE, cause)
        self.assertFalse((self.folder / "mine.toml").exists())

    def test_kernels_by_name(self) -> None:
        old, new = (
            self.results(f"{STEP} --kernels {name}")[0]["compute_s"]
            for name in ("flash2", "flash3")
        )
        self.assertTrue(1.5 < old / new < 2, "FlashAttention 3's paper gives 1.5 to 2 times")
        self.assert_refused(f"{STEP} --kernels flash4", "flash4", "flash3")

    def test_a_framework_file_changes_what_it_names(self) -> None:
        file = self.folder / "ours.toml"
        file.write_text('format = 1\nbase = "megatron"\nfp32_gradients = false\n', encoding="utf-8")
        ours, base = (self.results(f"{STEP} --framework {name}")[0] for name in (file, "megatron"))
        self.assertAlmostEqual(
            base["memory"]["gradient_bytes"] / ours["memory"]["gradient_bytes"], 2
        )
        self.assertEqual(ours["step"]["elementwise_s"], base["step"]["elementwise_s"])
        for text, cause in (
            ("logit_byte = 4", "logit_bytes"),
            ("format = 2", "format"),
            ("allocator_slack = -1", "ours.toml:1"),
        ):
            file.write_text(text, encoding="utf-8")
            self.assert_refused(f"{STEP} --framework ours.toml", cause)

    def test_each_framework_gets_a_line_with_the_plans_settings(self) -> None:
        job = "attn2dsim plan --topology dgx-h100 --model llama-3.1-8b --gpus 8 --framework"
        titan = self.report(f"{job} torchtitan")["launch"]
        self.assertIn(f"context_parallel_degree={titan['ranks']},", titan["config"])
        deepspeed = self.report(f"{job} deepspeed")["launch"]
        config = json.loads(deepspeed["config"])
        self.assertEqual(config["zero_optimization"]["stage"], deepspeed["zero"])
        self.assertEqual(config["sequence_parallel_size"], deepspeed["ranks"])

    def test_ranges_widen_for_short_times_and_datasheets(self) -> None:
        def width(flags: str) -> float:
            (row,) = self.results(f"attn2dsim --ranks 8 --algorithm ulysses {flags}")
            low_s, high_s = row["attention_range_s"]
            self.assertTrue(low_s < row["attention_s"] < high_s)
            return high_s / low_s

        usual = width("--topology dgx-h100 --seq 256K")
        self.assertGreater(width("--topology dgx-h100 --seq 4K"), 1.1 * usual)
        self.assertGreater(width("--topology gb200-nvl72 --seq 256K"), 1.1 * usual)


if __name__ == "__main__":
    unittest.main()
