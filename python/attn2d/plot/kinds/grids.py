"""On a KV cache: the best grid, and how far behind the others are, by the share of new tokens."""

from collections.abc import Iterator

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import NullLocator

from attn2d.plot.canvas import Picture, label_log_axis, legend_beside, panel_grid
from attn2d.plot.errors import InputError
from attn2d.plot.grouping import Series, by_series, grouped, panels_of, series_of
from attn2d.plot.request import TIME_NAMES, Request
from attn2d.plot.results import Result
from attn2d.plot.style import VARIANT_LINES, look_of


def cached(result: Result) -> float:
    return float(result.fields.get("cached", 0))


def new_share(result: Result) -> float:
    return result.positive("seq") / (result.positive("seq") + cached(result))


def share_text(share: float) -> str:
    return f"{100 * share:.3g}%"


def grid_text(result: Result) -> str:
    """As in "4x2", or "8 heads, 4x1" with a Ulysses degree; empty without a grid."""
    options = dict(option.partition("=")[::2] for option in result.spec.split(":")[1:])
    if "grid" not in options:
        return ""
    members = options.get("ulysses", "1")
    return options["grid"] if members == "1" else f"{members} by heads, {options['grid']}"


def draw_panel(axes: Axes, field: str, groups: dict[Series, list[Result]]) -> Iterator[str]:
    by_share = grouped((result for group in groups.values() for result in group), new_share)
    best_s = {share: min(r.positive(field) for r in rows) for share, rows in by_share.items()}
    handles: dict[str, Artist] = {}
    for series, results in groups.items():
        curve = dict(
            sorted((new_share(r), r.positive(field) / best_s[new_share(r)]) for r in results)
        )
        colour, marker = look_of(series.algorithm)
        style = VARIANT_LINES[series.variant % len(VARIANT_LINES)]
        (handles[series.label],) = axes.plot(
            [*curve], [*curve.values()], color=colour, marker=marker, linestyle=style
        )
    labels = {}
    for share, rows in sorted(by_share.items()):
        ranked = sorted(rows, key=lambda result: result.positive(field))
        grid = next(filter(None, map(grid_text, ranked)), "none")
        labels[share] = f"{share_text(share)}\n{grid.replace(', ', chr(10))}"
        yield f"{share_text(share)} new: {ranked[0].algorithm} is fastest; the best grid is {grid}"
    axes.set(xscale="log", yscale="log", xlabel="new tokens, and the best grid (rows x columns)")
    axes.set_ylabel(f"{TIME_NAMES[field]} over the fastest")
    axes.set_xticks([*labels], [*labels.values()], fontsize=7)
    axes.xaxis.set_minor_locator(NullLocator())
    label_log_axis(axes.yaxis, lambda ratio: f"{ratio:.3g}x")
    axes.grid()
    legend_beside(axes, handles, "")


def draw(request: Request) -> Picture:
    results = request.results()
    if len({new_share(result) for result in results}) < 2:
        raise InputError(
            "grids needs two or more shares of new tokens; "
            "make them with attn2dsim sweep --cached 128K --seq 1K,8K,64K"
        )
    field = request.time_field(results)
    series = series_of(results)
    lengths = [(r.number("seq"), r.number("seq") + cached(r)) for r in results]
    one_line = any(len(set(column)) == 1 for column in zip(*lengths, strict=True))
    panels = panels_of(results, ["seq", "cached"] if one_line else ["seq"])
    figure, all_axes = panel_grid([panel.title for panel in panels], 1, 8, 3.8)
    findings = []
    for axes, panel in zip(all_axes, panels, strict=True):
        lines = draw_panel(axes, field, by_series(panel, series))
        findings += [f"{panel.title}: {line}" for line in lines]
    return Picture(figure, findings)
