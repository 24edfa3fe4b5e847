"""The user's mistakes."""

import difflib
from collections.abc import Iterable


class InputError(Exception):
    """Its message says what is wrong, where, and how to mend it. The exit status is 2."""


def unknown_name(kind: str, name: str, known: Iterable[str]) -> InputError:
    names = list(dict.fromkeys(known))
    nearest = difflib.get_close_matches(name, names, n=1)
    hint = f"did you mean '{nearest[0]}'?" if nearest else f"known: {', '.join(names[:20])}"
    return InputError(f"unknown {kind} '{name}'; {hint}")
