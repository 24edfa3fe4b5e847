"""Each rank's time in kernels under each algorithm, for packed documents."""

from statistics import fmean

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from attn2d.plot.canvas import Picture, columns_for, legend_below, panel_grid
from attn2d.plot.errors import InputError
from attn2d.plot.grouping import panels_of, series_of
from attn2d.plot.request import Request
from attn2d.plot.results import Result
from attn2d.plot.style import ACTIVITY_COLOURS
from attn2d.plot.units import TIME_UNITS, quantity_text, unit_for

KERNELS = Patch(color=ACTIVITY_COLOURS["backward"])
WAITING = Patch(color=ACTIVITY_COLOURS["transfer"], alpha=0.35)


def span_s(result: Result) -> float:
    """With several packs, the ranks' times are those of the slowest."""
    several = "worst_attention_s" in result.fields
    return result.positive("worst_attention_s" if several else "attention_s")


def draw_ranks(axes: Axes, result: Result, longest_s: float) -> str:
    unit, size = unit_for(longest_s, TIME_UNITS)
    kernels_s = result.numbers("rank_compute_s")
    edges = [rank - 0.5 for rank in range(len(kernels_s) + 1)]
    whole = [span_s(result) / size] * len(kernels_s)
    for heights, look in ((whole, WAITING), ([s / size for s in kernels_s], KERNELS)):
        axes.stairs(heights, edges, fill=True, color=look.get_facecolor(), linewidth=0)
    axes.set(xlim=(edges[0], edges[-1]), ylim=(0, 1.05 * longest_s / size))
    axes.set(xlabel="rank", ylabel=f"time ({unit})")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    busiest, mean, span = (
        quantity_text(time_s, TIME_UNITS)
        for time_s in (max(kernels_s), fmean(kernels_s), span_s(result))
    )
    return f"kernels take {mean} on average and {busiest} at most, of {span}"


def draw(request: Request) -> Picture:
    results = request.results()
    series = series_of(results)
    if not any("rank_compute_s" in result.fields for result in series):
        raise InputError(
            "no result has each rank's work; attn2dsim gives it with --documents, --packs or "
            "--lengths, where it simulates every rank (--engine exact always does)"
        )
    cases = panels_of(results)
    shown = []
    for case in cases:
        own = sorted((result for result in case.results if result in series), key=span_s)
        start = f"{case.title}: " if len(cases) > 1 else ""
        shown += [(start + series[result].label, result, span_s(own[-1])) for result in own]
    figure, all_axes = panel_grid(
        [title for title, _, _ in shown], columns_for(len(shown)), 3.6, 2.4
    )
    findings = [
        f"{title}: {draw_ranks(axes, result, longest_s)}"
        for axes, (title, result, longest_s) in zip(all_axes, shown, strict=True)
    ]
    handles: dict[str, Artist] = {"kernels": KERNELS, "waiting for transfers or ranks": WAITING}
    legend_below(figure, handles)
    return Picture(figure, findings)
