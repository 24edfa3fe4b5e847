"""What `attn2dsim calibrate` takes, and what it claims, on measurements whose truth is known."""

import json
import shutil
import unittest
from pathlib import Path

import tomllib
from programs import ProgramTest

ROOT = Path(__file__).resolve().parents[2]
STORED = ROOT / "tests" / "stored" / "format-1"
GIB = 1 << 30
SIZES = [1 << shift for shift in range(26, 34)]
H100 = "NVIDIA H100 80GB HBM3"
A100 = "NVIDIA A100-SXM4-80GB"
GB200 = "NVIDIA GB200"
ONE_GPU = "--ranks 1 --seq 32K --heads 32 --head-dim 128 --algorithm ring --engine analytic"


def log(program, nodes, per_node, bus_rate, gpu=H100, sizes=SIZES, delay_s=lambda size: 0):
    """nccl-tests' output on a machine that reaches this busbw, in bytes a second, after a delay."""
    ranks = nodes * per_node
    factor = {"sendrecv": 1, "broadcast": 1, "all_reduce": 2 - 2 / ranks}.get(
        program, 1 - 1 / ranks
    )
    lines = [f"# Collective test starting: {program}_perf"]
    for rank in range(ranks):
        lines.append(f"# Rank {rank} Group 0 Pid 1 on host{rank // per_node} device 0 [0x1] {gpu}")
    lines.append("# size count type redop root time algbw busbw #wrong time algbw busbw #wrong")
    for size in sizes:
        rate = size / (delay_s(size) + size * factor / bus_rate)
        timing = f" {size / rate * 1e6:.1f} {rate / 1e9:.2f} {rate * factor / 1e9:.2f} 0"
        lines.append(f"{size} {size // 4} float sum -1" + timing * 2)
    return "\n".join(lines) + "\n"


def matrix(gpus, link, nics=0):
    """nvidia-smi topo -m. `link` gives the cell of two GPUs. NIC n is near GPU n."""
    titles = [f"GPU{gpu}" for gpu in range(gpus)] + [f"NIC{nic}" for nic in range(nics)]
    rows = [["", *titles, "CPU Affinity"]]
    for gpu in range(gpus):
        cells = [" X " if other == gpu else link(gpu, other) for other in range(gpus)]
        cells += ["PIX" if nic == gpu else "SYS" for nic in range(nics)]
        rows.append([f"GPU{gpu}", *cells, "0-31"])
    return "".join("\t".join(row) + "\n" for row in rows)


def record(flops_per_s=250e12, **fields):
    shape = {"batch": 1, "heads": 32, "kv_heads": 32, "head_dim": 128, "v_head_dim": 128}
    rows = [
        shape
        | {"op": op, "queries": tokens, "keys": tokens, "dtype": "bf16", "mask": "full"}
        | {"time_s": products * 32 * 128 * tokens**2 / flops_per_s}
        for op, products in (("attend", 4), ("attend-backward", 10))
        for tokens in (8192, 16384, 32768, 65536)
    ]
    head = {"format": 1, "kind": "attn2drun-record", "backend": "cuda", "device": H100}
    return json.dumps(head | {"gpus_per_node": 8, "measurements": rows} | fields)


