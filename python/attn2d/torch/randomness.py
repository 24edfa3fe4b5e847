"""Gives dropout on a shard the distribution that it has in one process."""

import zlib
from collections.abc import Iterator
from contextlib import contextmanager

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
