"""Bars in groups, one group for each sequence length."""

from collections.abc import Iterator
from dataclasses import dataclass, field

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from attn2d.plot.canvas import columns_for, legend_below, panel_grid
from attn2d.plot.grouping import Series
from attn2d.plot.style import GUIDE_COLOUR, VARIANT_HATCHES, look_of
from attn2d.plot.units import short_number, tokens_text

GROUP_WIDTH = 0.84
INCHES_PER_BAR = 0.17


@dataclass
class BarSet:
    """The bars of one legend entry."""

    series: Series
    label: str
    strength: float = 1  # of its colour, against white
    heights: dict[float, float] = field(default_factory=dict)  # by length
    too_large: set[float] = field(default_factory=set)  # lengths that do not fit in memory

    def add(self, seq: float, height: float, fits: bool) -> None:
        self.heights[seq] = height
        if not fits:
            self.too_large.add(seq)

    def patch(self) -> Patch:
        colour = look_of(self.series.algorithm).colour
        red, green, blue = (1 - self.strength * (1 - part) for part in to_rgb(colour))
        hatch = VARIANT_HATCHES[self.series.variant % len(VARIANT_HATCHES)]
        return Patch(facecolor=(red, green, blue), edgecolor="white", linewidth=0.4, hatch=hatch)


def lengths_of(sets: list[BarSet]) -> list[float]:
    return sorted({seq for bars in sets for seq in bars.heights})


def draw_bar_sets(axes: Axes, sets: list[BarSet], scale: float) -> None:
    lengths = lengths_of(sets)
    width = GROUP_WIDTH / len(sets)
    for index, bars in enumerate(sets):
        offset = (index + 0.5) * width - GROUP_WIDTH / 2
        heights = [height / scale for height in bars.heights.values()]
        drawn = axes.bar([lengths.index(seq) + offset for seq in bars.heights], heights, width)
        patch = bars.patch()
        for seq, bar in zip(bars.heights, drawn, strict=True):
            bar.set(facecolor=patch.get_facecolor(), hatch=patch.get_hatch())
            bar.set(edgecolor=patch.get_edgecolor(), linewidth=patch.get_linewidth())
            if seq in bars.too_large:
                bar.set(facecolor="white", edgecolor=patch.get_facecolor(), linewidth=1.2)
        axes.bar_label(drawn, [*map(short_number, heights)], rotation=90, padding=2, fontsize=7)
    axes.set_xticks(range(len(lengths)), [*map(tokens_text, lengths)])
    axes.set(xlabel="sequence length (tokens)", xlim=(-0.55, len(lengths) - 0.45))
    axes.margins(y=0.16)
    axes.grid(axis="y")


def bar_figure(panels: dict[str, list[BarSet]]) -> tuple[Figure, list[Axes]]:
    """Empty axes of the right size, and the legend."""
    slots = max(len(lengths_of(sets)) * (len(sets) + 0.5) for sets in panels.values())
    width_inches = max(3.6, 0.8 + INCHES_PER_BAR * slots)
    columns = columns_for(len(panels)) if width_inches < 7 else 1
    figure, all_axes = panel_grid([*panels], columns, width_inches, 3)
    every_set = [bars for sets in panels.values() for bars in sets]
    handles: dict[str, Artist] = {bars.label: bars.patch() for bars in every_set}
    if any(bars.too_large for bars in every_set):
        handles["does not fit in memory"] = Patch(facecolor="white", edgecolor=GUIDE_COLOUR)
    legend_below(figure, handles)
    return figure, all_axes


def bar_findings(title: str, sets: list[BarSet], scale: float, unit: str) -> Iterator[str]:
    for bars in sets:
        values = (
            f"{short_number(height / scale)}{unit} at {tokens_text(seq)}"
            + (" (does not fit)" if seq in bars.too_large else "")
            for seq, height in sorted(bars.heights.items())
        )
        yield f"{title}: {bars.label}: {', '.join(values)}"
