"""Predicted against measured."""

import warnings
from dataclasses import dataclass
from statistics import fmean

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from attn2d.plot.canvas import Picture, label_log_axis, legend_below, marker_handle, panel_grid
from attn2d.plot.errors import InputError
from attn2d.plot.grouping import case_of, grouped
from attn2d.plot.request import Request, value_text
from attn2d.plot.results import Result
from attn2d.plot.style import GUIDE_COLOUR, look_of, nth_look
from attn2d.plot.units import TIME_UNITS, quantity_text

# What a simulated and a measured result must share to be a pair.
RUN_FIELDS = (
    *("algorithm", "ranks", "seq", "batch", "heads", "kv_heads", "head_dim", "v_head_dim"),
    *("dtype", "mask", "window", "documents", "pass"),
)
BAND = 0.1
BAND_COLOUR = "#ECECEC"


@dataclass(frozen=True)
class Pair:
    group: str
    is_algorithm: bool  # whether the group is one
    measured_s: float
    predicted_s: float

    @property
    def error(self) -> float:
        return self.predicted_s / self.measured_s - 1


def ready_pair(row: Result) -> Pair:
    times_s = row.positive("measured_s"), row.positive("predicted_s")
    group = row.fields.get("source") or row.fields.get("group")
    if group is None and "algorithm" in row.fields:
        return Pair(row.algorithm, True, *times_s)
    return Pair(str(group or "measurements"), False, *times_s)


def mismatch(run: Result, predictions: list[Result]) -> str:
    def differences(prediction: Result) -> list[str]:
        return [f for f in RUN_FIELDS if prediction.fields.get(f) != run.fields.get(f)]

    nearest = min(predictions, key=lambda p: (p.algorithm != run.algorithm, len(differences(p))))
    field = differences(nearest)[0]
    ours, theirs = (value_text(result.fields.get(field, "none")) for result in (run, nearest))
    return f"{run.place} has `{field}` {ours}, and the nearest prediction {theirs}"


def predictions_by_run(predictions: list[Result]) -> dict[tuple[object, ...], float]:
    times_s: dict[tuple[object, ...], float] = {}
    for prediction in predictions:
        if prediction.fields.get("tp", 1) != 1 or prediction.fields.get("dp", 1) != 1:
            raise InputError(f"{prediction.place}: attn2drun has no --tp or --dp to compare with")
        time_s = prediction.positive("attention_s")
        if times_s.setdefault(case_of(prediction, RUN_FIELDS), time_s) != time_s:
            raise InputError(
                f"{prediction.place}: is a second prediction of one run; "
                "give those of one topology and engine"
            )
    return times_s


def matched_pairs(results: list[Result]) -> list[Pair]:
    runs = [result for result in results if result.is_measured]
    predictions = [result for result in results if not result.is_measured]
    if not runs or not predictions:
        raise InputError(
            "accuracy needs results of both attn2dsim and attn2drun, "
            "or rows with `measured_s` and `predicted_s`"
        )
    times_s = predictions_by_run(predictions)
    pairs = [
        Pair(run.algorithm, True, run.positive("attention_s"), times_s[case])
        for run in runs
        if (case := case_of(run, RUN_FIELDS)) in times_s
    ]
    if alone := [run for run in runs if case_of(run, RUN_FIELDS) not in times_s]:
        message = f"no prediction for {len(alone)} of {len(runs)} runs"
        message += f": {mismatch(alone[0], predictions)}"
        if not pairs:
            raise InputError(message)
        warnings.warn(message, stacklevel=1)
    return pairs


def pairs_of(results: list[Result]) -> list[Pair]:
    pairs = [ready_pair(result) for result in results if "measured_s" in result.fields]
    others = [r for r in results if "measured_s" not in r.fields and r.feasible]
    return pairs + (matched_pairs(others) if others else [])


def error_text(pairs: list[Pair]) -> str:
    errors = [pair.error for pair in pairs]
    mean, worst = fmean(map(abs, errors)), max(errors, key=abs)
    return f"mean error {mean:.1%}, worst {worst:+.1%}, of {len(errors)}"


def finish_axes(times: Axes, errors: Axes, pairs: list[Pair]) -> None:
    every_s = [time_s for pair in pairs for time_s in (pair.measured_s, pair.predicted_s)]
    ends = (min(every_s) / 1.5, max(every_s) * 1.5)
    times.plot(ends, ends, color=GUIDE_COLOUR, linewidth=0.7, zorder=1)
    times.set(xscale="log", yscale="log", xlim=ends, ylim=ends)
    times.set(xlabel="measured time", ylabel="predicted time")
    errors.axhspan(-BAND, BAND, color=BAND_COLOUR, linewidth=0, zorder=0)
    errors.axhline(0, color=GUIDE_COLOUR, linewidth=0.7, zorder=1)
    errors.set(xscale="log", xlim=ends, xlabel="measured time", ylabel="error of the prediction")
    errors.yaxis.set_major_formatter(PercentFormatter(1))
    for axis in (times.xaxis, times.yaxis, errors.xaxis):
        label_log_axis(axis, lambda value: quantity_text(value, TIME_UNITS))


def draw(request: Request) -> Picture:
    pairs = pairs_of(request.results())
    figure, (times, errors) = panel_grid(
        ["predicted against measured", error_text(pairs)], 2, 5, 3.6
    )
    handles: dict[str, Artist] = {}
    findings = []
    for index, (group, own) in enumerate(grouped(pairs, lambda pair: pair.group).items()):
        look = look_of(group) if own[0].is_algorithm else nth_look(index)
        measured_s = [pair.measured_s for pair in own]
        for axes, y in ((times, [p.predicted_s for p in own]), (errors, [p.error for p in own])):
            axes.plot(measured_s, y, look.marker, color=look.colour, markersize=4.5, alpha=0.8)
        handles[group] = marker_handle(look)
        findings.append(f"{group}: {error_text(own)}")
    finish_axes(times, errors, pairs)
    legend_below(figure, handles | {f"within {BAND:.0%}": Patch(color=BAND_COLOUR)})
    return Picture(figure, [*findings, f"all: {error_text(pairs)}"])