class CalibrateTest(ProgramTest):
    def calibrate(self, base, *texts, flags="", status=0):
        """The report, with the file that was written, standard error and the fitted values."""
        shutil.rmtree(self.folder / "in", ignore_errors=True)
        (self.folder / "in").mkdir()
        for index, text in enumerate(texts):
            (self.folder / "in" / f"{index}.txt").write_text(text, encoding="utf-8")
        flags += f" --topology {base}" if base else ""
        run = self.start(f"attn2dsim calibrate --out mine.toml in --format json {flags}")
        self.assertEqual(run.returncode, status, run.stderr)
        report = json.loads(run.stdout)
        return report | {
            "file": tomllib.loads((self.folder / "mine.toml").read_text(encoding="utf-8")),
            "stderr": run.stderr,
            "values": {parameter["key"]: parameter["value"] for parameter in report["parameters"]},
        }

    def busbw(self, op, nodes, per_node, topology="mine.toml", size="8GiB"):
        line = f"attn2dsim collective --topology {topology} --op {op} --bytes {size}"
        return self.report(f"{line} --nodes {nodes} --gpus-per-node {per_node}")["bus_bytes_per_s"]

    def assert_near(self, found, expected, share=0.03):
        self.assertAlmostEqual(found / expected, 1, delta=share)

    def slowdown(self):
        """Of one GPU's attention, on mine.toml against dgx-h100."""
        mine, preset = (
            self.results(f"attn2dsim --topology {name} {ONE_GPU}")[0]["attention_s"]
            for name in ("mine.toml", "dgx-h100")
        )
        return mine / preset


class Kernels(CalibrateTest):
    def test_our_own_leave_a_presets_alone(self):
        for fields in ({}, {"kernels": "attn2d-cuda"}, {"kernels": "unheard-of"}):
            fit = self.calibrate("dgx-h100", record(**fields))
            self.assertAlmostEqual(self.slowdown(), 1, places=3)
            self.assertIn("--take-kernels", " ".join(fit["warnings"]))
            self.assertFalse(any(row["fitted"] for row in fit["results"]))

    def test_on_request_they_replace_them_and_every_prediction_says_so(self):
        fit = self.calibrate("dgx-h100", record(), flags="--take-kernels")
        self.assertGreater(self.slowdown(), 2)
        self.assertIn("times as long", " ".join(fit["warnings"]))
        report = self.report(f"attn2dsim --topology mine.toml {ONE_GPU}")
        self.assertIn("attn2drun's own kernels", " ".join(report["warnings"]))

    def test_those_of_training_are_taken_unasked_and_not_mixed_with_ours(self):
        fit = self.calibrate("dgx-h100", record(100e12), record(400e12, kernels="flash-attn-3"))
        self.assertEqual(fit["file"]["attention"]["kernels"], "flash-attn-3")
        self.assertLess(fit["mean_error"], 0.03)
        self.assertAlmostEqual(self.slowdown(), 1.6, delta=0.2)

    def test_cudnn_is_taken_unasked_with_the_calls_of_training(self):
        fit = self.calibrate(
            "dgx-h100", record(400e12, kernels="attn2drun-cudnn", calls="stock-varlen")
        )
        self.assertEqual(fit["file"]["attention"]["calls"], "stock-varlen")
        self.assertAlmostEqual(self.slowdown(), 1.6, delta=0.3)

    def test_a_slow_run_of_ours_is_not_blamed_on_the_network(self):
        run = json.loads(record())["measurements"][0] | {"op": "attention", "algorithm": "ring"}
        run |= {"ranks": 16, "gpus_per_node": 8, "seq": 1 << 18, "pass": "forward", "forward_s": 1}
        fit = self.calibrate("dgx-h100", record(measurements=[run]))
        self.assertEqual(len(fit["undetermined"]), len(fit["parameters"]))

    def test_reserved_memory_is_taken_off_once(self):
        for free, total, usable in ((75, 80, 75), (79, 80, 76), (75, 0, 75), (138, 0, 138)):
            fields = {"device_memory_bytes": free * GIB}
            fields |= {"device_total_memory_bytes": total * GIB} if total else {}
            gpu = self.calibrate("dgx-h100", record(**fields))["file"]["gpu"]
            memory, reserved = (
                float(gpu.get(key, "0 GB").removesuffix(" GB")) * 1e9
                for key in ("memory", "reserved_memory")
            )
            self.assertAlmostEqual((memory - reserved) / GIB, usable, delta=0.05)

    def test_versions_are_reported_and_compared(self):
        records = (record(versions={"nccl": version}) for version in ("2.18", "2.28"))
        fit = self.calibrate("dgx-h100", *records)
        self.assertEqual(fit["versions"], {"nccl": "2.18"})
        self.assertIn("'2.28'", fit["stderr"])


