"""Gives dropout and other noise the distribution that it has in one process."""

import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch


@contextmanager
def random_numbers_of_rank(rank: int, device: torch.device) -> Iterator[None]:
    """Ranks that are seeded alike draw different numbers inside, and the same ones afterwards.

    They must stay in step, since their samplers and collators have to make the same batches.
    """
    generator = torch.default_generator
    if device.type != "cpu":
        generator = torch.get_device_module(device).default_generators[device.index]
    shared = generator.get_state()
    generator.manual_seed(zlib.crc32(bytes(shared.tolist()), rank))
    unused = generator.get_state()
    try:
        yield
    finally:
        used = not torch.equal(generator.get_state(), unused)
        generator.set_state(shared)
        if used:  # so that the next call gets another seed
            torch.rand(1, device=device)


@contextmanager
def neftune_of_whole_rows(embeddings: Any, share: float) -> Iterator[None]:  # noqa: ANN401
    """NEFTune divides its noise by the root of a row's length, of which it sees only `share`."""
    alpha = vars(embeddings).get("neftune_noise_alpha")
    if alpha is None:
        yield
        return
    embeddings.neftune_noise_alpha = alpha * math.sqrt(share)
    try:
        yield
    finally:
        embeddings.neftune_noise_alpha = alpha
