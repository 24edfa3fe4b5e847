"""attn2dsim's commands as functions.

Each call starts the program. SimGrid needs a process of its own, and forking a process that has
threads, such as PyTorch's, is not safe.
"""

import functools
import json
import os
import re
import subprocess
import warnings
from collections.abc import Iterable, Mapping

from attn2d.errors import InputError, ReportWarning, RunError
from attn2d.programs import path_of
from attn2d.report import Json, Plan, Report

Item = str | int | float | os.PathLike[str]
Flag = Item | Iterable[Item] | Iterable[Iterable[int]] | None

# Linux takes 128 KiB in one argument. A list flag may be repeated, and adds up.
_ITEMS_PER_ARGUMENT = 8192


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


def _run(command: tuple[str, ...], flags: Mapping[str, Flag]) -> Json:
    data = {name: value for name in ("packs", "lengths") if (value := _numbers(flags.get(name)))}
    flags = {**flags, **dict.fromkeys(data, "/dev/stdin")}
    words = [word for name, value in flags.items() for word in _words(command, name, value)]
    output, notes = _start(
        *command, *words, "--format=json", given=json.dumps(data, default=_plain)
    )
    document: Json = json.loads(output)
    # A reader of files may warn on standard error alone.
    noted = re.findall(r"^(?:attn2dsim: )?warning: (.*)", notes, re.MULTILINE)
    for message in dict.fromkeys(noted):
        warnings.warn(message, ReportWarning, stacklevel=3)
    return document


def _numbers(value: object) -> list[object] | None:
    """A data set that is given as a list or an array, and not as a file."""
    value = _plain(value)
    if not isinstance(value, Iterable) or isinstance(value, str | bytes | Mapping):
        return None
    items = list(value)
    return None if any(isinstance(item, str | os.PathLike) for item in items) else items


def _words(command: tuple[str, ...], keyword: str, value: object) -> list[str]:
    flag = "--" + keyword.removesuffix("_").replace("_", "-")
    if flag in ("--format", "--help", "--version"):
        raise InputError(f"{flag} is for the command line; a report has to_dict() and rows()")
    value = _plain(value)
    if value is None:
        return []
    if isinstance(value, bool):
        if flag in _switches(command):
            return [flag] if value else []
        value = "yes" if value else "no"
    is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    given = value if isinstance(value, Iterable) and is_list else [value]
    items = [_text(keyword, _plain(item)) for item in given]
    if not items or not all(items):
        raise InputError(f"{keyword} is empty; give it a value, or None")
    starts = range(0, len(items), _ITEMS_PER_ARGUMENT)
    # With the space, 262 and 144 cannot be taken for one number with its digits grouped.
    comma = ", " if all(item.isdigit() for item in items) else ","
    return [f"{flag}={comma.join(items[i : i + _ITEMS_PER_ARGUMENT])}" for i in starts]


def _plain(value: object) -> object:
    """Python's own form of NumPy's and PyTorch's numbers and arrays."""
    return value.tolist() if hasattr(value, "tolist") else value


def _text(keyword: str, item: object) -> str:
    if isinstance(item, os.PathLike):
        item = os.fsdecode(item)
    if not isinstance(item, str | int | float):
        raise InputError(
            f"{keyword} takes text, a number, a path or a list of them, not a {type(item).__name__}"
        )
    if "\0" in str(item):
        raise InputError(f"{keyword} has a null character")
    return str(item)


@functools.cache
def _switches(command: tuple[str, ...]) -> frozenset[str]:
    """The flags that take no value."""
    text, _ = _start(*command, "--help")
    return frozenset(re.findall(r"^  (--[\w-]+)(?:  |$)", text, re.MULTILINE))


def _start(*arguments: str, given: str = "") -> tuple[str, str]:
    """Standard output and error. An interrupt kills the program, whose workers die with it."""
    try:
        run = subprocess.run(
            [path_of("attn2dsim"), *arguments],
            input=given,
            capture_output=True,
            encoding="utf-8",
            errors="replace",
            check=False,
        )
    except OSError as error:
        raise RunError(f"cannot start attn2dsim: {error.strerror}") from error
    if run.returncode == 0:
        return run.stdout, run.stderr
    if run.returncode < 0:
        raise RunError(f"attn2dsim was ended by signal {-run.returncode}\n{run.stderr}".strip())
    # Progress and warnings come before the message.
    message = re.split(r"^attn2dsim: ", run.stderr, flags=re.MULTILINE)[-1].strip()
    raise InputError(message) if run.returncode == 2 else RunError(message)
