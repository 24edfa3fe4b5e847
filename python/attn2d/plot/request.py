"""What the user asked to see."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from attn2d.plot.errors import InputError, unknown_name
from attn2d.plot.files import STANDARD_INPUT, read_source
from attn2d.plot.results import Result, Value, is_number, read_results
from attn2d.plot.units import parse_count

RING = "ring-zigzag"
TIME_NAMES = {"attention_s": "attention time of a layer", "step_s": "step time"}


@dataclass
class Request:
    """The command line, with the default of each flag."""

    kind: str = ""
    files: Iterable[str] = (STANDARD_INPUT,)
    out: Path | None = None
    title: str | None = None
    algorithm: list[str] | None = None
    where: list[str] | None = None
    time: str | None = None
    baseline: str = RING
    tie: float = 2.0  # percent
    rank: list[str] | None = None

    def results(self) -> list[Result]:
        """Those that pass the filters, infeasible ones included."""
        results = [result for name in self.files for result in read_results(read_source(name))]
        for condition in self.where or []:
            results = matching(results, condition)
        if self.algorithm:
            wanted = self.chosen_specs(result.spec for result in results)
            results = [result for result in results if result.spec in wanted]
        if not any(result.feasible for result in results):
            unsaid = "no reason given" if results[0].fields.get("fits", True) else "it does not fit"
            reason = results[0].fields.get("reason", unsaid)
            raise InputError(f"no result is feasible; {results[0].place}: {reason}")
        return results

    def chosen_specs(self, specs: Iterable[str]) -> set[str]:
        """Those with the name, and at least the options, of an entry of --algorithm."""
        parts = {spec: spec.lower().split(":") for spec in specs}
        if not self.algorithm:
            return set(parts)
        chosen: set[str] = set()
        for wanted in self.algorithm:
            name, *options = wanted.lower().split(":")
            found = {spec for spec, has in parts.items() if has[0] == name and {*options} <= {*has}}
            if not found:
                known = list(parts) if options else [has[0] for has in parts.values()]
                raise unknown_name("algorithm in these files", wanted, known)
            chosen |= found
        return chosen

    def time_field(self, results: list[Result]) -> str:
        """Without --time: the step where all have one, as in attn2dsim's tables."""
        have_steps = all("step_s" in result.fields for result in results if result.feasible)
        if self.time == "step" and not have_steps:
            raise InputError("--time step needs results that attn2dsim made with --model")
        return "step_s" if have_steps and self.time != "attention" else "attention_s"


def value_text(value: Value) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def matching(results: list[Result], condition: str) -> list[Result]:
    field, equals, listed = (part.strip() for part in condition.partition("="))
    if not equals:
        raise InputError(f"--where takes FIELD=VALUE[,VALUE...], not '{condition}'")
    texts = {r: value_text(r.fields[field]) for r in results if field in r.fields}
    if not texts:
        raise unknown_name("field", field, (name for r in results for name in r.fields))
    known = {text.lower() for text in texts.values()}
    wanted = set()
    for text in map(str.strip, listed.split(",")):
        count = parse_count(text) if is_number(field) else None
        spelling = text.lower() if count is None else value_text(count)
        if spelling not in known:
            raise unknown_name(f"`{field}` in these files", text, texts.values())
        wanted.add(spelling)
    return [result for result, text in texts.items() if text.lower() in wanted]
