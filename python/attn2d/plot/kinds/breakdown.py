"""Where each algorithm's time goes."""

from collections.abc import Iterator

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from attn2d.plot.canvas import Picture, legend_below, panel_grid, shortened
from attn2d.plot.grouping import panels_of, series_of
from attn2d.plot.request import TIME_NAMES, Request
from attn2d.plot.results import Result
from attn2d.plot.style import ACTIVITY_COLOURS
from attn2d.plot.units import TIME_UNITS, quantity_text, unit_for

KERNELS, WAITING = "attention kernels", "exposed attention traffic"
OTHER_PARTS = {
    "GEMMs and the rest of the model": ("gemm_s", "elementwise_s", "optimizer_s"),
    "recomputation": ("recompute_s",),
    "tensor-parallel traffic": ("tensor_comm_s",),
    "weight and gradient traffic": ("weight_comm_s",),
    "pipeline": ("bubble_s", "pipeline_comm_s"),
    "waiting for the slowest replica": ("replica_wait_s",),
    "expert traffic": ("expert_comm_s",),
    "recurrent layers' traffic": ("mixer_comm_s",),
    "offloading": ("offload_s",),
    "waiting for the host": ("host_s",),
}
OTHER_COLOURS = "#BBBBBB #777777 #AA3377 #EECC66 #222222 #44AA99 #EE8866 #882255 #999933 #DDAACC"
COLOURS = {
    KERNELS: ACTIVITY_COLOURS["backward"],
    WAITING: ACTIVITY_COLOURS["transfer"],
    **dict(zip(OTHER_PARTS, OTHER_COLOURS.split(), strict=True)),
    "forward": ACTIVITY_COLOURS["forward"],
    "backward": "#222255",
}


def parts_of(result: Result, field: str) -> dict[str, float]:
    """Seconds, which add up to the field."""
    if result.is_measured:
        # The medians of the passes need not add up to the median of their sum.
        forward_s = result.number("forward_s")
        return {"forward": forward_s, "backward": max(0, result.number(field) - forward_s)}
    waiting = result.number("exposed_comm_s") / result.positive("attention_s")
    attention_s = result.number("step.attention_s" if field == "step_s" else field)
    parts = {KERNELS: attention_s * (1 - waiting), WAITING: attention_s * waiting}
    if field == "step_s":
        for name, fields in OTHER_PARTS.items():
            columns = (f"step.{part}" for part in fields)
            # Older reports have no such column.
            given = (x for x in columns if x != "step.mixer_comm_s" or x in result.fields)
            parts[name] = sum(map(result.number, given))
    return parts


def draw_stacks(axes: Axes, labels: dict[Result, str], field: str) -> Iterator[str]:
    ranked = sorted(labels, key=lambda result: (not result.fits, result.positive(field)))
    longest_s = max(result.number(field) for result in ranked)
    unit, size = unit_for(longest_s, TIME_UNITS)
    for row, result in enumerate(ranked):
        parts = {name: time_s for name, time_s in parts_of(result, field).items() if time_s > 0}
        end = 0.0
        for name, time_s in parts.items():
            axes.barh(row, time_s / size, 0.72, left=end, color=COLOURS[name], linewidth=0)
            end += time_s / size
        total_s = result.number(field)
        total = quantity_text(total_s, TIME_UNITS) + ("" if result.fits else ", does not fit")
        axes.annotate(total, (end, row), (3, 0), textcoords="offset points", va="center", size=8)
        shares = (f"{name} {time_s / total_s:.0%}" for name, time_s in parts.items())
        yield f"{labels[result]}: {total}: {', '.join(shares)}"
    axes.set_yticks(range(len(ranked)), [shortened(labels[result]) for result in ranked])
    axes.set(xlim=(0, 1.25 * longest_s / size), ylim=(len(ranked) - 0.4, -0.6))
    axes.set_xlabel(f"{TIME_NAMES[field]} ({unit})")
    axes.grid(axis="x")


def draw(request: Request) -> Picture:
    results = request.results()
    field = request.time_field(results)
    series = series_of(results)
    panels = {
        panel.title: {result: series[result].label for result in panel.results if result in series}
        for panel in panels_of(results)
    }
    height_inches = 1.1 + 0.25 * max(map(len, panels.values()))
    columns, width_inches = (1, 8) if len(panels) == 1 else (2, 5.5)
    figure, all_axes = panel_grid([*panels], columns, width_inches, height_inches)
    findings = []
    for axes, (title, labels) in zip(all_axes, panels.items(), strict=True):
        findings += [f"{title}: {line}" for line in draw_stacks(axes, labels, field)]
    used = {name for r in series for name, time_s in parts_of(r, field).items() if time_s > 0}
    handles: dict[str, Artist] = {n: Patch(color=c) for n, c in COLOURS.items() if n in used}
    legend_below(figure, handles)
    return Picture(figure, findings)
