"""What each picture shows, for results whose answer is known."""

import json
import unittest
from pathlib import Path

from plotting import WORKLOAD, PlotTest, result, write_report


def power_law(algorithm: str, ranks: int, traffic: float, time: float) -> dict:
    return result(algorithm, ranks**time, ranks=ranks, sent_bytes_per_rank=1e9 * ranks**traffic)


def tails(lines: list[str]) -> list[str]:
    return [line.rpartition(": ")[2] for line in lines]


class ScalingTest(PlotTest):
    def test_exponents_are_those_of_the_power_laws(self):
        rows = [power_law(f"attn2d-no:grid={n}x{n}", n * n, -0.5, -0.75) for n in (2, 4, 8)]
        rows += [power_law("ring", ranks, 0, 0.25) for ranks in (4, 16, 64)]
        rows += [{"algorithm": "ring", "feasible": False, "ranks": 256}]
        write_report("a.json", rows)
        self.assertEqual(
            [
                line.removeprefix("128K tokens, 8 heads: ")
                for line in self.findings("scaling a.json")
            ],
            [
                "ring: traffic per GPU and layer goes as P^+0.00",
                "attn2d-no: traffic per GPU and layer goes as P^-0.50",
                "ring: attention time of a layer goes as P^+0.25",
                "attn2d-no: attention time of a layer goes as P^-0.75",
            ],
        )
        guide = self.figure.axes[0].lines[-1].get_xydata().tolist()
        self.assertEqual(guide, [[4, 1e9], [64, 0.25e9]])

    def test_settings_and_workloads_are_kept_apart_and_overlaps_are_not_doubled(self):
        def rows(*counts):
            laws = {"attn2d-plus:ulysses=1": -0.5, "attn2d-plus:ulysses={}": -1}
            return [power_law(s.format(n), n, k, k) for n in counts for s, k in laws.items()]

        write_report("a.json", rows(4, 16))
        write_report("b.json", rows(16, 64))
        write_report("c.json", rows(4, 16), workload=WORKLOAD | {"dtype": "fp32"})
        lines = [
            line for line in self.findings("scaling a.json b.json c.json") if "traffic" in line
        ]
        self.assertEqual(
            [line.removeprefix("128K tokens, 8 heads, ") for line in lines],
            [
                f"{dtype}: {label}: traffic per GPU and layer goes as P^{exponent}"
                for dtype in ("bf16", "fp32")
                for label, exponent in (
                    ("attn2d-plus:ulysses=1", "-0.50"),
                    ("attn2d-plus", "-1.00"),
                )
            ],
        )


class BarsTest(PlotTest):
    def setUp(self):
        super().setUp()
        rows = [
            result("ring-zigzag", 8, step_s=12, seq=8192),
            result("attn2d-no:grid=4x4", 2, step_s=6, seq=8192),
            result("ring-zigzag", 30, step_s=45),
            result("attn2d-no:grid=4x4", 3, step_s=9, fits=False),
        ]
        write_report("a.json", rows)

    def heights(self):
        return [bar.get_height() for bar in self.figure.axes[0].patches]

    def test_speedups_are_over_the_baseline_of_the_same_case(self):
        lines = self.findings("speedup a.json --algorithm attn2d-no")
        self.assertEqual(tails(lines), ["2x at 8K, 5x at 128K (does not fit)"])
        self.findings("speedup a.json --time attention")
        self.assertEqual(self.heights(), [1, 1, 4, 10])
        self.findings("speedup a.json --baseline attn2d-no --where seq=8k")
        self.assertEqual(self.heights(), [0.5, 1])

    def test_an_algorithm_has_one_colour_whatever_else_is_drawn(self):
        self.findings("times a.json")
        self.assertEqual(self.heights(), [12, 45, 6, 9])
        ring, _, ours, _ = (bar.get_facecolor() for bar in self.figure.axes[0].patches)
        self.assertNotEqual(ring, ours)
        self.findings("speedup a.json --algorithm attn2d-no")
        self.assertEqual(self.figure.axes[0].patches[0].get_facecolor(), ours)


