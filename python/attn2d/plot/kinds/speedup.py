"""Speed-up over a baseline by length, with a panel for each model and number of GPUs."""

from dataclasses import replace

from attn2d.plot.bars import BarSet, bar_figure, bar_findings, draw_bar_sets
from attn2d.plot.canvas import Picture
from attn2d.plot.errors import InputError
from attn2d.plot.grouping import by_series, case_of, panels_of, series_of
from attn2d.plot.request import RING, TIME_NAMES, Request
from attn2d.plot.results import Result
from attn2d.plot.style import GUIDE_COLOUR


def speedups_of(results: list[Result], baseline: str, field: str) -> dict[Result, float]:
    """Of the results whose case has the baseline."""
    feasible = [result for result in results if result.feasible]
    name, *options = baseline.lower().split(":")
    baselines_s = {
        case_of(result): result.positive(field)
        for result in reversed(feasible)
        if result.algorithm == name and {*options} <= {*result.spec.split(":")}
    }
    speedups = {}
    for result in feasible:
        ranked_by = "step_s" if "step_s" in result.fields else "attention_s"
        if case_of(result) in baselines_s:
            speedups[result] = baselines_s[case_of(result)] / result.positive(field)
        elif baseline == RING and field == ranked_by and "speedup" in result.fields:
            speedups[result] = result.positive("speedup")  # a plan need not list Ring
    return speedups


def draw(request: Request) -> Picture:
    # The baseline counts even where --algorithm leaves it out of the picture.
    everything = replace(request, algorithm=None).results()
    field = request.time_field(everything)
    speedups = speedups_of(everything, request.baseline, field)
    wanted = request.chosen_specs(result.spec for result in everything)
    results = [r for r in everything if r.spec in wanted and (r in speedups or not r.feasible)]
    series = series_of(results)
    if not series:
        raise InputError(
            f"no workload has a result of {request.baseline} to compare with; "
            "add it to attn2dsim's --algorithm, or give --baseline"
        )

    panels: dict[str, list[BarSet]] = {}
    for panel in panels_of(results, ["seq"]):
        for one, own in by_series(panel, series).items():
            bars = BarSet(one, one.label)
            for result in own:
                bars.add(result.positive("seq"), speedups[result], result.fits)
            panels.setdefault(panel.title, []).append(bars)

    figure, all_axes = bar_figure(panels)
    findings: list[str] = []
    for axes, (title, sets) in zip(all_axes, panels.items(), strict=True):
        draw_bar_sets(axes, sets, 1)
        axes.axhline(1, color=GUIDE_COLOUR, linewidth=0.7, zorder=0.9)
        axes.set_ylim(0, 1.18 * max(1, *(speedups[result] for result in series)))
        axes.set_ylabel(f"speed-up over {request.baseline}\n({TIME_NAMES[field]})")
        findings += bar_findings(title, sets, 1, "x")
    return Picture(figure, findings)
