"""What `attn2dsim calibrate` takes, and what it claims, on measurements whose truth is known."""

import json
import shutil
import unittest
from pathlib import Path

import tomllib
from programs import ProgramTest

STORED = Path(__file__).resolve().parents[1] / "stored" / "format-1"
GIB = 1 << 30
SIZES = [1 << shift for shift in range(26, 34)]
H100 = "NVIDIA H100 80GB HBM3"
ONE_GPU = "--ranks 1 --seq 32K --heads 32 --head-dim 128 --algorithm ring --engine analytic"


def log(program, nodes, per_node, bus_rate, gpu=H100, sizes=SIZES):
    """nccl-tests' output on a machine that reaches this busbw, in bytes a second."""
    ranks = nodes * per_node
    factor = {"sendrecv": 1, "broadcast": 1, "all_reduce": 2 - 2 / ranks}.get(
        program, 1 - 1 / ranks
    )
    lines = [f"# Collective test starting: {program}_perf"]
    for rank in range(ranks):
        lines.append(f"# Rank {rank} Group 0 Pid 1 on host{rank // per_node} device 0 [0x1] {gpu}")
    lines.append("# size count type redop root time algbw busbw #wrong time algbw busbw #wrong")
    for size in sizes:
        rate = bus_rate / factor
        timing = f" {size / rate * 1e6:.1f} {rate / 1e9:.2f} {bus_rate / 1e9:.2f} 0"
        lines.append(f"{size} {size // 4} float sum -1" + timing * 2)
    return "\n".join(lines) + "\n"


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
        run = self.start(
            f"attn2dsim calibrate --topology {base} --out mine.toml in --format json {flags}"
        )
        self.assertEqual(run.returncode, status, run.stderr)
        report = json.loads(run.stdout)
        return report | {
            "file": tomllib.loads((self.folder / "mine.toml").read_text(encoding="utf-8")),
            "stderr": run.stderr,
            "values": {parameter["key"]: parameter["value"] for parameter in report["parameters"]},
        }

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

    def test_a_base_of_another_gpu(self):
        fit = self.calibrate("dgx-h100", log("all_gather", 1, 8, 220e9, "A100-SXM4-80GB"))
        self.assertEqual(fit["part_provenance"]["kernels"], "datasheet")
        self.assertIn("wrong GPU", fit["stderr"])

    def test_faster_than_the_hardware(self):
        for text, part in (
            (log("all_gather", 4, 1, 47e9), "network"),
            (log("all_gather", 1, 8, 360e9), "node"),
            (record(600e12, kernels="torch-cudnn"), "kernels"),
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
        base = Path(__file__).resolve().parents[2] / "scripts" / "testbed" / "base.toml"
        fit = self.report(f"attn2dsim calibrate --topology {base} --out mine.toml {path}")
        self.assertEqual(
            [row["measured_s"] for row in fit["results"]],
            [row[key] for row in rows for key in ("forward_s", "backward_s")],
        )


if __name__ == "__main__":
    unittest.main()
