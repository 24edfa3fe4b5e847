"""Who wins where: a map of GPUs and lengths."""

from collections.abc import Iterator
from dataclasses import dataclass

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch, Rectangle

from attn2d.plot.canvas import Picture, legend_below, marker_handle, panel_grid
from attn2d.plot.grouping import Panel, grouped, panels_of
from attn2d.plot.request import TIME_NAMES, Request
from attn2d.plot.results import Result
from attn2d.plot.style import ink_on, look_of
from attn2d.plot.units import tokens_text

# Any way to spend the same GPUs on the same batch competes in one cell.
CELL_FIELDS = ("seq", "ranks", "tp", "pp", "dp", "micro_batch")
TIE_COLOUR = "#F0F0F0"
CELL_INCHES = (1.02, 0.62)
MAX_NAME_CHARACTERS = 13


@dataclass(frozen=True)
class Standing:
    """The algorithms that fit in one cell, each at its best setting."""

    times_s: dict[str, float]  # fastest first
    tie: float  # the largest ratio of times that is a tie

    @property
    def leaders(self) -> list[str]:
        best_s = min(self.times_s.values(), default=0)
        return [name for name, time_s in self.times_s.items() if time_s <= best_s * self.tie]

    def lead(self) -> tuple[str, str]:
        """How much faster the winner is, and than whom."""
        if len(self.times_s) == 1:
            return "alone", ""
        (_, best_s), (second, second_s), *_ = self.times_s.items()
        return f"{second_s / best_s:.2f}x", f"over {second}"

    def text(self) -> str:
        if len(self.leaders) == 1:
            return " ".join([self.leaders[0], *self.lead()]).strip()
        return f"tie of {', '.join(self.leaders)}" if self.leaders else "none fits"


def standings_of(panel: Panel, field: str, tie: float) -> dict[tuple[float, float], Standing]:
    def cell_of(result: Result) -> tuple[float, float]:
        return result.positive("gpus"), result.positive("seq")

    standings = {}
    for cell, results in sorted(grouped(panel.results, cell_of).items()):
        times_s: dict[str, float] = {}
        for time_s, name in sorted((r.positive(field), r.algorithm) for r in results if r.fits):
            times_s.setdefault(name, time_s)
        standings[cell] = Standing(times_s, tie)
    return standings


def draw_cell(axes: Axes, x: int, y: int, standing: Standing) -> None:
    leaders = standing.leaders
    colour = look_of(leaders[0]).colour if len(leaders) == 1 else TIE_COLOUR if leaders else "white"
    axes.add_patch(Rectangle((x - 0.49, y - 0.48), 0.98, 0.96, facecolor=colour))

    def write(rise: float, text: str, size: float, weight: str = "normal") -> None:
        ink = ink_on(colour)
        axes.text(x, y + rise, text, size=size, weight=weight, color=ink, ha="center", va="center")

    if len(leaders) == 1:
        lead, second = standing.lead()
        write(0.27, leaders[0][:MAX_NAME_CHARACTERS], 8, "bold")
        write(-0.01, lead, 9)
        write(-0.28, second[: MAX_NAME_CHARACTERS + 5], 7)
    elif leaders:
        write(0.2, "tie", 9)
        step = min(0.16, 0.9 / len(leaders))
        for index, name in enumerate(sorted(leaders)):
            look, offset = look_of(name), step * (index - (len(leaders) - 1) / 2)
            axes.plot(x + offset, y - 0.17, look.marker, color=look.colour, markersize=42 * step)
    else:
        write(0, "none fits", 8)


def draw_map(axes: Axes, standings: dict[tuple[float, float], Standing]) -> Iterator[str]:
    counts, lengths = (sorted(set(axis)) for axis in zip(*standings, strict=True))
    for (gpus, seq), standing in standings.items():
        draw_cell(axes, counts.index(gpus), lengths.index(seq), standing)
        yield f"{gpus:,.0f} GPUs, {tokens_text(seq)} tokens: {standing.text()}"
    axes.set_xticks(range(len(counts)), [f"{count:,.0f}" for count in counts])
    axes.set_yticks(range(len(lengths)), [*map(tokens_text, lengths)])
    axes.set(xlim=(-0.5, len(counts) - 0.5), ylim=(-0.5, len(lengths) - 0.5))
    axes.set(xlabel="GPUs", ylabel="length (tokens)")
    axes.tick_params(length=0)
    axes.set_frame_on(False)


def draw(request: Request) -> Picture:
    results = request.results()
    field = request.time_field(results)
    maps = {
        panel.title: standings_of(panel, field, 1 + request.tie / 100)
        for panel in panels_of(results, CELL_FIELDS)
    }
    width, height = (
        0.85 + inches * max(len({cell[axis] for cell in cells}) for cells in maps.values())
        for axis, inches in enumerate(CELL_INCHES)
    )
    figure, all_axes = panel_grid([*maps], min(2, len(maps)), max(width, 2.6), height)
    findings = []
    for axes, (title, standings) in zip(all_axes, maps.items(), strict=True):
        findings += [f"{title}: {line}" for line in draw_map(axes, standings)]

    leaders = {name for cells in maps.values() for cell in cells.values() for name in cell.leaders}
    handles: dict[str, Artist] = {name: marker_handle(look_of(name)) for name in sorted(leaders)}
    handles[f"tie: within {request.tie:g}%"] = Patch(color=TIE_COLOUR)
    legend_below(figure, handles, f"Shortest {TIME_NAMES[field]}, and its lead over the next")
    return Picture(figure, findings)
