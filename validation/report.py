#!/usr/bin/env python3
"""Writes docs/validation.md, its figures and its rows as CSV, from the built programs."""

import csv
from pathlib import Path
from string import Template

import comparisons as compare
import paper
from cases import first_cases, is_comparable, kernel_cases
from comparisons import Comparison, from_source, mean_error, worst
from larger_jobs import CLUSTERS, larger_jobs
from left_out import OtherClusters, OtherSteps
from serving import cache_comparisons, crossover_share
from simulator import HERE, ROOT, Simulator, markdown_table, script_parser

TITLES = {
    "clusters": "Attention on other clusters, rows that were not fitted",
    "runs": "Training steps, each source left out of the fit",
    "testbed": "The test bed",
}
# The part, the start of its sources' names, what they are, and how the model has seen them.
SUMMARY = [
    ("clusters", "", "attention on other people's clusters", "predicted"),
    ("attention", "loongtrain", "LoongTrain, attention on 64 A100", "fitted"),
    ("attention", "ring-flash-attention-a100", "ring-flash-attention, 8 A100", "fitted"),
    ("attention", "ring-flash-attention-h800", "ring-flash-attention, 8 H800", "predicted"),
    ("runs", "", "training steps, each source left out in turn", "predicted"),
    ("steps", "loongtrain", "LoongTrain, training step on 32 A100", "predicted"),
    ("steps", "llama", "Llama 3 405B prefill, 8 to 128 H100", "predicted"),
    ("cache", "meta-first", "the same on a cache: the first token", "three fitted"),
    ("cache", "meta-next", "the same: each further token", "predicted"),
    ("cache", "meta-decoding", "the same: one attention call in decoding", "predicted"),
    ("cache", "flash", "Flash-Decoding, one A100", "predicted"),
    ("collectives", "nccl-tests", "nccl-tests, 4 to 80 H100, 64 MiB and more", "fitted"),
    ("collectives", "a", "collectives in one node, small sizes too", "fitted"),
    ("kernels", "", "attention kernels, A100 and H100", "fitted"),
    ("testbed", "", "the test bed, 4 to 16 CPU ranks", "predicted"),
]


def duration(seconds: float) -> str:
    scale, unit = (1, "s") if seconds >= 1 else (1e3, "ms") if seconds >= 1e-3 else (1e6, "us")
    return f"{seconds * scale:.3g} {unit}"


def comparison_cells(row: Comparison) -> list[str]:
    times = (duration(row.measured_s), duration(row.predicted_s))
    return [row.source, row.label, *times, f"{row.error:+.1%}"]


def comparison_table(rows: list[Comparison]) -> str:
    cells = map(comparison_cells, rows)
    return markdown_table(["Source", "Case", "Measured", "Predicted", "Error"], cells)


def error_cells(rows: list[Comparison]) -> list[str]:
    return [str(len(rows)), f"{mean_error(rows):.1%}", f"{worst(rows).error:+.1%}"]


def error_table(title: str, groups: dict[str, list[Comparison]]) -> str:
    cells = ([name, *error_cells(rows)] for name, rows in groups.items())
    return markdown_table([title, "Rows", "Mean error", "Worst"], cells)


def count_text(truths: list[bool]) -> str:
    return f"{sum(truths)} of {len(truths)}"


def summary_table(parts: dict[str, list[Comparison]]) -> str:
    cells = (
        [description, *error_cells(from_source(parts[part], prefix)), status]
        for part, prefix, description, status in SUMMARY
    )
    return markdown_table(["Measurements", "Rows", "Mean error", "Worst", "Status"], cells)


