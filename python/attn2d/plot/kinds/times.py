"""Time by length, with a bar for each algorithm and number of GPUs."""

from attn2d.plot.bars import BarSet, bar_figure, bar_findings, draw_bar_sets
from attn2d.plot.canvas import Picture
from attn2d.plot.grouping import Series, by_series, field_text, grouped, panels_of, series_of
from attn2d.plot.request import TIME_NAMES, Request
from attn2d.plot.results import Result
from attn2d.plot.units import TIME_UNITS, unit_for

PALEST = 0.4


def bar_sets(
    series: Series, results: list[Result], field: str, counts: list[float]
) -> list[BarSet]:
    """The more of `counts` of GPUs, the stronger the colour."""
    sets = []
    for ranks, own in sorted(grouped(results, lambda result: result.positive("ranks")).items()):
        paleness = (len(counts) - 1 - counts.index(ranks)) / max(1, len(counts) - 1)
        label = f"{series.label}, {field_text(own[0], 'ranks')}"
        bars = BarSet(series, label, 1 - (1 - PALEST) * paleness)
        for result in own:
            bars.add(result.positive("seq"), result.positive(field), result.fits)
        sets.append(bars)
    return sets


def draw(request: Request) -> Picture:
    results = request.results()
    field = request.time_field(results)
    series = series_of(results)
    counts = sorted({result.positive("ranks") for result in series})
    panels = {
        panel.title: [
            bars
            for one, own in by_series(panel, series).items()
            for bars in bar_sets(one, own, field, counts)
        ]
        for panel in panels_of(results, ["seq", "ranks"])
    }
    figure, all_axes = bar_figure(panels)
    findings: list[str] = []
    for axes, (title, sets) in zip(all_axes, panels.items(), strict=True):
        unit, size = unit_for(max(max(bars.heights.values()) for bars in sets), TIME_UNITS)
        draw_bar_sets(axes, sets, size)
        axes.set_ylabel(f"{TIME_NAMES[field]} ({unit})")
        findings += bar_findings(title, sets, size, f" {unit}")
    return Picture(figure, findings)
