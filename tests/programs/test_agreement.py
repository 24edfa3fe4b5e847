"""The simulator and the runtime read one schedule, so their bytes and traces must agree."""

import json
import unittest
from collections import defaultdict
from itertools import pairwise

from programs import Json, ProgramTest

SIMULATE = "attn2dsim --topology ethernet64"
EXECUTE = "attn2drun --backend cpu --iterations 1 --warmup 0 --threads 1"


class Agreement(ProgramTest):
    def test_every_algorithm_sends_the_simulated_bytes(self) -> None:
        for workload in (
            "--ranks 4 --seq 64 --heads 4 --head-dim 8 --dtype fp32",
            "--ranks 6 --seq 53 --heads 6 --kv-heads 2 --head-dim 12 --v-head-dim 8 --dtype bf16"
            " --batch 2 --window 9",
            "--ranks 9 --documents 5,1,10,3 --heads 9 --head-dim 4 --dtype fp16 --mask full"
            " --pass forward",
            "--ranks 6 --seq 5 --cached 70 --heads 4 --kv-heads 2 --head-dim 8 --dtype fp32",
        ):
            simulated = self.report(f"{SIMULATE} {workload}")
            feasible = [row for row in simulated["results"] if row["feasible"]]
            specs = ",".join(row["algorithm"] for row in feasible)
            executed = self.report(f"{EXECUTE} {workload} --algorithm {specs}")
            self.assertEqual(executed["workload"], simulated["workload"])
            for predicted, measured in zip(feasible, executed["results"], strict=True):
                for field in ("algorithm", "sent_bytes_per_rank"):
                    self.assertEqual(predicted[field], measured[field], predicted["algorithm"])

    def tracks(self, program: str) -> tuple[Json, dict[tuple[int, str], list[Json]]]:
        """The result, and the trace's slices by rank and stream."""
        flags = "--ranks 4 --seq 64 --heads 4 --head-dim 8 --dtype fp32 --algorithm attn2d-o"
        (result,) = self.results(f"{program} {flags} --trace trace.json")
        events = json.loads((self.folder / "trace.json").read_text())["traceEvents"]
        names = {(e["pid"], e["tid"]): e["args"] for e in events if e["ph"] == "M"}
        tracks = defaultdict(list)
        for event in sorted((e for e in events if e["ph"] == "X"), key=lambda e: e["ts"]):
            rank = names[event["pid"], 0]["rank"]
            tracks[rank, names[event["pid"], event["tid"]]["name"]].append(event)
        return result, tracks

    def test_traces_show_the_same_operations_on_the_same_tracks(self) -> None:
        result, simulated = self.tracks(SIMULATE)
        _, measured = self.tracks(EXECUTE)
        self.assertEqual(simulated.keys(), measured.keys())
        for track, slices in simulated.items():
            self.assertCountEqual(
                [(e["name"], e["cat"], e["args"]) for e in slices],
                [(e["name"], e["cat"], e["args"]) for e in measured[track]],
            )
            self.assertNotEqual(slices[0]["pid"], measured[track][0]["pid"])
            for earlier, later in pairwise(slices):
                self.assertLessEqual(earlier["ts"] + earlier["dur"], later["ts"] + 1e-6)
        end_us = max(e["ts"] + e["dur"] for slices in simulated.values() for e in slices)
        self.assertAlmostEqual(end_us / 1e6 / result["attention_s"], 1, delta=0.01)


if __name__ == "__main__":
    unittest.main()