def cluster_texts(clusters: OtherClusters) -> dict[str, str]:
    def on(topology: str) -> list[Comparison]:
        return clusters.held_out(lambda case: is_comparable(case) and case.topology == topology)

    def having(flag: str) -> list[Comparison]:
        return clusters.held_out(lambda case: is_comparable(case) and bool(case.flag(flag)))

    topologies = sorted({case.topology for case, _ in clusters.results if is_comparable(case)})
    groups = {f"`{name.removesuffix('.toml')}`": on(name) for name in topologies}
    groups |= {"with a window": having("window"), "with documents": having("documents")}
    groups["not counted"] = clusters.held_out(lambda case: not is_comparable(case))
    return {
        "by_cluster": error_table("Rows that were not fitted", groups),
        "orders": count_text(clusters.right_orders()),
        "pcie_orders": count_text(clusters.right_orders("pcie-l20")),
        "attention_ranges": count_text(clusters.within_range()),
    }


def run_texts(steps: OtherSteps, rows: list[Comparison]) -> dict[str, str]:
    sources = dict.fromkeys(row.source for row in rows)
    losses = steps.layout_losses()
    missed = (f"`{run.source}` `{run.case}`, {loss:.0%}" for run, loss in losses if loss > 0.05)
    groups = {f"`{name}`": [row for row in rows if row.source == name] for name in sources}
    return {
        "by_source": error_table("Source left out", groups),
        "fitted_step_error": f"{mean_error(steps.fitted()):.1%}",
        "step_ranges": count_text(steps.within_range(rows)),
        "memory_error": f"{steps.memory_error():.1%}",
        "fused_fits": count_text(steps.right_fits(fused=True)),
        "fused_out_of_memory": count_text(steps.right_fits(fused=True, out_of_memory=True)),
        "unfused_fits": count_text(steps.right_fits(fused=False)),
        "layouts": count_text([loss <= 0.05 for _, loss in losses]),
        "missed_layouts": "; ".join(missed) or "none",
    }


def larger_jobs_table(simulator: Simulator) -> str:
    def cells(name: str) -> list[str]:
        errors = larger_jobs(simulator, name).values()
        means = (f"{mean_error(rows):.0%}" if rows else "no rows" for rows in errors)
        return [f"`{name}`", str(CLUSTERS[name].most_gpus_calibrated), *means]

    titles = ["Cluster", "Calibrated on up to (GPUs)", "From 64 MiB", "Below"]
    return markdown_table(titles, map(cells, CLUSTERS))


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


def main() -> None:
    parser = script_parser(__doc__)
    parser.add_argument("--out", type=Path, default=ROOT / "docs", help="folder; default: docs")
    arguments = parser.parse_args()
    simulator = arguments.simulator

    clusters, steps = OtherClusters(simulator), OtherSteps(simulator)
    parts = {
        "clusters": clusters.held_out(),
        "attention": compare.case_comparisons(simulator, first_cases()),
        "runs": steps.left_out(),
        "steps": compare.step_comparisons(simulator),
        "cache": cache_comparisons(simulator),
        "collectives": compare.collective_comparisons(simulator),
        "kernels": compare.case_comparisons(simulator, kernel_cases()),
        "testbed": compare.testbed_comparisons(simulator),
    }
    worst_rows = [worst(from_source(parts[part], prefix)) for part, prefix, _, _ in SUMMARY]
    tables = {
        "summary": summary_table(parts),
        "worst": comparison_table(worst_rows),
        "larger_jobs": larger_jobs_table(simulator),
        "crossover": f"{crossover_share(simulator):.1%}",
    }
    tables |= cluster_texts(clusters) | run_texts(steps, parts["runs"]) | paper_tables(simulator)

    figures = arguments.out / "figures"
    figures.mkdir(parents=True, exist_ok=True)
    write_rows(parts, figures / "validation.csv")
    for part, title in TITLES.items():
        flags = [
            f"--where=part={part}",
            f"--title={title}",
            f"--out={figures}/validation-{part}.png",
        ]
        simulator.plot("accuracy", figures / "validation.csv", *flags)
    template = Template((HERE / "validation.md.in").read_text(encoding="utf-8"))
    (arguments.out / "validation.md").write_text(template.substitute(tables), encoding="utf-8")


if __name__ == "__main__":
    main()
