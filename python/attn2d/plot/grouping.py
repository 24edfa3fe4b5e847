"""Sorts results into panels and series, so that unlike cases never share a line or a bar."""

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable
from dataclasses import dataclass
from typing import TypeVar

from attn2d.plot.results import Result
from attn2d.plot.units import tokens_text

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)

# What makes a case, and how a title says it. Earlier fields are preferred in titles.
CASE_FIELDS = {
    "topology": "{}",
    "backend": "measured on {}",
    "model": "{}",
    "ranks": "{} GPUs",
    "seq": "{} tokens",
    "cached": "{} cached",
    "heads": "{} heads",
    "kv_heads": "{} kv heads",
    "head_dim": "head size {}",
    "v_head_dim": "V size {}",
    "batch": "batch {}",
    "layers": "{} layers",
    "pass": "{}",
    "mask": "{} mask",
    "window": "window {}",
    "documents": "documents {}",
    "packs.origin": "packs {}",
    "dtype": "{}",
    "tp": "tp {}",
    "pp": "pp {}",
    "dp": "dp {}",
    "micro_batch": "micro-batch {}",
    "engine": "{} engine",
    "transport": "over {}",
}
ALWAYS_NAMED = ("topology", "backend", "model", "ranks", "seq", "cached")


@dataclass(frozen=True)
class Panel:
    title: str
    results: list[Result]


@dataclass(frozen=True)
class Series:
    """One entry of --algorithm. Its options may change from case to case."""

    algorithm: str
    variant: int  # among the series of this algorithm
    label: str


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups: dict[Key, list[Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def case_of(result: Result, fields: Iterable[str] = CASE_FIELDS) -> tuple[object, ...]:
    return tuple(result.fields.get(field) for field in fields)


def field_text(result: Result, field: str) -> str:
    value = result.fields[field]
    if isinstance(value, float):
        value = tokens_text(value) if field in ("seq", "cached", "window") else f"{value:,.0f}"
    if field == "ranks" and (gpus := result.number("gpus")) > result.number("ranks"):
        return f"{gpus:,.0f} GPUs, {value} on a sequence"
    wording = "{} ranks" if field == "ranks" and result.is_measured else CASE_FIELDS[field]
    return (wording.removesuffix("s") if value == "1" else wording).format(value)


def title_fields(examples: list[Result], fields: list[str]) -> list[str]:
    """The usual ones, and as few others as tell the examples apart."""
    usual = list(ALWAYS_NAMED)
    if "model" not in examples[0].fields:
        usual.append("heads")
        heads = [case_of(example, ("heads", "kv_heads")) for example in examples]
        if any(query_heads != kv_heads for query_heads, kv_heads in heads):
            usual.append("kv_heads")
    named = [field for field in fields if field in usual]

    def distinct(chosen: list[str]) -> int:
        return len({case_of(example, chosen) for example in examples})

    for field in fields:
        if distinct([*named, field]) > distinct(named):
            named.append(field)
    return named


def panels_of(results: list[Result], axes: Collection[str] = ()) -> list[Panel]:
    """Within a panel, cases differ in `axes` alone."""
    fields = [field for field in CASE_FIELDS if field not in axes]
    groups = grouped(results, lambda result: case_of(result, fields)).values()
    named = title_fields([group[0] for group in groups], fields)
    return [
        Panel(", ".join(field_text(group[0], f) for f in named if f in group[0].fields), group)
        for group in groups
        if any(result.feasible for result in group)
    ]


def constant_options(results: list[Result]) -> list[str]:
    options = [result.spec.split(":")[1:] for result in results]
    return [option for option in options[0] if all(option in others for others in options)]


def variants_of(results: list[Result]) -> list[list[Result]]:
    """Of one algorithm: its first result in each case, its second, and so on."""
    seen: Counter[tuple[object, ...]] = Counter()

    def turn(result: Result) -> int:
        seen[case_of(result)] += 1
        return seen[case_of(result)]

    variants = []
    drawn: set[object] = set()
    for group in grouped(results, turn).values():
        feasible = [result for result in group if result.feasible]
        runs = {(result.spec, case_of(result)) for result in feasible}
        if not runs <= drawn:  # else it only repeats, as where two files overlap
            variants.append(feasible)
            drawn |= runs
    return variants


def series_of(results: list[Result]) -> dict[Result, Series]:
    """The series of each result that is to be drawn."""
    series: dict[Result, Series] = {}
    for algorithm, own in grouped(results, lambda result: result.algorithm).items():
        variants = variants_of(own)
        options = [constant_options(variant) for variant in variants]
        labels: list[str] = []
        for index, variant in enumerate(variants):
            telling = [o for o in options[index] if not all(o in others for others in options)]
            label = ":".join([algorithm, *telling])
            labels.append(f"{label} ({index + 1})" if label in labels else label)
            series |= dict.fromkeys(variant, Series(algorithm, index, labels[-1]))
    return series


def by_series(panel: Panel, series: dict[Result, Series]) -> dict[Series, list[Result]]:
    return grouped((result for result in panel.results if result in series), series.__getitem__)