class Labels(CalibrateTest):
    def test_only_what_was_measured_is_calibrated(self):
        fit = self.calibrate("dgx-h100", log("all_gather", 1, 8, 340e9))
        labels = {"kernels": "calibrated", "node": "calibrated", "network": "datasheet"}
        self.assertEqual(fit["part_provenance"], labels)
        line = "attn2dsim --topology mine.toml --heads 8 --head-dim 64 --algorithm ring --ranks"
        self.assertEqual(self.report(f"{line} 8")["provenance"], "calibrated")
        self.assertEqual(self.report(f"{line} 16")["provenance"], "datasheet")

    def test_a_gpu_that_is_not_known(self):
        fit = self.calibrate("dgx-h100", log("all_gather", 1, 8, 220e9, "Acme X900"))
        self.assertEqual(fit["part_provenance"]["kernels"], "datasheet")
        self.assertIn("wrong GPU", fit["stderr"])

    def test_faster_than_the_hardware(self):
        for text, part in (
            (log("all_gather", 4, 1, 47e9, A100), "network"),
            (log("all_gather", 1, 8, 360e9, A100), "node"),
            (record(600e12, kernels="torch-cudnn", device=A100), "kernels"),
        ):
            fit = self.calibrate("dgx-a100", text, status=1)
            self.assertEqual(fit["part_provenance"][part], "poorly fitted")
            self.assertEqual(fit["file"]["provenance"], "poorly fitted")
            self.assertIn("Likely cause: the base is of a slower", fit["stderr"])

    def test_no_fit_passes_the_wire(self):
        fit = self.calibrate("dgx-h100", log("all_gather", 4, 1, 53e9))
        self.assertLessEqual(fit["values"]["network.rate"], 50e9)

    def test_logs_of_two_clusters(self):
        logs = (log("all_gather", 4, 1, rate) for rate in (45e9, 3e9))
        fit = self.calibrate("dgx-h100", *logs, status=1)
        self.assertEqual(fit["provenance"], "poorly fitted")
        self.assertIn("different clusters", fit["stderr"])


class Logs(CalibrateTest):
    def test_a_slow_all_to_all_leaves_sends_alone(self):
        for nodes, per_node, key in ((2, 1, "network"), (4, 8, "network"), (1, 8, "node")):
            gather = log("all_gather", nodes, per_node, 45e9 if per_node == 1 else 330e9)
            fit = self.calibrate("dgx-h100", gather, log("alltoall", nodes, per_node, 4e9))
            self.assertLess(fit["mean_error"], 0.05)
            self.assertIn(f"{key}.send_rate", fit["undetermined"])
            self.assertIn("network.crowded_send_rate", fit["undetermined"])
            self.assertLess(fit["values"][f"{key}.all_to_all_rate"], 4.1e9)
        alone = self.calibrate("dgx-h100", log("alltoall", 4, 8, 4e9))
        self.assertEqual(alone["values"]["network.rate"], 48.2e9)
        self.assertIn("sendrecv_perf", alone["stderr"])

    def test_an_unusable_file_does_not_stop_a_folder(self):
        useless = (log("broadcast", 2, 1, 40e9), log("all_gather", 2, 1, 1e9)[:90], "", "notes")
        fit = self.calibrate("dgx-h100", *useless, log("all_gather", 2, 1, 40e9))
        self.assertEqual(sum("Skipped" in warning for warning in fit["warnings"]), len(useless))
        self.assertEqual(len(fit["results"]), len(SIZES))
        self.assert_refused(
            "attn2dsim calibrate --topology dgx-h100 --out x.toml in/0.txt", "broadcast"
        )

    def test_540_nodes(self):
        logs = (log("all_reduce", 540, 8, 300e9), log("alltoall", 540, 8, 20e9))
        self.assertLess(self.calibrate("dgx-h100", *logs)["mean_error"], 0.05)


