"""Attention sinks: one more key in each softmax, whose value is 0.

They are merged into the final O and log-sum-exp. The backward pass then needs no change: it takes
probabilities from log-sum-exp, and delta from O.
"""

from collections.abc import Iterable

import torch
from torch import Tensor

from attn2d import _core
from attn2d._core import Buffer
from attn2d.torch.memory import Memory, Place
from attn2d.torch.parts import row_dot, wide_type
from attn2d.torch.streams import Step

Actions = list[tuple[int, list[int], object]]


class Sinks:
    """Works where the final log-sum-exp lies: at home, or behind a head axis that only O leaves."""

    def __init__(self, ends: dict[str, Buffer], forward: Actions, backward: Actions) -> None:
        self._lse = ends["LSE"]
        self._leaving: int | None = None  # the step in which O goes home
        self._o, d_o = ends["O"], ends.get("dO")
        if not self._lies_with_lse(self._o):
            for index, (_, _, action) in enumerate(forward):
                if isinstance(action, _core.Collective) and action.inputs[0].tensor == "O":
                    self._leaving, self._o = index, action.inputs[0]
            dots = (action for _, _, action in backward if isinstance(action, _core.RowDot))
            d_o = next((dot.d_o for dot in dots if self._lies_with_lse(dot.d_o)), None)
        self._d_o = None if d_o is None else Place(d_o)
        self._outputs = [Place(self._o)]
        self.slots = [self._o.slot, self._lse.slot]
        self.backward_slots = [] if d_o is None else [d_o.slot]

    def join(self, steps: list[Step], saved: Iterable[Buffer]) -> None:
        """Takes its place in the forward pass. `saved` is what the backward pass reads of that."""
        copies = (x for x in saved if x.tensor == "O" and x.slot != self._o.slot)
        self._outputs += [Place(x) for x in copies if self._lies_with_lse(x)]
        if self._leaving is None:
            return
        step = steps[self._leaving]
        slots = {self._lse.slot, *(place.slot for place in self._outputs)}
        for index, earlier in enumerate(steps[: self._leaving]):
            if earlier.stream != step.stream and earlier.slots & slots:
                step.waits.append(index)
                earlier.is_awaited = True
        send = step.run

        def merge_and_send(memory: Memory) -> None:
            self._merge(memory)
            send(memory)

        step.run, step.slots = merge_and_send, step.slots | slots

    def finish(self, memory: Memory) -> list[Tensor]:
        """After the forward pass. Returns what `gradient` needs."""
        if memory.sinks is None:
            return []
        if self._leaving is None:
            self._merge(memory)
        return [memory.sinks, memory[self._outputs[0]], memory[Place(self._lse)]]

    def gradient(self, memory: Memory, sinks: Tensor, o: Tensor, lse: Tensor) -> Tensor:
        """This rank's term of it, after the backward pass."""
        assert self._d_o is not None
        heads = slice(*self._lse.heads)
        weights = torch.exp(sinks[heads, None] - lse)
        gradient = torch.zeros_like(sinks)
        gradient[heads] = -(weights * row_dot(o, memory[self._d_o])).sum((0, 1, 3))
        return gradient

    def _lies_with_lse(self, buffer: Buffer) -> bool:
        return (buffer.heads, buffer.tokens) == (self._lse.heads, self._lse.tokens)

    def _merge(self, memory: Memory) -> None:
        if memory.sinks is None:
            return
        lse = Place(self._lse)
        scores = memory.sinks[slice(*lse.heads), None].to(wide_type(memory.dtype))
        for o in self._outputs:
            memory[o] = memory[o] * torch.sigmoid(memory[lse] - scores)
        memory[lse] = torch.logaddexp(memory[lse], scores)
