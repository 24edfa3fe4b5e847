"""Each rank's kernels and transfers over time."""

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from attn2d.plot.canvas import Picture, legend_below, panel_grid
from attn2d.plot.errors import InputError
from attn2d.plot.files import read_source
from attn2d.plot.grouping import grouped
from attn2d.plot.request import Request
from attn2d.plot.results import algorithm_of
from attn2d.plot.style import ACTIVITY_COLOURS
from attn2d.plot.traces import COMPUTE_STREAM, Run, Slice, read_trace
from attn2d.plot.units import TIME_UNITS, quantity_text, unit_for

DEFAULT_RANKS = 8
# On one axis with a run that is this many times longer, a run would be a sliver.
MAX_SHARED_RATIO = 10
# Slices are parted by a white line only while that leaves them visible.
MAX_OUTLINED_SLICES = 200
ACTIVITY_NAMES = {
    "forward": "forward kernel",
    "backward": "backward kernel",
    "transfer": "transfer",
}


def shown_ranks(run: Run, wanted: list[str] | None) -> list[int]:
    known = {str(rank): rank for rank in sorted(run.ranks)}
    for rank in wanted or []:
        if rank not in known:
            raise InputError(f"--rank {rank}: {run.spec} has ranks 0 to {max(run.ranks)}")
    return sorted({known[rank] for rank in wanted}) if wanted else [*known.values()][:DEFAULT_RANKS]


def draw_lane(axes: Axes, slices: list[Slice], span: tuple[float, float], unit_s: float) -> None:
    outline = 0.3 if len(slices) <= MAX_OUTLINED_SLICES else 0
    for activity, own in grouped(slices, lambda piece: piece.activity).items():
        spans = [(piece.start_s / unit_s, piece.duration_s / unit_s) for piece in own]
        colour = ACTIVITY_COLOURS[activity]
        axes.broken_barh(spans, span, facecolor=colour, edgecolor="white", linewidth=outline)


def draw_run(axes: Axes, run: Run, ranks: list[int], end_s: float) -> None:
    unit, unit_s = unit_for(end_s, TIME_UNITS)
    used = {piece.stream for rank in ranks for piece in run.ranks[rank]}
    streams = [COMPUTE_STREAM, *sorted(used - {COMPUTE_STREAM})]
    lane = 0.8 / len(streams)
    for row, rank in enumerate(ranks):
        for stream, slices in grouped(run.ranks[rank], lambda piece: piece.stream).items():
            draw_lane(axes, slices, (row - 0.4 + lane * streams.index(stream), lane), unit_s)
    axes.set_yticks(range(len(ranks)), [f"rank {rank}" for rank in ranks])
    axes.set(xlim=(0, end_s / unit_s), ylim=(len(ranks) - 0.5, -0.5), xlabel=f"time ({unit})")
    axes.set_yticks([row + 0.5 for row in range(len(ranks))], minor=True)
    axes.tick_params(axis="y", which="both", length=0)
    axes.grid(axis="y", which="minor", color="#CCCCCC")


def run_text(run: Run) -> str:
    ranks = "1 rank" if len(run.ranks) == 1 else f"{len(run.ranks)} ranks"
    return f"{run.spec}, {run.origin}, {ranks}: {quantity_text(run.end_s, TIME_UNITS)}"


def draw(request: Request) -> Picture:
    everything = [run for name in request.files for run in read_trace(read_source(name))]
    wanted = request.chosen_specs(run.spec for run in everything)
    chosen = (run for run in everything if run.spec in wanted)
    runs = [run for own in grouped(chosen, lambda r: algorithm_of(r.spec)).values() for run in own]
    ranks = [shown_ranks(run, request.rank) for run in runs]
    titles = [*map(run_text, runs)]
    figure, all_axes = panel_grid(titles, 1, 10, 0.85 + 0.27 * max(map(len, ranks)))
    ends_s = [run.end_s for run in runs]
    for axes, run, own_ranks, own_s in zip(all_axes, runs, ranks, ends_s, strict=True):
        draw_run(axes, run, own_ranks, max(e for e in ends_s if e <= MAX_SHARED_RATIO * own_s))
    handles: dict[str, Artist] = {
        name: Patch(color=ACTIVITY_COLOURS[activity]) for activity, name in ACTIVITY_NAMES.items()
    }
    legend_below(figure, handles, "Each rank has its compute stream on top, and its others below")
    return Picture(figure, titles)