class WinnersTest(PlotTest):
    def test_leads_ties_and_memory(self):
        cells = {
            4: [result("usp:ulysses=4", 2), result("usp:ulysses=2", 2.01), result("ring", 3)],
            8: [result("ring", 1.015), result("usp", 1), result("seqpar", 1.03)],
            16: [result("usp", 1, fits=False), result("ring", 5)],
            32: [result("usp", 1, fits=False), {"algorithm": "ulysses", "feasible": False}],
            64: [result("usp", 4, ranks=8, tp=8), result("ring", 5, ranks=64, tp=1)],
        }
        for gpus, rows in cells.items():
            write_report(f"{gpus}.json", rows, gpus=gpus, topology="here")
        line = "winners " + " ".join(f"{gpus}.json" for gpus in cells)
        self.assertEqual(
            tails(self.findings(line)),
            [
                "usp 1.50x over ring",
                "tie of usp, ring",
                "ring alone",
                "none fits",
                "usp 1.25x over ring",
            ],
        )
        self.assertEqual(tails(self.findings(f"{line} --tie 1%"))[1], "usp 1.01x over ring")


class AccuracyTest(PlotTest):
    def test_runs_are_paired_with_their_own_predictions(self):
        predictions = [result("ring", 1.1), result("ring", 1.6, ranks=4), result("usp", 9)]
        runs = [result("ring", 2, ranks=4), result("ring", 1), result("ring", 7, ranks=9)]
        write_report("sim.json", predictions, topology="here")
        write_report("run.json", runs, backend="cpu")
        lines = self.findings("accuracy run.json sim.json")
        self.assertEqual(lines[-1], "all: mean error 15.0%, worst -20.0%, of 2")
        self.assertIn("no prediction for 1 of 3 runs", self.errors)

        write_report("run.json", runs, backend="cpu", workload=WORKLOAD | {"dtype": "fp32"})
        self.assert_refused("accuracy run.json sim.json", "`dtype` fp32", "bf16")
        write_report("other.json", [result("ring", 5)], topology="there")
        self.assert_refused("accuracy run.json sim.json other.json", "second prediction")

    def test_rows_that_hold_both_times(self):
        rows = "part,source,measured_s,predicted_s\na,x,2,2.1\na,y,4,3\nb,z,1,9\n"
        Path("rows.csv").write_text(rows, encoding="utf-8")
        self.assertEqual(
            self.findings("accuracy rows.csv --where part=a"),
            [
                "x: mean error 5.0%, worst +5.0%, of 1",
                "y: mean error 25.0%, worst -25.0%, of 1",
                "all: mean error 15.0%, worst -25.0%, of 2",
            ],
        )


class TimelineTest(PlotTest):
    def test_slices_lie_where_the_trace_says(self):
        names = {"name": "ring rank 0 (measured)", "algorithm": "ring", "rank": 0}
        events = [
            {"ph": "M", "name": "process_name", "args": names},
            {"ph": "M", "name": "thread_name", "args": {"name": "compute"}},
            {"ph": "X", "name": "all-gather K", "cat": "forward", "ts": 0, "dur": 1000},
            {"ph": "X", "name": "attend", "cat": "forward", "ts": 1500, "dur": 2500},
        ]
        trace = [event | {"pid": 1, "tid": 1} for event in events]
        Path("t.json").write_text(json.dumps(trace), encoding="utf-8")
        self.assertEqual(self.findings("timeline t.json"), ["ring, measured, 1 rank: 4 ms"])
        boxes = [bars.get_paths()[0].get_extents() for bars in self.figure.axes[0].collections]
        self.assertEqual([(box.x0, box.x1) for box in boxes], [(0, 1), (1.5, 4)])
        self.assert_refused("timeline t.json --rank 3", "ranks 0 to 0")
        self.assert_refused("scaling t.json", "t.json")


if __name__ == "__main__":
    unittest.main()
