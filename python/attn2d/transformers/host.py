"""Remembers the host's copy of a batch on the GPU, so that planning from it waits for nothing."""

from collections.abc import Mapping

import torch
from torch.utils.weak import WeakTensorKeyDictionary

_copies = WeakTensorKeyDictionary()  # with the version that the GPU's tensor had


def keep_host_copies(moved: Mapping[str, object], on_host: Mapping[str, object]) -> None:
    for name, x in moved.items():
        if isinstance(x, torch.Tensor) and not x.is_cpu and not x.is_inference():
            _copies[x] = (x._version, on_host[name])


def host_copy(x: torch.Tensor) -> torch.Tensor | None:
    """None if only the GPU has these values."""
    if x.is_cpu:
        return x
    return _copies[x][1] if x in _copies and _copies[x][0] == x._version else None
