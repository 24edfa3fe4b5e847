"""Reads the Chrome traces that --trace writes, alone or joined."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

from attn2d.plot.errors import InputError
from attn2d.plot.files import Source
from attn2d.plot.results import checked_number

COMPUTE_STREAM = "compute"
# The stream does not tell: an algorithm without overlap has its transfers on the compute stream.
TRANSFER_LABELS = ("send/receive", "all-gather", "reduce-scatter", "all-reduce", "all-to-all")


class Slice(NamedTuple):
    stream: str
    activity: str  # forward, backward or transfer
    start_s: float
    duration_s: float


@dataclass
class Run:
    spec: str
    origin: str  # simulated or measured
    ranks: dict[int, list[Slice]] = field(default_factory=dict)

    @property
    def end_s(self) -> float:
        return max(
            (s.start_s + s.duration_s for own in self.ranks.values() for s in own), default=0
        )


def slice_of(event: dict[str, Any], stream: str, name: str) -> Slice:
    is_transfer = str(event["name"]).startswith(TRANSFER_LABELS)
    kernel = "backward" if event["cat"] == "backward" else "forward"
    start_s, duration_s = (checked_number(event[f], f"{name}: `{f}`") / 1e6 for f in ("ts", "dur"))
    return Slice(stream, "transfer" if is_transfer else kernel, start_s, duration_s)


def runs_in(events: list[dict[str, Any]], name: str) -> list[Run]:
    runs: dict[tuple[str, str], Run] = {}
    processes: dict[int, list[Slice]] = {}
    streams: dict[tuple[int, int], str] = {}
    for event in events:
        if event["ph"] == "M" and event["name"] == "process_name":
            names = event["args"]
            origin = "measured" if str(names["name"]).endswith("(measured)") else "simulated"
            key = str(names["algorithm"]), origin
            run = runs.setdefault(key, Run(*key))
            processes[event["pid"]] = run.ranks[int(names["rank"])] = []
        elif event["ph"] == "M" and event["name"] == "thread_name":
            streams[event["pid"], event["tid"]] = str(event["args"]["name"])
        elif event["ph"] == "X":
            stream = streams[event["pid"], event["tid"]]
            processes[event["pid"]].append(slice_of(event, stream, name))
    return [run for run in runs.values() if run.end_s > 0]


def read_trace(source: Source) -> list[Run]:
    document = source.parse_json() if source.is_json else None
    events = document.get("traceEvents") if isinstance(document, dict) else document
    try:
        runs = runs_in(events, source.name) if isinstance(events, list) else []
    except (KeyError, TypeError, ValueError, OverflowError):
        runs = []
    if not runs:
        raise InputError(f"{source.name}: is not a trace as attn2dsim or attn2drun --trace writes")
    return runs
