"""Traffic and time against the number of GPUs, P."""

import math
from collections.abc import Iterator
from statistics import linear_regression

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import NullLocator

from attn2d.plot.canvas import (
    Picture,
    label_log_axis,
    legend_below,
    legend_beside,
    marker_handle,
    panel_grid,
)
from attn2d.plot.errors import InputError
from attn2d.plot.grouping import Series, by_series, panels_of, series_of
from attn2d.plot.request import TIME_NAMES, Request
from attn2d.plot.results import Result
from attn2d.plot.style import GUIDE_COLOUR, VARIANT_LINES, Look, look_of
from attn2d.plot.units import BYTE_UNITS, TIME_UNITS, quantity_text

TRAFFIC = "sent_bytes_per_rank"
QUANTITY_NAMES = {TRAFFIC: "traffic per GPU and layer", **TIME_NAMES}
MAX_TICKS = 8

Curve = dict[float, float]  # from ranks to a quantity


def fitted_exponent(curve: Curve) -> float | None:
    """The k of c P^k, by least squares on the logarithms."""
    if len(curve) < 2:
        return None
    return linear_regression([*map(math.log, curve)], [*map(math.log, curve.values())]).slope


def curve_of(results: list[Result], field: str) -> Curve:
    """One GPU sends nothing, which a logarithmic axis cannot show."""
    shown = (result for result in results if field != TRAFFIC or result.number(field) > 0)
    return dict(sorted((result.positive("ranks"), result.positive(field)) for result in shown))


def draw_guide(axes: Axes, curves: list[Curve]) -> Line2D:
    """1/sqrt(P), from where the highest curve starts."""
    first, last = min(map(min, curves)), max(map(max, curves))
    start = max(curve.get(first, 0) for curve in curves)
    ends = [start, start * math.sqrt(first / last)]
    return axes.plot([first, last], ends, ":", color=GUIDE_COLOUR, linewidth=1.3)[0]


def coincide(one: Curve, other: Curve) -> bool:
    return all(math.isclose(value, other.get(p, 0), rel_tol=0.01) for p, value in one.items())


def draw_curve(axes: Axes, series: Series, curve: Curve, too_large: set[float]) -> Line2D:
    colour, marker = look_of(series.algorithm)
    style = VARIANT_LINES[series.variant % len(VARIANT_LINES)]
    (line,) = axes.plot([*curve], [*curve.values()], color=colour, marker=marker, linestyle=style)
    hollow = {ranks: value for ranks, value in curve.items() if ranks in too_large}
    axes.plot([*hollow], [*hollow.values()], marker, color=colour, markerfacecolor="white")
    return line


def finish_axes(axes: Axes, field: str, curves: list[Curve]) -> None:
    axes.set(xscale="log", yscale="log", xlabel="GPUs that share a sequence, P")
    axes.set_ylabel(QUANTITY_NAMES[field])
    ranks = sorted({count for curve in curves for count in curve})
    ticks = ranks[:: math.ceil(len(ranks) / MAX_TICKS)]
    axes.set_xticks(ticks, [f"{count:,.0f}" for count in ticks])
    axes.xaxis.set_minor_locator(NullLocator())
    units = BYTE_UNITS if field == TRAFFIC else TIME_UNITS
    label_log_axis(axes.yaxis, lambda value: quantity_text(value, units))
    axes.grid()


def draw_quantity(axes: Axes, field: str, groups: dict[Series, list[Result]]) -> Iterator[str]:
    curves = {series: c for series, results in groups.items() if (c := curve_of(results, field))}
    if not curves:
        axes.text(0.5, 0.5, "nothing is sent", ha="center")
        axes.set_axis_off()
        return
    handles: dict[str, Artist] = {}
    # In the order in which the lines end, from the top.
    ordered = sorted(curves.items(), key=lambda item: -item[1][max(item[1])])
    for index, (series, curve) in enumerate(ordered):
        too_large = {r.number("ranks") for r in groups[series] if field == "step_s" and not r.fits}
        exponent = fitted_exponent(curve)
        fit = "" if exponent is None else f"  {round(exponent, 2) + 0:+.2f}"
        line = handles[series.label + fit] = draw_curve(axes, series, curve, too_large)
        if any(coincide(curve, later) for _, later in ordered[index + 1 :]):
            line.set(markersize=11, linewidth=3.5)  # so that it shows from under the later one
        if exponent is not None:
            yield f"{series.label}: {QUANTITY_NAMES[field]} goes as P^{fit.strip()}"
    handles["1/√P  -0.50"] = draw_guide(axes, [*curves.values()])
    finish_axes(axes, field, [*curves.values()])
    legend_beside(axes, handles, "fitted exponent of P")


def draw(request: Request) -> Picture:
    results = request.results()
    time_field = request.time_field(results) if request.time else "attention_s"
    series = series_of(results)
    panels = panels_of(results, ["ranks"])
    if all(len({result.positive("ranks") for result in panel.results}) < 2 for panel in panels):
        raise InputError(
            "scaling needs one workload on two or more numbers of ranks; "
            "make them with attn2dsim sweep --ranks 16,64,256"
        )
    height_inches = max(3.6, 1.2 + 0.2 * len(set(series.values())))
    titles = [panel.title for panel in panels for _ in range(2)]
    figure, all_axes = panel_grid(titles, 2, 5.5, height_inches)
    findings = []
    for index, panel in enumerate(panels):
        for axes, field in zip(all_axes[2 * index :], (TRAFFIC, time_field), strict=False):
            lines = draw_quantity(axes, field, by_series(panel, series))
            findings += [f"{panel.title}: {line}" for line in lines]
    if time_field == "step_s" and not all(result.fits for result in series):
        hollow = marker_handle(Look(GUIDE_COLOUR, "o"))
        hollow.set_markerfacecolor("white")
        legend_below(figure, {"does not fit in memory": hollow})
    return Picture(figure, findings)
