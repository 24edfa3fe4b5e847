"""Holds the presets to the quoted measurements, and tries `calibrate` and `collective`."""

import sys
import tempfile
import unittest
from itertools import islice
from pathlib import Path
from statistics import fmean

from programs import BIN, ProgramTest

ROOT = Path(__file__).resolve().parents[2]
sys.path.insert(0, str(ROOT / "validation"))

import cases  # noqa: E402
import choosing_packed  # noqa: E402
import comparisons  # noqa: E402
import fit_links  # noqa: E402
import left_out  # noqa: E402
import paper  # noqa: E402
import serving  # noqa: E402
from simulator import Simulator, quoted_rows  # noqa: E402

SIMULATOR = Simulator(BIN / "attn2dsim")


class PlanForPacks(unittest.TestCase):
    def test_is_the_best_on_all_packs_and_not_on_the_median_one(self) -> None:
        packs = list(islice(choosing_packed.draw_packs(64, midpoints=False), 8))
        plan = choosing_packed.ask(SIMULATOR, packs, "plan", topology="ethernet-a100")
        # A plan for each pack gives 1.8, and the median pack's best setting 2.3.
        self.assertLess(choosing_packed.over_bound(plan["results"][0]), 1.85)


class Accuracy(unittest.TestCase):
    def assert_close(self, rows: list[comparisons.Comparison], mean: float, worst: float) -> None:
        self.assertLessEqual(comparisons.mean_error(rows), mean)
        self.assertLessEqual(abs(comparisons.worst(rows).error), worst, comparisons.worst(rows))

    def test_distributed_attention(self) -> None:
        rows = comparisons.case_comparisons(SIMULATOR, cases.first_cases())
        for source in {row.source for row in rows}:
            with self.subTest(source):
                self.assert_close(comparisons.from_source(rows, source), mean=0.06, worst=0.2)

    def test_other_clusters_on_rows_that_were_not_fitted(self) -> None:
        clusters = left_out.OtherClusters(SIMULATOR)
        self.assertLess(comparisons.mean_error(clusters.held_out()), 0.085)
        self.assertGreater(fmean(clusters.right_orders()), 0.95)
        self.assertGreater(fmean(clusters.right_orders("pcie-l20")), 0.85)
        self.assertGreater(fmean(clusters.within_range()), 0.75)

    def test_published_steps_and_their_memory(self) -> None:
        steps = left_out.OtherSteps(SIMULATOR)
        self.assertLess(comparisons.mean_error(steps.fitted()), 0.1)
        self.assertLess(steps.memory_error(), 0.05)
        self.assertGreater(fmean(steps.right_fits(fused=True)), 0.95)
        self.assertEqual(set(steps.right_fits(fused=True, out_of_memory=True)), {True})

    def test_prefill_on_a_cache_and_decoding(self) -> None:
        rows = serving.cache_comparisons(SIMULATOR)
        for source, mean in (("meta-first", 0.1), ("meta-next", 0.2), ("flash", 0.2)):
            self.assert_close(comparisons.from_source(rows, source), mean=mean, worst=0.4)
        self.assertTrue(0.02 < serving.crossover_share(SIMULATOR) < 0.1)

    def test_the_papers_greatest_speedups(self) -> None:
        for topology, model, claimed in (("ethernet64", "175B", 9.4), ("ethernet-a100", "760M", 5)):
            experiment = paper.run_experiment(SIMULATOR, topology, model, 64, 1 << 17)
            self.assertAlmostEqual(experiment.speedup(paper.NO) / claimed, 1, delta=0.2)

    def test_calibration_finds_an_h100_cluster_from_its_datasheet(self) -> None:
        quoted = quoted_rows("collectives.csv")
        rows = [r for r in quoted if r["source"] == "nccl-tests-cluster"][::3]
        measurements = [fit_links.transfer_measurement(row) for row in rows]
        out = Path(self.enterContext(tempfile.TemporaryDirectory())) / "fit.toml"
        fit = fit_links.calibrate(SIMULATOR, "h100-datasheet.toml", measurements, out)
        self.assertLess(fit["mean_error"], 0.1)
        values = {parameter["key"]: parameter["value"] for parameter in fit["parameters"]}
        self.assertAlmostEqual(values["network.rate"] / 50e9, 1, delta=0.1)


class Commands(ProgramTest):
    def test_a_collective_is_close_to_its_measurement(self) -> None:
        line = "attn2dsim collective --topology dgx-h100 --op all-gather --nodes 10 --bytes"
        for size in ("1G", "1GiB", "1073741824"):
            time_s = self.report(f"{line} {size} --gpus-per-node 1")["time_s"]
            self.assertAlmostEqual(time_s / 20.61e-3, 1, delta=0.05)

    def test_a_log_becomes_a_topology_that_predicts_it(self) -> None:
        log = "# Collective test starting: sendrecv_perf\n"
        log += "".join(f"#  Rank {r} Group 0 Pid 1 on host{r} device 0 [0x1] GPU\n" for r in (0, 1))
        log += "# size count type redop root time algbw busbw #wrong time algbw busbw #wrong\n"
        log += "# (B) (elements) (us) (GB/s) (GB/s) (us) (GB/s) (GB/s)\n"
        for size in (1 << 26, 1 << 28, 1 << 30, 1 << 32):
            log += f"{size} {size // 4} float sum -1" + f" {size / 2e3:.1f} 2.00 2.00 0" * 2 + "\n"
        (self.folder / "a.log").write_text(log, encoding="utf-8")
        fit = self.report("attn2dsim calibrate --topology dgx-a100 --out mine.toml a.log")
        self.assertIn("node.nvlink_rate", fit["undetermined"])
        row = self.report(
            "attn2dsim collective --topology mine.toml --op send-recv --bytes 2GB --nodes 2 "
            "--gpus-per-node 1"
        )
        self.assertAlmostEqual(row["time_s"], 1, delta=0.01)
        self.assertEqual(row["provenance"], "calibrated")
        self.assert_refused(
            "attn2dsim calibrate --topology dgx-a100 --out a.log a.log", "overwrite"
        )

    def test_refusals(self) -> None:
        line = "attn2dsim collective --topology dgx-h100 --op all-to-all --bytes"
        self.assert_refused(f"{line} 0", "--bytes")
        self.assert_refused(f"{line} 1M --gpus-per-node 9", "8 GPUs in a node")
        self.assert_refused(f"{line} 1M --nodes 1 --gpus-per-node 1", "2 to")
        self.assert_refused(f"{line} 1M --nodes 1000", "limit")
        self.assert_refused("attn2dsim calibrate --topology dgx-h100 --out x.toml no.log", "no.log")
        self.assertEqual(list(self.folder.iterdir()), [])


if __name__ == "__main__":
    unittest.main()
