"""attn2dplot on what the other two programs really write."""

import json
import os
import shlex
import subprocess
import unittest
import venv
from pathlib import Path

from plotting import BIN, PlotTest

SWEEP = (
    "attn2dsim sweep --topology ethernet64 --model 2.7B --engine analytic --ranks 16,64,256 "
    "--algorithm ring-zigzag,attn2d-no,ulysses"
)
SMALL = "--algorithm attn2d-no --ranks 4 --seq 256 --heads 2 --head-dim 32 --dtype fp32"


def save(name: str, line: str) -> bytes:
    program, *arguments = shlex.split(line)
    data = subprocess.run([BIN / program, *arguments], stdout=subprocess.PIPE, check=True).stdout
    Path(name).write_bytes(data)
    return data


class RealResultsTest(PlotTest):
    def test_json_and_csv_of_a_sweep_give_the_same_pictures(self):
        save("a.json", f"{SWEEP} --format json")
        save("a.csv", f"{SWEEP} --format csv")
        found = {}
        for kind in ("scaling", "speedup", "times", "breakdown", "winners"):
            found[kind] = self.output(f"{kind} a.json --out a.svg")
            self.assertEqual(self.findings(f"{kind} a.csv"), found[kind])

        traffic = (line.split(": ") for line in found["scaling"] if "traffic" in line)
        exponents = {name: float(fit.partition("^")[2]) for _, name, fit in traffic}
        self.assertAlmostEqual(exponents["attn2d-no"], -0.5, delta=0.08)
        self.assertAlmostEqual(exponents["ring-zigzag"], 0, delta=0.03)
        self.assertRegex(found["winners"][-1], "256 GPUs.*attn2d-no .*x over ring-zigzag")

    def test_the_best_grid_goes_from_one_row_towards_one_column(self):
        flags = "--topology ethernet64 --ranks 16 --cached 64K --seq 16,1M --heads 8 --kv-heads 1"
        specs = "ring-zigzag,ring-queries,attn2d-plus:ulysses=1"
        save("a.csv", f"attn2dsim sweep {flags} --algorithm {specs} --format csv")
        few, many = self.findings("grids a.csv")
        self.assertRegex(few, r"0\.0244% new: .* the best grid is (1x16|2x8)")
        self.assertRegex(many, r"94\.1% new: .* the best grid is (16x1|8x2)")

    def test_the_parts_of_a_breakdown_add_up_to_the_step(self):
        flags = "--model 13B --ranks 4 --tp 2 --pp 2 --batch 4 --recompute full --seq 64K"
        line = f"attn2dsim --topology dgx-a100 --algorithm attn2d-no {flags} --format json"
        (result,) = json.loads(save("a.json", line))["results"]
        self.findings("breakdown a.json")
        parts_s = [bar.get_width() for bar in self.figure.axes[0].patches]
        self.assertGreaterEqual(len(parts_s), 6)
        self.assertAlmostEqual(sum(parts_s), result["step_s"])

    def test_a_title_counts_all_of_a_jobs_gpus(self):
        flags = "--topology dgx-h100 --model llama-3.1-8b --algorithm ring-zigzag --format json"
        save("a.json", f"attn2dsim plan {flags} --gpus 2048 --ranks 16")
        for finding in self.findings("breakdown a.json"):
            self.assertIn("2,048 GPUs, 16 on a sequence", finding)

    def test_a_plan_that_does_not_fit_leaves_the_others_ranked_by_step(self):
        plan = "attn2dsim plan --topology dgx-h100 --model llama-3.1-70b --algorithm ring-zigzag"
        for gpus in (2, 64):
            save(f"{gpus}.json", f"{plan} --batch 8 --gpus {gpus} --format json")
        few, many = self.findings("winners 2.json 64.json --time step")
        self.assertIn("none fits", few)
        self.assertIn("ring-zigzag", many)

    def test_each_ranks_work_on_a_pack(self):
        Path("packs.txt").write_text("2048,2048,12288\n8192,8192\n")
        line = (
            "attn2dsim --topology dgx-a100 --ranks 4 --packs packs.txt --algorithm ring,ring-zigzag"
        )
        ring, zigzag = json.loads(save("a.json", f"{line} --format json"))["results"]
        save("a.csv", f"{line} --format csv")
        self.assertEqual(self.findings("work a.csv"), self.findings("work a.json"))
        self.assertEqual(self.findings("times a.csv"), self.findings("times a.json"))
        self.findings("work a.json")
        for axes, result in zip(self.figure.axes, (zigzag, ring), strict=True):
            span, kernels = (patch.get_data().values / 1e3 for patch in axes.patches)
            self.assertAlmostEqual(span[0], result["worst_attention_s"])
            for drawn, true in zip(kernels, result["rank_compute_s"], strict=True):
                self.assertAlmostEqual(drawn, true)
        # Contiguous shards leave the first rank two short documents, and the last a long one's end.
        self.assertGreater(ring["rank_compute_s"][3], 4 * ring["rank_compute_s"][0])

    def test_a_plan_has_its_first_row_among_the_winners(self):
        line = "attn2dsim plan --topology ethernet64 --ranks 4 --heads 4 --seq 16K --format json"
        best = json.loads(save("a.json", line))["results"][0]["algorithm"].partition(":")[0]
        (finding,) = self.findings("winners a.json")
        self.assertRegex(finding, f": (tie of )?{best}[ ,]")

    def test_a_simulated_run_beside_a_measured_one(self):
        line = f"attn2dsim --topology dgx-a100 {SMALL} --trace sim.trace --format json"
        (predicted,) = json.loads(save("sim.json", line))["results"]
        line = f"attn2drun --backend cpu {SMALL} --trace run.trace --record record.json"
        (measured,) = json.loads(save("run.json", f"{line} --format json"))["results"]

        worst = f"worst {predicted['attention_s'] / measured['attention_s'] - 1:+.1%}, of 1"
        self.assertIn(worst, self.output("accuracy sim.json run.json")[-1])
        self.assertIn(worst, self.findings("accuracy sim.json record.json")[-1])
        titles = [line.rpartition(": ")[0] for line in self.output("timeline sim.trace run.trace")]
        origins = ("simulated", "measured")
        self.assertEqual(titles, [f"{measured['algorithm']}, {one}, 4 ranks" for one in origins])
        self.findings("timeline sim.trace run.trace --rank 0")
        for axes in self.figure.axes:
            self.assertEqual(len({tuple(bars.get_facecolor()[0]) for bars in axes.collections}), 3)

    def test_a_pipe_where_the_first_python_has_no_matplotlib(self):
        if not Path("/usr/lib/python3/dist-packages/matplotlib").is_dir():
            self.skipTest("needs Debian's python3-matplotlib")
        venv.create("bare", symlinks=True)
        run = subprocess.run(
            [BIN / "attn2dplot", "accuracy"],
            input=b"measured_s,predicted_s\n2,3\n",
            env=os.environ | {"PATH": f"{Path('bare/bin').resolve()}:{os.environ['PATH']}"},
            capture_output=True,
            check=False,
        )
        self.assertIn(b"worst +50.0%", run.stdout, run.stderr)
        self.assertTrue(Path("accuracy.png").read_bytes().startswith(b"\x89PNG"))


if __name__ == "__main__":
    unittest.main()
