#!/usr/bin/env python3
"""Regenerates the map and the tables of docs/choosing.md from attn2dsim's plans."""

import itertools
import json
import re
import statistics
import sys
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from simulator import ROOT, Json, Simulator, markdown_table, script_parser

PAGE = ROOT / "docs" / "choosing.md"
MAP = ROOT / "docs" / "figures" / "winners.png"

PLUS = "attn2d-plus"
# Heads, kv heads and head size. Without --model a plan ranks by attention alone.
SHAPES = {
    "760M": (16, 16, 96),
    "2.7B": (32, 32, 80),
    "13B": (40, 40, 128),
    "66B": (72, 72, 128),
    "175B": (96, 96, 128),
    "Llama 3 70B": (64, 8, 128),
}
ETHERNETS = ("ethernet64", "ethernet-a100")


@dataclass(frozen=True)
class Case:
    topology: str
    model: str
    gpus: int
    seq: str

    def __str__(self) -> str:
        return f"{self.model}, {self.gpus:,} GPUs, {self.seq} tokens"

    def ask(self, simulator: Simulator, *words: str) -> Json:
        shape = dict(zip(("heads", "kv_heads", "head_dim"), SHAPES[self.model], strict=True))
        return simulator.run(*words, topology=self.topology, ranks=self.gpus, seq=self.seq, **shape)


def cases(
    topologies: Iterable[str], models: Iterable[str], gpus: Iterable[int], seqs: Iterable[str]
) -> list[Case]:
    return [Case(*values) for values in itertools.product(topologies, models, gpus, seqs)]


SURVEY = cases((*ETHERNETS, "dgx-h100"), SHAPES, (64, 256, 1024), ("128K", "1M"))
MAPPED = cases(
    ("ethernet-a100", "dgx-h100"),
    ("2.7B", "Llama 3 70B"),
    (8, 16, 64, 256, 1024),
    ("16K", "128K", "1M"),
)
ABLATED = cases(("ethernet-a100", "dgx-h100"), ("175B", "Llama 3 70B"), (256,), ("128K",))
CACHED = list(itertools.product(("dgx-h100", "ethernet-a100"), ("13B", "Llama 3 70B"), (8, 64)))

# Each row keeps the ideas above it. What a spec leaves open, the planner chooses.
ONE_CHUNK = "head-chunk=4096:overlap=no"
IDEAS = {
    "The paper's `attn2d-no`": "attn2d-no:grid=16x16",
    "No transpose, lean backward gather, merge by all-to-all": (
        f"{PLUS}:ulysses=1:grid=16x16:place=1x1:{ONE_CHUNK}"
    ),
    "The best grid": f"{PLUS}:ulysses=1:place=1x1:{ONE_CHUNK}",
    "Placement, two-level collectives": f"{PLUS}:ulysses=1:{ONE_CHUNK}",
    "Head chunks": f"{PLUS}:ulysses=1",
    "Ulysses groups": PLUS,
}


class Planner:
    def __init__(self, simulator: Simulator) -> None:
        self.simulator = simulator
        self.plans: dict[tuple[Case, tuple[str, ...]], Json] = {}

    def compared_s(self, case: Case, spec: str) -> float:
        """As a comparison gives it, with its defaults."""
        return float(case.ask(self.simulator, "--algorithm", spec)["results"][0]["attention_s"])

    def plan(self, case: Case, *flags: str) -> Json:
        if (case, flags) not in self.plans:
            print(f"planning {case} on {case.topology}", *flags, file=sys.stderr)
            self.plans[case, flags] = case.ask(self.simulator, "plan", *flags)
        return self.plans[case, flags]

    def best_s(self, case: Case, specs: str, *flags: str) -> float:
        return float(self.plan(case, "--algorithm", specs, *flags)["results"][0]["attention_s"])

    def plus_s(self, case: Case) -> float:
        ranked = (row for row in self.plan(case)["results"] if row["algorithm"].startswith(PLUS))
        best = next(ranked, None)
        return float(best["attention_s"]) if best else self.best_s(case, PLUS)

    def lead(self, case: Case) -> tuple[float, str]:
        """The best rival's time over attn2d-plus's, and that rival's name."""
        results = self.plan(case)["results"]
        rival = next(row for row in results if not row["algorithm"].startswith(PLUS))
        return rival["attention_s"] / self.plus_s(case), rival["algorithm"].split(":")[0]


