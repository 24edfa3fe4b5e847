"""The tensors of one run of a pass."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from attn2d import _core
from attn2d.torch.parts import wide_type
from attn2d.torch.peers import Route
from attn2d.torch.transport import Communicator


class Place:
    """A schedule's buffer, less its batch and the inputs' type, which come with each call."""

    def __init__(self, buffer: _core.Buffer) -> None:
        self.slot = buffer.slot
        self.rows = len(buffer.tokens)
        self.heads = buffer.heads
        self.dim = buffer.dim
        self.wide = buffer.wide
        self.is_empty = self.rows == 0 or self.heads[0] >= self.heads[1]
        self.is_new = False  # for a partial write: the slot holds something else before it


@dataclass
class Memory:
    """Tensors come from PyTorch's allocator when a slot is written, and go after its last use."""

    batch: int
    dtype: torch.dtype
    device: torch.device
    scale: float
    communicators: Mapping[Route, Communicator]
    sinks: Tensor | None = None
    slots: dict[int, Tensor] = field(default_factory=dict)
    users: dict[int, set[int]] = field(default_factory=dict)  # the streams that still need a slot
    # By delta's slot, the O that it was made from, while it is that delta.
    outputs: dict[int, Tensor] = field(default_factory=dict)

    def type_of(self, place: Place) -> torch.dtype:
        return wide_type(self.dtype) if place.wide else self.dtype

    def new(self, place: Place) -> Tensor:
        shape = (place.rows, self.batch, place.heads[1] - place.heads[0], place.dim)
        return torch.empty(shape, dtype=self.type_of(place), device=self.device)

    def __getitem__(self, place: Place) -> Tensor:
        # A schedule need not write a buffer that holds nothing.
        return self.new(place) if place.is_empty else self.slots[place.slot]

    def __setitem__(self, place: Place, value: Tensor) -> None:
        self.slots[place.slot] = value.to(self.type_of(place))
        self.outputs.pop(place.slot, None)

    def tensors_in(self, slots: Iterable[int]) -> list[Tensor]:
        return [held[slot] for slot in slots for held in (self.slots, self.outputs) if slot in held]

    def to_fill(self, place: Place) -> Tensor:
        """The tensor to write a part of."""
        self[place] = self.new(place) if place.is_new else self[place]
        return self.slots[place.slot]

    def release(self, slots: Iterable[int], stream: int) -> None:
        for slot in slots:
            self.users[slot].discard(stream)
            if not self.users[slot]:
                self.slots.pop(slot, None)
                self.outputs.pop(slot, None)