class WhatIsDetermined(CalibrateTest):
    @staticmethod
    def delay_s(size):
        """As NCCL's: small messages take a protocol that starts sooner and moves less."""
        return 34e-6 + min(size / 20e9, 60e-6)

    def test_small_sizes_set_no_rate(self):
        for program, nodes, per_node, rate, part in (
            ("all_gather", 1, 8, 220e9, "node"),
            ("sendrecv", 1, 2, 220e9, "node"),
            ("alltoall", 1, 8, 220e9, "node"),
            ("all_reduce", 2, 8, 150e9, "network"),
        ):
            op = {"sendrecv": "send-recv", "alltoall": "all-to-all"}.get(program, program)
            before = self.busbw(op, nodes, per_node, "dgx-a100")
            for last in (14, 18, 20, 23):
                with self.subTest(program, last=last):
                    sizes = [1 << shift for shift in range(8, last + 1)]
                    text = log(program, nodes, per_node, rate, A100, sizes, self.delay_s)
                    fit = self.calibrate("dgx-a100", text)
                    self.assert_near(self.busbw(op, nodes, per_node), before, share=0.05)
                    rates = {key for key in fit["values"] if key.endswith("rate")}
                    self.assertLessEqual(rates - {"network.ll_rate"}, set(fit["undetermined"]))
                    self.assertNotEqual(fit["part_provenance"][part], "calibrated")
                    self.assertIn("too small", fit["stderr"])

    def test_small_sends_beside_large_collectives_set_no_cap(self):
        sizes = [1 << shift for shift in range(8, 19)]
        sends = log("sendrecv", 2, 1, 20e9, sizes=sizes, delay_s=self.delay_s)
        fit = self.calibrate("dgx-h100", sends, log("all_gather", 2, 1, 40e9))
        self.assertEqual(fit["values"]["network.send_rate"], 25.4e9)
        self.assert_near(self.busbw("all-gather", 2, 1), 40e9)

    def test_sends_alone_leave_the_links_of_a_base_that_caps_them(self):
        sizes = [1 << shift for shift in range(10, 34)]
        for nodes, per_node, rate in ((2, 1, 25e9), (2, 1, 22e9), (4, 8, 12e9)):
            text = log("sendrecv", nodes, per_node, rate, H100, sizes, lambda size: 30e-6)
            fit = self.calibrate("dgx-h100", text)
            self.assertEqual(fit["values"]["network.rate"], 48.2e9)
            self.assert_near(self.busbw("send-recv", nodes, per_node), rate)
        text = log("sendrecv", 1, 2, 300e9, H100, sizes, lambda size: 30e-6)
        self.assertEqual(self.calibrate("dgx-h100", text)["values"]["node.nvlink_rate"], 353e9)

    def test_sends_far_slower_than_the_bases_show_another_network(self):
        self.calibrate("dgx-h100", log("sendrecv", 2, 1, 2e9))
        self.assert_near(self.busbw("all-gather", 2, 1), 2e9)

    def test_small_kernels_set_no_efficiency(self):
        rows = [
            {"op": "gemm", "m": side, "n": side, "k": side, "dtype": "bf16", "time_s": 20e-6}
            for side in (64, 128, 256, 512, 1024)
        ]
        fit = self.calibrate("dgx-h100", record(measurements=rows))
        self.assertIn("gpu.gemm_efficiency", fit["undetermined"])

    def test_large_sizes_set_no_latency(self):
        text = log("all_gather", 10, 8, 300e9, delay_s=lambda size: 600e-6)
        self.assertIn("network.latency", self.calibrate("dgx-h100", text)["undetermined"])

    def test_a_log_that_agrees_with_the_base_calibrates_it(self):
        sizes = [1 << shift for shift in range(8, 34)]
        fit = self.calibrate("dgx-a100", log("all_gather", 1, 8, 218e9, A100, sizes, self.delay_s))
        self.assertEqual(fit["part_provenance"]["node"], "calibrated")
        self.assert_near(self.busbw("all-gather", 1, 8), 218e9)

    def test_no_nic_is_faster_than_its_collectives_showed(self):
        sizes = [1 << shift for shift in range(8, 34)]
        for nodes, nic_rate in ((2, 23e9), (2, 12e9), (8, 30e9)):
            text = log("all_gather", nodes, 8, 8 * nic_rate, H100, sizes, lambda size: 85e-6)
            self.calibrate("dgx-h100", text)
            self.assert_near(self.busbw("all-gather", nodes, 8), 8 * nic_rate, share=0.05)
            leaving = (nodes - 1) * 8 / (nodes * 8 - 1)
            self.assertLess(self.busbw("all-to-all", nodes, 8) * leaving, 1.05 * nic_rate)