def survey_row(planner: Planner, topology: str) -> list[str]:
    own = [case for case in SURVEY if case.topology == topology]
    leads = [planner.lead(case)[0] for case in own]
    over_paper = [planner.best_s(case, "attn2d-no,attn2d-o") / planner.plus_s(case) for case in own]
    ratios = [statistics.geometric_mean(leads), min(leads), statistics.geometric_mean(over_paper)]
    ratios.append(max(planner.compared_s(case, PLUS) / planner.plus_s(case) for case in own))
    return [f"`{topology}`", *(f"{ratio:.3f}x" for ratio in ratios)]


def survey_table(planner: Planner) -> str:
    header = ["Cluster", "Over the best rival", "At worst", "Over the better of the paper's two"]
    header.append("Its defaults over its best, at worst")
    topologies = dict.fromkeys(case.topology for case in SURVEY)
    return markdown_table(header, (survey_row(planner, topology) for topology in topologies))


def losses_table(planner: Planner) -> str:
    leads = {case: planner.lead(case) for case in SURVEY + MAPPED}
    rows = [
        [f"`{case.topology}`", str(case), f"`{rival}`", f"{100 * (1 / lead - 1):.1f}%"]
        for case, (lead, rival) in sorted(leads.items(), key=lambda item: item[1][0])
        if lead < 0.99
    ]
    header = ["Cluster", "Case", "Winner", "Behind by"]
    return markdown_table(header, rows) if rows else "It is within 1% of the winner in every case."


def ablation_table(planner: Planner) -> str:
    header = ["Adding", *(f"{case.model} on `{case.topology}`" for case in ABLATED)]
    rows = [
        [idea, *(f"{1e3 * planner.best_s(case, spec):,.1f} ms" for case in ABLATED)]
        for idea, spec in IDEAS.items()
    ]
    for label, layout in (("every block sent", "cyclic"), ("hidden blocks not sent", "contiguous")):
        times_s = [
            planner.best_s(case, f"{PLUS}:layout={layout}", "--window", "4096") for case in ABLATED
        ]
        rows.append([f"A window of 4,096: {label}", *(f"{1e3 * s:,.1f} ms" for s in times_s)])
    return markdown_table(header, rows)


def cache_table(planner: Planner) -> str:
    """The lead over the better ring, with 128K tokens in all."""
    total, shares = 131072, (1, 128, 1024, 8192, 32768, 131071)
    rows = []
    for topology, model, gpus in CACHED:
        cells = [f"{model}, {gpus} GPUs of `{topology}`"]
        for new in shares:
            case, cached = Case(topology, model, gpus, str(new)), ("--cached", str(total - new))
            best = planner.plan(case, "--algorithm", PLUS, *cached)["results"][0]
            lead = planner.best_s(case, "ring-zigzag,ring-queries", *cached) / best["attention_s"]
            options = dict(word.split("=") for word in best["algorithm"].split(":")[1:])
            heads = "" if options["ulysses"] == "1" else f"{options['ulysses']}x"
            cells.append(f"{lead:.2f}x, {heads}{options['grid']}")
        rows.append(cells)
    return markdown_table(["New tokens", "1", "128", "1K", "8K", "32K", "all"], rows)


def draw_map(planner: Planner) -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder) / f"{index:03}.json" for index in range(len(MAPPED))]
        for case, file in zip(MAPPED, files, strict=True):
            file.write_text(json.dumps(planner.plan(case)))
        planner.simulator.plot("winners", *files, "--out", MAP)


def rewrite_page(script: str, tables: dict[str, str]) -> None:
    text = PAGE.read_text()
    for name, content in tables.items():
        opening = f"<!-- {name}: written by validation/{script} -->\n"
        block = re.compile(re.escape(opening) + r".*?(?=<!-- end -->)", re.DOTALL)
        text = block.sub(f"{opening}{content}\n", text)
    draft = PAGE.with_suffix(".tmp")
    draft.write_text(text)
    draft.replace(PAGE)


def main() -> None:
    planner = Planner(script_parser(__doc__).parse_args().simulator)
    makers = {
        "survey": survey_table,
        "losses": losses_table,
        "ablation": ablation_table,
        "cache": cache_table,
    }
    tables = {name: make(planner) for name, make in makers.items()}
    draw_map(planner)
    rewrite_page("choosing.py", tables)


if __name__ == "__main__":
    main()
