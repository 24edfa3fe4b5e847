#!/usr/bin/env python3
"""Writes docs/validation.md, its figures and its rows as CSV, from the built programs."""

import argparse
import csv
import subprocess
from collections.abc import Iterable
from pathlib import Path
from string import Template

import comparisons as compare
import paper
from comparisons import Comparison, from_source, mean_error, worst
from fit_presets import kernel_comparisons
from simulator import DEFAULT_PROGRAM, HERE, ROOT, Simulator

TITLES = {
    "attention": "Distributed attention",
    "steps": "Training steps and prefill",
    "collectives": "Collectives",
    "kernels": "Attention kernels",
    "testbed": "The test bed",
}
# The part, the start of its sources' names, what they are, and how the model has seen them.
SUMMARY = [
    ("attention", "loongtrain", "LoongTrain, attention on 64 A100", "fitted"),
    ("attention", "ring-flash-attention-a100", "ring-flash-attention, 8 A100", "fitted"),
    ("attention", "ring-flash-attention-h800", "ring-flash-attention, 8 H800", "predicted"),
    ("steps", "loongtrain", "LoongTrain, training step on 32 A100", "predicted"),
    ("steps", "llama", "Llama 3 405B prefill, 8 to 128 H100", "one fitted"),
    ("collectives", "nccl-tests", "nccl-tests, 4 to 80 H100, 64 MiB and more", "fitted"),
    ("collectives", "a", "collectives in one node, small sizes too", "fitted"),
    ("kernels", "", "attention kernels, A100 and H100", "fitted"),
    ("testbed", "", "the test bed, 4 to 16 CPU ranks", "predicted"),
]


def markdown_table(titles: list[str], rows: Iterable[list[str]]) -> str:
    lines = ["| " + " | ".join(cells) + " |" for cells in [titles, *rows]]
    return "\n".join([lines[0], "|" + "---|" * len(titles), *lines[1:]])


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "us")
    return f"{seconds * scale:.3g} {unit}"


def comparison_cells(row: Comparison) -> list[str]:
    times = (duration(row.measured_s), duration(row.predicted_s))
    return [row.source, row.label, *times, f"{row.error:+.1%}"]


def comparison_table(rows: list[Comparison]) -> str:
    cells = map(comparison_cells, rows)
    return markdown_table(["Source", "Case", "Measured", "Predicted", "Error"], cells)


def worst_of_each_source(rows: list[Comparison], count: int = 2) -> list[Comparison]:
    by_error = sorted(rows, key=lambda row: -abs(row.error))
    sources = dict.fromkeys(row.source for row in rows)
    return [row for source in sources for row in from_source(by_error, source)[:count]]


def summary_table(parts: dict[str, list[Comparison]]) -> str:
    cells = []
    for part, prefix, description, status in SUMMARY:
        rows = from_source(parts[part], prefix)
        errors = [f"{mean_error(rows):.1%}", f"{worst(rows).error:+.1%}"]
        cells.append([description, str(len(rows)), *errors, status])
    return markdown_table(["Measurements", "Rows", "Mean error", "Worst", "Status"], cells)


def paper_tables(simulator: Simulator) -> dict[str, str]:
    claims = (
        [str(claim.number), claim.statement, claim.predicted, "hit" if claim.hit else "**miss**"]
        for claim in paper.claims(simulator)
    )
    ratios = ["Network", "Fewer bytes", "Attention", "Step, best up to 128K", "Step, 2M"]
    return {
        "claims": markdown_table(["#", "The paper", "Predicted", "Verdict"], claims),
        "speedup_sources": markdown_table(ratios, paper.speedup_sources(simulator)),
    }


def write_rows(parts: dict[str, list[Comparison]], path: Path) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(["part", "source", "label", "measured_s", "predicted_s"])
        for part, rows in parts.items():
            for row in rows:
                times = (f"{seconds:.5g}" for seconds in (row.measured_s, row.predicted_s))
                writer.writerow([part, row.source, row.label.replace("`", ""), *times])


def draw_figures(plotter: Path, rows: Path) -> None:
    for part, title in TITLES.items():
        figure = rows.with_name(f"validation-{part}.png")
        flags = ["--where", f"part={part}", "--title", title, "--out", str(figure)]
        subprocess.run(
            [str(plotter), "accuracy", str(rows), *flags], stdout=subprocess.DEVNULL, check=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulator", type=Path, default=DEFAULT_PROGRAM)
    parser.add_argument("--out", type=Path, default=ROOT / "docs", help="folder; default: docs")
    arguments = parser.parse_args()
    if not arguments.simulator.is_file():
        parser.error(f"{arguments.simulator} is missing; build it, or give --simulator")
    simulator = Simulator(arguments.simulator)

    parts = {
        "attention": compare.attention_comparisons(simulator),
        "steps": compare.step_comparisons(simulator),
        "collectives": compare.collective_comparisons(simulator),
        "kernels": kernel_comparisons(simulator),
        "testbed": compare.testbed_comparisons(simulator),
    }
    tables = {part: comparison_table(rows) for part, rows in parts.items()}
    for part in ("collectives", "kernels"):
        tables[part] = comparison_table(worst_of_each_source(parts[part]))
    tables |= {"summary": summary_table(parts)} | paper_tables(simulator)

    figures = arguments.out / "figures"
    figures.mkdir(parents=True, exist_ok=True)
    write_rows(parts, figures / "validation.csv")
    draw_figures(simulator.program.with_name("attn2dplot"), figures / "validation.csv")
    template = Template((HERE / "validation.md.in").read_text(encoding="utf-8"))
    (arguments.out / "validation.md").write_text(template.substitute(tables), encoding="utf-8")


if __name__ == "__main__":
    main()
