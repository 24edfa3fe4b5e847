"""Figures, axes and legends, and their bytes."""

import io
import math
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import matplotlib
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis, XAxis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from attn2d.plot.errors import InputError
from attn2d.plot.style import Look

MAX_PANELS = 24
MAX_SIDE_INCHES = 100
MAX_LEGEND_ENTRIES = 40
MAX_LABEL_CHARACTERS = 64
DOTS_PER_INCH = 110
CHARACTERS_PER_INCH = 12
# No dates or versions, so that the same results give the same file.
METADATA: dict[str, dict[str, None]] = {
    "png": {"Software": None},
    "svg": {"Date": None, "Creator": None},
    "pdf": {"CreationDate": None, "Creator": None, "Producer": None},
}
NARROW_DOWN = "choose some with --where or --algorithm"


@dataclass(frozen=True)
class Picture:
    figure: Figure
    findings: list[str]  # what it shows, as lines for standard output


def use_style() -> None:
    matplotlib.rcdefaults()
    settings = matplotlib.rcParams
    settings["text.parse_math"] = False  # a user's dollar signs stay dollar signs
    settings["font.size"] = 9
    settings["axes.titlesize"] = 10
    settings["axes.spines.top"] = settings["axes.spines.right"] = False
    settings["axes.axisbelow"] = True
    settings["figure.constrained_layout.h_pad"] = settings["figure.constrained_layout.w_pad"] = 0.08
    settings["grid.color"] = "#E6E6E6"
    settings["legend.frameon"] = False
    settings["svg.fonttype"] = "none"
    settings["svg.hashsalt"] = "attn2dplot"
    settings["pdf.fonttype"] = 42


def shortened(label: str) -> str:
    fits = len(label) <= MAX_LABEL_CHARACTERS
    return label if fits else label[: MAX_LABEL_CHARACTERS - 1] + "…"


def wrapped(text: str, inches: float) -> str:
    return textwrap.fill(text, int(inches * CHARACTERS_PER_INCH), max_lines=3, placeholder="…")


def columns_for(panels: int) -> int:
    return panels if panels <= 3 else 3 if panels % 3 == 0 or panels % 2 else 2


def panel_grid(
    titles: list[str], columns: int, width_inches: float, height_inches: float
) -> tuple[Figure, list[Axes]]:
    """The sizes are those of one panel."""
    if len(titles) > MAX_PANELS:
        raise InputError(f"{len(titles)} panels are past the limit of {MAX_PANELS}; {NARROW_DOWN}")
    rows = math.ceil(len(titles) / columns)
    size = (columns * width_inches, rows * height_inches)
    if max(size) > MAX_SIDE_INCHES:
        raise InputError(f"the picture would be past {MAX_SIDE_INCHES} inches; {NARROW_DOWN}")
    figure = Figure(figsize=size, layout="constrained")
    all_axes = [figure.add_subplot(rows, columns, index + 1) for index in range(len(titles))]
    for axes, title in zip(all_axes, titles, strict=True):
        axes.set_title(wrapped(title, width_inches - 0.5))
    return figure, all_axes


def label_log_axis(axis: Axis, text_of: Callable[[float], str]) -> None:
    """Call it once the limits are final."""
    low, high = axis.get_view_interval()
    crowded = 150 if isinstance(axis, XAxis) else 1000  # labels are wider than they are tall
    steps = (1,) if high > crowded * low else (1, 2, 5) if high > 8 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: text_of(value)))


def marker_handle(look: Look) -> Line2D:
    return Line2D([], [], color=look.colour, marker=look.marker, linestyle="none")


def legend_labels(handles: Mapping[str, Artist]) -> list[str]:
    if len(handles) > MAX_LEGEND_ENTRIES:
        limit = f"the limit of {MAX_LEGEND_ENTRIES}"
        raise InputError(f"{len(handles)} series are past {limit}; {NARROW_DOWN}")
    # matplotlib hides a label that starts with an underscore.
    return [shortened(f" {label}" if label.startswith("_") else label) for label in handles]


def legend_below(figure: Figure, handles: Mapping[str, Artist], title: str | None = None) -> None:
    labels = legend_labels(handles)
    column_inches = 0.5 + max(map(len, labels)) / (CHARACTERS_PER_INCH + 2)
    rows = math.ceil(len(labels) / max(1, int(figure.get_figwidth() / column_inches)))
    columns = math.ceil(len(labels) / rows)
    figure.legend(
        handles.values(),
        labels,
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        ncols=columns,
        title=title,
    )


def legend_beside(axes: Axes, handles: Mapping[str, Artist], title: str) -> None:
    legend = axes.legend(
        handles.values(), legend_labels(handles), loc="upper left", bbox_to_anchor=(1, 1)
    )
    legend.set_title(title)


def render(figure: Figure, title: str | None, extension: str) -> bytes:
    if title:
        figure.suptitle(wrapped(title, 0.85 * figure.get_figwidth()), fontsize=11.5)
    for text in figure.findobj(Text):
        # Control characters would make an SVG file invalid.
        shown = (c if c.isprintable() or c == "\n" else " " for c in text.get_text())
        text.set_text("".join(shown))
    buffer = io.BytesIO()
    figure.savefig(
        buffer,
        format=extension,
        dpi=DOTS_PER_INCH,
        metadata=METADATA[extension],
        bbox_inches="tight",
    )
    return buffer.getvalue()
