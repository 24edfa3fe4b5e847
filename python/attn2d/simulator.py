"""attn2dsim's commands as functions. They run in this process, and keep no state."""

import dataclasses
import json
import operator
import os
import threading
import warnings
from collections.abc import Iterable, Mapping

from attn2d import _core
from attn2d.errors import InputError, ReportWarning
from attn2d.programs import path_of
from attn2d.report import Json, Plan, Report


@dataclasses.dataclass(frozen=True)
class FileText:
    """The contents of a topology or a data set, in place of its path. Reports call it `name`."""

    name: str
    text: str


Item = str | int | float | os.PathLike[str] | FileText
Flag = Item | Iterable[Item] | Iterable[Iterable[int]] | None


def simulate(*, topology: Item, **flags: Flag) -> Report:
    """Compares algorithms on one cluster and workload, as `attn2dsim` does.

    Keywords are the command's flags: `kv_heads=8` is `--kv-heads 8`, and `pass_` is `--pass`. A
    value is text, a number, a path, a list, or a bool for a switch; None leaves the flag out.
    Raises InputError for bad input, and RunError if the simulation fails.

    >>> report = attn2d.simulate(topology="ethernet64", model="175B", algorithm=["ring", "usp"])
    >>> report.results[0].step_s
    """
    return Report(_run((), {"topology": topology, **flags}))


def plan(*, topology: Item, **flags: Flag) -> Plan:
    """Searches algorithms, their options and placements, as `attn2dsim plan` does.

    The fastest that fits comes first. Keywords and errors are as in `simulate`.

    >>> attn2d.plan(topology="dgx-h100", model="llama-3.1-70b", gpus=64).results[0].algorithm
    """
    return Plan(_run(("plan",), {"topology": topology, **flags}))


def sweep(*, topology: Item | Iterable[Item], **flags: Flag) -> Report:
    """`simulate` for every mix of lists of `topology`, `model`, `seq` and `ranks`, on all cores.

    >>> report = attn2d.sweep(topology="ethernet64", model="2.7B", ranks=[16, 64, 256])
    >>> pandas.DataFrame(report.rows())
    """
    return Report(_run(("sweep",), {"topology": topology, **flags}))


def deal(
    lengths: Iterable[int], *, replicas: int, micro_batches: int, max_tokens: int, hidden: int
) -> list[list[list[int]]]:
    """Deals one step's documents by their cost, as `attn2dsim --deal yes` does.

    Returns indices into `lengths`, by micro-batch and then by replica. No micro-batch gets more
    than `max_tokens`. `hidden` is the model's width. Raises InputError if the documents do not fit.

    >>> attn2d.deal([900, 50, 800, 60], replicas=2, micro_batches=1, max_tokens=1024, hidden=64)
    [[[0], [2, 3, 1]]]
    """
    try:
        hands = _core.deal(
            [*map(operator.index, lengths)], replicas, micro_batches, max_tokens, hidden
        )
    except TypeError as error:
        raise InputError("deal takes whole numbers, and a list of them for lengths") from error
    if hands is None:
        raise InputError(
            f"these documents cannot fill {replicas} x {micro_batches} micro-batches of 1 to "
            f"{max_tokens} tokens; raise max_tokens, or change micro_batches"
        )
    return [hands[first : first + replicas] for first in range(0, len(hands), replicas)]


def _run(command: tuple[str, ...], flags: Mapping[str, Flag]) -> Json:
    given: dict[str, object] = dict(flags)
    for name in ("packs", "lengths"):
        if numbers := _numbers(flags.get(name)):
            given[name] = FileText(
                f"the list of {name}", json.dumps({name: numbers}, default=_plain)
            )
    words = [*command, *(word for name, value in given.items() for word in _words(name, value))]
    document: Json = json.loads(
        _core.answer(
            [os.fsencode(word) for word in words],
            {file.name: file.text for file in given.values() if isinstance(file, FileText)},
            os.fsencode(path_of("attn2dsim")),
            threading.current_thread() is threading.main_thread(),
        )
    )
    for message in document["warnings"]:
        warnings.warn(message, ReportWarning, stacklevel=3)
    return document


def _numbers(value: object) -> list[object] | None:
    """A data set that is given as a list or an array, and not as a file."""
    value = _plain(value)
    if not isinstance(value, Iterable) or isinstance(value, str | bytes | Mapping):
        return None
    items = list(value)
    return None if any(isinstance(item, str | os.PathLike) for item in items) else items


def _words(keyword: str, value: object) -> list[str]:
    flag = "--" + keyword.removesuffix("_").replace("_", "-")
    if flag in ("--format", "--help", "--version"):
        raise InputError(f"{flag} is for the command line; a report has to_dict() and rows()")
    value = _plain(value)
    if value is None:
        return []
    if isinstance(value, bool):
        if flag in _core.switches():
            return [flag] if value else []
        value = "yes" if value else "no"
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    given = value if isinstance(value, Iterable) and is_list else [value]
    items = [_text(keyword, _plain(item)) for item in given]
    if not items or not all(items):
        raise InputError(f"{keyword} is empty; give it a value, or None")
    # With the space, 262 and 144 cannot be taken for one number with its digits grouped.
    comma = ", " if all(item.isdigit() for item in items) else ","
    return [f"{flag}={comma.join(items)}"]


def _plain(value: object) -> object:
    """Python's own form of NumPy's and PyTorch's numbers and arrays."""
    return value.tolist() if hasattr(value, "tolist") else value


def _text(keyword: str, item: object) -> str:
    if isinstance(item, FileText):
        return item.name
    if isinstance(item, os.PathLike):
        item = os.fsdecode(item)
    if not isinstance(item, str | int | float):
        raise InputError(
            f"{keyword} takes text, a number, a path or a list of them, not a {type(item).__name__}"
        )
    if "\0" in str(item):
        raise InputError(f"{keyword} has a null character")
    return str(item)
