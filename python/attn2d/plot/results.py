"""Results, in one form whether they come from JSON or CSV."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

from attn2d.plot.errors import InputError
from attn2d.plot.files import Source, check_format
from attn2d.plot.spreadsheet import read_csv

Value = str | float | bool

COUNTS = {
    *("format", "heads", "kv_heads", "head_dim", "v_head_dim", "layers", "seq", "batch", "ranks"),
    *("cached", "window", "gpus", "tp", "pp", "dp", "micro_batch"),
}
LISTS = {
    "rank_compute_s",
    "pack_attention_s",
    "attention_range_s",
    "step_range_s",
}  # kept as JSON text
TRUTHS = {"feasible", "fits"}
# Spreadsheets write truth values in their own language.
TRUE_WORDS = {"true", "1", "yes", "wahr", "vrai", "verdadero", "vero", "waar"}
FALSE_WORDS = {"false", "0", "no", "falsch", "faux", "falso", "onwaar"}
LARGEST_NUMBER = 1e30


def is_number(field: str) -> bool:
    is_time = field.endswith("_s") and field.rpartition(".")[2] not in LISTS
    return is_time or field in COUNTS or field in ("sent_bytes_per_rank", "speedup")


@dataclass(frozen=True, eq=False)
class Result:
    place: str  # file, and line or index
    fields: dict[str, Value]

    def get(self, field: str) -> Value:
        if field not in self.fields:
            raise InputError(f"{self.place}: has no `{field}`, which this picture needs")
        return self.fields[field]

    def number(self, field: str) -> float:
        return float(self.get(field))

    def numbers(self, field: str) -> list[float]:
        try:
            items = json.loads(str(self.get(field)))
        except (ValueError, RecursionError):
            items = None
        if not isinstance(items, list) or not items:
            raise InputError(f"{self.place}: `{field}` must be a list of numbers, as in [1.5, 2]")
        return [checked_number(item, f"{self.place}: each of `{field}`") for item in items]

    def positive(self, field: str) -> float:
        if self.number(field) < 1 / LARGEST_NUMBER:
            raise InputError(
                f"{self.place}: `{field}` is 0; if a spreadsheet rounded it, save more digits"
            )
        return self.number(field)

    @property
    def spec(self) -> str:
        return str(self.get("algorithm"))

    @property
    def algorithm(self) -> str:
        return algorithm_of(self.spec)

    @property
    def feasible(self) -> bool:
        # A plan gives no step time where nothing fits.
        is_timed = self.fields.get("fits", True) or "step_s" in self.fields
        return bool(self.fields.get("feasible", True) and is_timed)

    @property
    def fits(self) -> bool:
        return self.feasible and bool(self.fields.get("fits", True))

    @property
    def is_measured(self) -> bool:
        return "backend" in self.fields


def algorithm_of(spec: str) -> str:
    return spec.partition(":")[0]


def checked_number(value: object, place: str) -> float:
    if isinstance(value, int | float) and 0 <= value <= LARGEST_NUMBER:
        return float(value)
    raise InputError(f"{place} must be a number from 0 to {LARGEST_NUMBER:g}, not {value!r:.40}")


def typed(field: str, value: object, place: str) -> Value:
    if is_number(field):
        # A difference of two equal times may round to just below zero.
        rounded = 0.0 if isinstance(value, float) and -1e-9 < value < 0 else value
        number = checked_number(rounded, f"{place}: `{field}`")
        if field in COUNTS and not number.is_integer():
            raise InputError(f"{place}: `{field}` must be a whole number, not {number}")
        return number
    if field in TRUTHS:
        if (word := str(value).lower()) not in TRUE_WORDS | FALSE_WORDS:
            raise InputError(f"{place}: `{field}` must be true or false, not '{value}'")
        return word in TRUE_WORDS
    text = value if isinstance(value, str) else json.dumps(value)
    return text.replace(" ", "") if field == "documents" else text


def flattened(record: dict[str, object]) -> dict[str, object]:
    """Named as in our CSV. A record's own fields go before those of its workload."""
    nested = {
        (inner if name == "workload" else f"{name}.{inner}"): value
        for name, held in record.items()
        if isinstance(held, dict)
        for inner, value in held.items()
    }
    return nested | {name: held for name, held in record.items() if not isinstance(held, dict)}


def json_records(source: Source) -> Iterator[tuple[str, dict[str, object]]]:
    document = source.parse_json()
    head = document if isinstance(document, dict) else {}
    if "traceEvents" in head:
        raise InputError(f"{source.name}: is a trace; draw it with `attn2dplot timeline`")
    records = head.pop("results", None) or head.pop("measurements", None)
    if not isinstance(records, list):
        raise InputError(f"{source.name}: has no list of `results`; make it with --format json")
    shared = flattened({name: held for name, held in head.items() if not isinstance(held, list)})
    for index, record in enumerate(records, start=1):
        place = f"{source.name}, result {index}"
        if not isinstance(record, dict):
            raise InputError(f"{place}: is not an object")
        if "op" not in record:
            yield place, shared | flattened(record)
        elif record["op"] == "attention":  # from attn2drun --record
            yield place, shared | record | {"attention_s": record.get("time_s")}


def read_results(source: Source) -> list[Result]:
    results = []
    for place, record in json_records(source) if source.is_json else read_csv(source, is_number):
        fields = {n: typed(n, held, place) for n, held in record.items() if held not in (None, "")}
        check_format(int(fields.get("format", 1)), place)
        if not fields.get("cached"):
            fields.pop("cached", None)
        if "ranks" in fields:
            fields.setdefault("gpus", fields["ranks"])
        results.append(Result(place, fields))
    if not results:
        raise InputError(f"{source.name}: holds no results")
    return results
