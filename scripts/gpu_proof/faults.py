"""Faults to plant, which show that the proof's checks can fail."""

import contextlib
import dataclasses
import types
from collections.abc import Iterator
from typing import Any
from unittest import mock

import torch
from attn2d.torch.kernels.family import CallMask, Family, Pair, Triple
from attn2d.torch.replay import streams

from gpu_proof.stream_model import ModelStream


@contextlib.contextmanager
def missing_wait() -> Iterator[None]:
    """Kernels do not wait for transfers: on CUDA's streams, the model's, or the CPU's threads."""
    on_threads = streams.run_on_threads

    def without_waits(work: streams.Pass) -> None:
        unordered: list[Any] = [*work.steps]
        for index in work.indices:
            # The last waits for all, or a transfer that failed would leave its peer waiting.
            waits = work.indices[:-1] if index == work.indices[-1] else []
            if unordered[index].stream == streams.COMPUTE:
                unordered[index] = types.SimpleNamespace(stream=streams.COMPUTE, waits=waits)
        on_threads(dataclasses.replace(work, steps=unordered))

    def skipping(kind: Any) -> Any:  # noqa: ANN401
        wait = kind.wait_event
        return mock.patch.object(  # only the streams of transfers have a priority
            kind, "wait_event", lambda stream, event: stream.priority and wait(stream, event)
        )

    with (
        mock.patch.object(streams, "run_on_threads", without_waits),
        skipping(torch.cuda.Stream),
        skipping(ModelStream),
    ):
        yield


@contextlib.contextmanager
def wrong_kernel() -> Iterator[None]:
    """Its scores are 1% too large."""
    forward = Family.forward

    def misscaled(family: Family, mask: CallMask, qkv: Triple, scale: float) -> Pair:
        return forward(family, mask, qkv, 1.01 * scale)

    with mock.patch.object(Family, "forward", misscaled):
        yield


def planted(fault: str) -> contextlib.AbstractContextManager[None]:
    faults = {"missing-wait": missing_wait, "wrong-kernel": wrong_kernel}
    return faults[fault]() if fault else contextlib.nullcontext()
