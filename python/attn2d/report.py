"""The simulator's JSON, as objects. Times are in seconds and sizes in bytes."""

import copy
import inspect
from typing import Any

Json = dict[str, Any]


class Record:
    """A JSON object whose fields are attributes. It cannot be changed.

    Every field is reachable, also one that a subclass does not declare. A declared field that the
    JSON leaves out is None. `pass` is a word of Python's, so that field is `pass_`.
    """

    def __init__(self, fields: Json) -> None:
        vars(self)["_fields"] = fields

    def to_dict(self) -> Json:
        """A copy of the JSON object, as the command prints it."""
        return copy.deepcopy(self._json())

    def _json(self) -> Json:
        fields: Json = vars(self)["_fields"]
        return fields

    def _declared(self) -> set[str]:
        return {name for kind in type(self).__mro__ for name in inspect.get_annotations(kind)}

    def __getattr__(self, name: str) -> Any:  # noqa: ANN401
        if not name.startswith("_"):
            field = name.removesuffix("_")
            if field in self._json():
                return _wrapped(field, self._json()[field])
            if name in self._declared():
                return None
        raise AttributeError(f"{type(self).__name__} has no field '{name}'")

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} cannot be changed; see to_dict()")

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *self._json(), *self._declared()})

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Record) and self._json() == other._json()

    def __repr__(self) -> str:
        return self._summary(*self._json())

    def _summary(self, *names: str) -> str:
        shown = ((name, getattr(self, name, None)) for name in names)
        fields = (f"{name}={_brief(value)}" for name, value in shown if value not in (None, ""))
        return f"{type(self).__name__}({', '.join(fields)})"


class Workload(Record):
    """What was simulated. At the top of a sweep, a field that differs between points is None."""

    model: str | None
    heads: int
    kv_heads: int
    head_dim: int
    v_head_dim: int
    latent_dim: int | None
    top_k: int | None
    layers: int
    parameters: int | None
    attention_layers: int | None
    windowed_layers: int | None
    seq: int
    cached: int
    batch: int
    ranks: int
    dtype: str
    mask: str
    window: int | None
    documents: list[int] | None
    pass_: str


class Result(Record):
    """One algorithm's prediction. If it is not `feasible`, `reason` says why and figures are None.

    `attention_s` is one layer's attention for the whole batch. `step_s` and the fields after it are
    of the whole training step, and need a model. The manual's page on commands has every field.
    """

    algorithm: str
    feasible: bool
    reason: str
    attention_s: float | None
    forward_s: float | None
    backward_s: float | None
    compute_s: float | None
    exposed_comm_s: float | None
    sent_bytes_per_rank: int | None
    bottleneck: str | None
    speedup: float | None
    attention_range_s: list[float] | None
    worst_attention_s: float | None
    pack_attention_s: list[float] | None
    rank_compute_s: list[float] | None
    step_s: float | None
    tokens_per_s: float | None
    mfu: float | None
    peak_memory_bytes: int | None
    host_memory_bytes: int | None
    keep_attention: bool | None
    fits: bool | None
    tight: bool | None
    step_range_s: list[float] | None
    first_token_s: float | None
    next_token_s: float | None
    cache_bytes: int | None
    longest_context: int | None
    keys: str | None
    mixers: list[Record] | None
    step: Record | None
    memory: Record | None

    def __repr__(self) -> str:
        return self._summary(*_COLUMNS, "reason")


class Report(Record):
    """What `simulate` or `sweep` found, with `results` in the order of `algorithm`."""

    format: int
    workload: Workload
    packs: Record | None
    topology: str
    provenance: str
    engine: str
    gpus: int
    nodes: int
    pool: int
    assumptions: list[str]
    warnings: list[str]
    results: list[Result]

    def rows(self) -> list[Json]:
        """A flat dictionary for each result, with the columns of the command's CSV.

        >>> pandas.DataFrame(report.rows())
        """
        head = {name: value for name, value in self._json().items() if not isinstance(value, list)}
        shared = _flattened(head)
        rows = [_flattened(result) for result in self._json()["results"]]
        return [row | {name: shared[name] for name in shared if name not in row} for row in rows]

    def __repr__(self) -> str:
        results = self._json()["results"]
        shown = results[:_MOST_ROWS]
        columns = [c for c in _COLUMNS if any(result.get(c) is not None for result in shown)]
        cells = [columns, *([_cell(result.get(c)) for c in columns] for result in shown)]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        reasons = ["", *(result.get("reason", "") for result in shown)]
        lines = [self._summary("topology", "provenance", "gpus")]
        for row, reason in zip(cells, reasons, strict=True):
            lines.append("  ".join([*map(str.ljust, row, widths), reason]).rstrip())
        if len(results) > len(shown):
            lines.append(f"... and {len(results) - len(shown)} more: see rows()")
        return "\n".join(lines)


class Plan(Report):
    """What `plan` found. The fastest result that fits comes first, and `why` explains it."""

    why: str
    searched: Record
    launch: Result | None
    megatron: Result | None
    pytorch: Record


_MOST_ROWS = 40
_COLUMNS = (
    *("topology", "model", "seq", "ranks", "tp", "pp", "dp", "algorithm"),
    *("step_s", "attention_s", "sent_bytes_per_rank", "peak_memory_bytes", "fits"),
)
_TYPES: dict[str, type[Record]] = {
    "workload": Workload,
    **dict.fromkeys(("results", "launch", "megatron"), Result),
}


def _wrapped(name: str, value: object) -> object:
    if isinstance(value, list):
        return [_wrapped(name, item) for item in value]
    return _TYPES.get(name, Record)(value) if isinstance(value, dict) else value


def _flattened(fields: Json, prefix: str = "") -> Json:
    """Of two fields with one name, the first stays."""
    row: Json = {}
    for name, value in fields.items():
        column = prefix + name
        if isinstance(value, dict):
            inner = _flattened(value, "" if column == "workload" else f"{column}.")
            row |= {key: inner[key] for key in inner if key not in row}
        else:
            row.setdefault(column, copy.deepcopy(value))
    return row


def _brief(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, float) else repr(value)


def _cell(value: object) -> str:
    if value is None:
        return "-"
    return value if isinstance(value, str) else _brief(value)