class NamedGpu(CalibrateTest):
    def gpu_from(self, base, *names):
        fit = self.calibrate(base, *(log("all_gather", 2, 1, 10e9, name) for name in names))
        gpu = fit["file"]["gpu"]
        gib = float(gpu["memory"].removesuffix(" GB")) * 1e9 / GIB
        return gpu["peak"], round(gib), fit["file"]["node"]["interconnect"]

    def test_it_replaces_the_bases_or_gives_one(self):
        for name, expected in {
            "A100-SXM4-40GB": ("312.00 TFLOP/s", 40, "nvswitch"),
            "NVIDIA A100-SXM-64GB": ("312.00 TFLOP/s", 64, "nvswitch"),
            "NVIDIA A100 80GB PCIe": ("312.00 TFLOP/s", 80, "pcie"),
            "Tesla V100-SXM2-16GB": ("125.00 TFLOP/s", 16, "nvlink-mesh"),
            H100: ("989.00 TFLOP/s", 80, "nvswitch"),
            "NVIDIA H100 NVL": ("835.00 TFLOP/s", 94, "nvlink-pairs"),
            "NVIDIA H200": ("989.00 TFLOP/s", 140, "nvswitch"),
            "NVIDIA GH200 120GB": ("989.00 TFLOP/s", 95, "nvlink-mesh"),
            "NVIDIA L40S": ("362.00 TFLOP/s", 45, "pcie"),
        }.items():
            for base in ("dgx-a100", "dgx-h100", None):
                with self.subTest(name, base=base):
                    self.assertEqual(self.gpu_from(base, name), expected)

    def test_every_known_gpu_gives_a_topology_that_predicts(self):
        titles = tomllib.loads((ROOT / "topologies" / "gpus.toml").read_text(encoding="utf-8"))
        for title in titles:
            with self.subTest(title):
                self.gpu_from(None, f"NVIDIA {title.upper()}")
                self.output(f"attn2dsim --topology mine.toml {ONE_GPU}")

    def test_it_brings_its_kernels_and_its_nvlink_but_not_the_host_or_network(self):
        text = 'base = "dgx-a100"\nnode.host_memory = "700 GB"\n'
        (self.folder / "ours.toml").write_text(text, encoding="utf-8")
        fit = self.calibrate("ours.toml", log("all_gather", 1, 8, 340e9))
        self.assertEqual(fit["file"]["node"]["host_memory"], "700.00 GB")
        self.assertAlmostEqual(self.slowdown(), 1, delta=0.01)
        self.assert_near(self.busbw("all-gather", 1, 8), 340e9)
        self.assertLess(self.busbw("all-gather", 2, 1), 25e9)

    def test_a_base_of_that_gpu_keeps_its_own_figures(self):
        text = 'base = "dgx-h100"\ngpu.peak = "800 TFLOP/s"\n'
        (self.folder / "capped.toml").write_text(text, encoding="utf-8")
        self.assertEqual(self.gpu_from("capped.toml", H100)[0], "800.00 TFLOP/s")

    def test_the_least_memory_counts(self):
        self.assertEqual(self.gpu_from(None, A100, "A100-SXM4-40GB")[1], 40)

    def test_a_guessed_node_has_the_gpus_of_a_host(self):
        for per_node, gpus in ((1, 8), (4, 4), (16, 16)):
            fit = self.calibrate(None, log("all_gather", 2, per_node, 10e9, A100))
            self.assertEqual(fit["file"]["node"]["gpus"], gpus)

    def test_a_guessed_base_does_not_bound_the_network(self):
        self.calibrate(None, log("all_gather", 4, 1, 47e9, A100))
        self.assert_near(self.busbw("all-gather", 4, 1), 47e9)

    def test_without_one_known_gpu_a_base_is_asked_for(self):
        for names, cause in ((["Acme X900"], "X900"), ([""], "no GPU"), ([A100, H100], "H100")):
            text = "".join(log("all_gather", 2, 1, 10e9, name) for name in names)
            (self.folder / "a.log").write_text(text, encoding="utf-8")
            self.assert_refused("attn2dsim calibrate --out mine.toml a.log", cause, "--topology")


class MemoryPasses(CalibrateTest):
    def test_a_slow_host_is_not_taken_for_a_slow_launch(self):
        sizes = [4**power for power in range(7, 16)]
        rows = [
            {"op": "copy", "bytes": size, "time_s": max(60e-6, size / 2e12), "waits_for_host": True}
            for size in sizes
        ]
        fit = self.calibrate("dgx-h100", record(kernels="torch-cudnn", measurements=rows))
        values = {parameter["key"]: parameter["value"] for parameter in fit["parameters"]}
        self.assertAlmostEqual(values["host.kernel"] / 60e-6, 1, delta=0.02)
        self.assertAlmostEqual(values["gpu.memory_rate"] / 2e12, 1, delta=0.05)
        self.assertNotIn("gpu.launch", values)


class RacksAndMeshes(CalibrateTest):
    TRAY = matrix(4, lambda *_: "NV18")

    def test_hosts_of_a_rack_time_its_nvlink(self):
        text = log("all_reduce", 18, 4, 858e9, GB200, SIZES[3:], lambda size: 550e-6)
        for base, more in (("gb200-nvl72", []), (None, [self.TRAY]), ("dgx-b200", [])):
            fit = self.calibrate(base, text, *more)
            self.assertEqual(fit["part_provenance"]["node"], "calibrated")
            self.assert_near(8 * GIB * (2 - 2 / 72) / self.busbw("all-reduce", 1, 72), 20.3e-3)
            self.assertEqual(fit["values"]["network.rate"], 48.2e9)
            self.assertEqual(fit["values"]["node.nvlink_rate"], 600e9, "the switch did the sums")

    def test_part_of_a_rack_and_several_racks(self):
        logs = (log("all_gather", 4, 4, 650e9, GB200), log("alltoall", 36, 4, 60e9, GB200))
        fit = self.calibrate("gb200-nvl72", *logs)
        groups = {row["group"] for row in fit["results"]}
        self.assertEqual(groups, {"all-gather, 1 x 16 GPUs", "all-to-all, 2 x 72 GPUs"})
        self.assert_near(self.busbw("all-gather", 1, 16), 650e9)
        self.assert_near(self.busbw("all-to-all", 2, 72), 60e9)

    def test_a_records_hosts_are_in_the_rack_too(self):
        run = json.loads(record())["measurements"][0] | {"op": "attention", "algorithm": "ring"}
        run |= {"ranks": 16, "gpus_per_node": 4, "seq": 1 << 15, "pass": "forward"}
        line = "attn2dsim --topology gb200-nvl72 --ranks 16 --seq 32K --heads 32 --head-dim 128"
        flags = "--mask full --pass forward --algorithm ring --engine analytic"
        run["forward_s"] = self.results(f"{line} {flags}")[0]["attention_s"]
        fit = self.calibrate(None, record(measurements=[run], device=GB200, gpus_per_node=4))
        self.assertAlmostEqual(fit["results"][0]["error"], 0, delta=0.01)

    def test_hosts_of_different_racks_time_the_network(self):
        fit = self.calibrate("gb200-nvl72", log("all_gather", 2, 4, 160e9, GB200))
        self.assert_near(self.busbw("all-gather", 2, 4), 160e9)
        self.assertEqual(fit["values"]["node.nvlink_rate"], 600e9)

    def test_a_trays_matrix_leaves_the_rack_whole(self):
        for text, nics in ((self.TRAY, 72), (matrix(4, lambda *_: "NV18", nics=2), 36)):
            file = self.calibrate("gb200-nvl72", text)["file"]
            self.assertEqual((file["node"]["gpus"], file["network"]["nics"]), (72, nics))
            before = self.busbw("all-reduce", 1, 72, "gb200-nvl72")
            self.assert_near(self.busbw("all-reduce", 1, 72), before, share=1e-3)

    def test_two_gpus_of_a_mesh_have_only_their_own_links(self):
        for base, links in (("dgx-h100", 6), ("dgx-a100", 4)):
            self.calibrate(base, matrix(4, lambda *_, links=links: f"NV{links}"))
            wire = links * 25e9
            for op in ("send-recv", "all-gather", "all-reduce", "all-to-all"):
                self.assertTrue(0.7 * wire < self.busbw(op, 1, 2) <= wire, op)
                peers = 1 if op == "send-recv" else 3
                self.assertTrue(0.7 * wire < self.busbw(op, 1, 4) / peers <= wire, op)

    def test_an_uneven_mesh_has_all_its_links(self):
        def link(gpu, other):
            return {1: "NV1", 2: "NV1", 3: "NV2", 4: "NV2"}.get(gpu ^ other, "SYS")

        node = self.calibrate("dgx-a100", matrix(8, link))["file"]["node"]
        self.assertEqual(node["interconnect"], "nvlink-mesh")
        self.assertEqual(node["nvlink_wire_rate"], "150.00 GB/s")

    def test_logs_alone_show_a_mesh(self):
        text = 'base = "dgx-h100"\nnode.gpus = 4\nnetwork.nics = 4\n'
        (self.folder / "four.toml").write_text(text, encoding="utf-8")
        logs = (log("all_gather", 1, 2, 115e9), log("all_gather", 1, 4, 345e9))
        fit = self.calibrate("four.toml", *logs)
        self.assertEqual(fit["file"]["node"]["interconnect"], "nvlink-mesh")
        self.assertLess(fit["mean_error"], 0.02)


class StoredFiles(ProgramTest):
    """tests/stored/format-1/README.md has the commands that wrote them."""

    def test_a_topology_predicts_what_it_did_and_the_report_keeps_its_fields(self):
        before = json.loads((STORED / "report.json").read_text(encoding="utf-8"))
        now = self.report(
            f"attn2dsim --topology {STORED / 'calibrated.toml'} --ranks 32 --heads 32 --kv-heads 8 "
            "--head-dim 128 --seq 256K --algorithm ring-zigzag,ulysses,attn2d-no"
        )
        self.assertLessEqual(before.keys(), now.keys())
        self.assertEqual(now["provenance"], "calibrated")
        for old, new in zip(before["results"], now["results"], strict=True):
            self.assertLessEqual(old.keys(), new.keys())
            self.assertAlmostEqual(new["attention_s"] / old["attention_s"], 1, delta=0.005)

    def test_a_record_opens_whole(self):
        path = STORED / "record.json"
        rows = json.loads(path.read_text(encoding="utf-8"))["measurements"]
        base = ROOT / "scripts" / "testbed" / "base.toml"
        fit = self.report(f"attn2dsim calibrate --topology {base} --out mine.toml {path}")
        self.assertEqual(
            [row["measured_s"] for row in fit["results"]],
            [row[key] for row in rows for key in ("forward_s", "backward_s")],
        )


if __name__ == "__main__":
    unittest.main()
