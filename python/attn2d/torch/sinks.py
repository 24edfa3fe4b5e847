"""Attention sinks: one more key in each softmax, whose value is 0.

They are merged into the final O and log-sum-exp. The backward pass then needs no change: it takes
probabilities from log-sum-exp, and delta from O.
"""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from attn2d import _core
from attn2d._core import Buffer
from attn2d.torch.memory import Memory, Place
from attn2d.torch.parts import row_dot, wide_type
from attn2d.torch.streams import Step

Actions = list[tuple[int, list[int], object]]


def _lie_together(one: Buffer, other: Buffer) -> bool:
    return (one.heads, one.tokens) == (other.heads, other.tokens)


class _Site:
    """Some heads' final O and log-sum-exp. `leaving` is the step in which that O goes home."""

    def __init__(self, o: Buffer, lse: Buffer, d_o: Buffer | None, leaving: int | None) -> None:
        self.o, self.lse, self.d_o, self.leaving = o, lse, d_o, leaving
        self.outputs = [Place(o)]

    def join(self, steps: list[Step], saved: Collection[Buffer]) -> None:
        copies = (x for x in saved if x.tensor == "O" and x.slot != self.o.slot)
        self.outputs += [Place(x) for x in copies if _lie_together(x, self.lse)]
        if self.leaving is None:
            return
        step = steps[self.leaving]
        slots = {self.lse.slot, *(place.slot for place in self.outputs)}
        for index, other in enumerate(steps):
            if other.stream != step.stream and other.slots & slots:
                first, second = sorted((index, self.leaving))
                steps[second].waits.append(first)
                steps[first].is_awaited = True
        send = step.run

        def merge_and_send(memory: Memory) -> Callable[[], object] | None:
            self.merge(memory)
            return send(memory)

        step.run, step.slots = merge_and_send, step.slots | slots

    def merge(self, memory: Memory) -> None:
        if memory.sinks is None:
            return
        lse = Place(self.lse)
        scores = memory.sinks[slice(*lse.heads), None].to(wide_type(memory.dtype))
        for o in self.outputs:
            memory[o] = memory[o] * torch.sigmoid(memory[lse] - scores)
        memory[lse] = torch.logaddexp(memory[lse], scores)


def _sites(ends: dict[str, Buffer], forward: Actions, backward: Actions) -> list[_Site]:
    """One at home, or one for each chunk behind a head axis, which only O leaves."""
    home, whole_lse = ends["O"], ends["LSE"]
    if _lie_together(home, whole_lse):
        return [_Site(home, whole_lse, ends.get("dO"), None)]
    copies = (action for _, _, action in forward if isinstance(action, _core.Copy))
    lses = [whole_lse, *(copy.source for copy in copies if copy.target.slot == whole_lse.slot)]
    d_os = [action.d_o for _, _, action in backward if isinstance(action, _core.RowDot)]
    sites = []
    for index, (_, _, action) in enumerate(forward):
        if isinstance(action, _core.Collective) and action.outputs[0].slot == home.slot:
            o = action.inputs[0]
            lse = next(x for x in lses if _lie_together(x, o))
            sites.append(_Site(o, lse, next((x for x in d_os if _lie_together(x, o)), None), index))
    return sites


class Sinks:
    def __init__(self, ends: dict[str, Buffer], forward: Actions, backward: Actions) -> None:
        self._sites = _sites(ends, forward, backward)
        self.slots = [x.slot for site in self._sites for x in (site.o, site.lse)]
        self.backward_slots = [site.d_o.slot for site in self._sites if site.d_o is not None]

    def join(self, steps: list[Step], saved: Collection[Buffer]) -> None:
        """Takes its place in the forward pass. `saved` is what the backward pass reads of that."""
        for site in self._sites:
            site.join(steps, saved)

    def finish(self, memory: Memory) -> list[Tensor]:
        """After the forward pass. Returns what `gradient` needs."""
        if memory.sinks is None:
            return []
        results = [memory.sinks]
        for site in self._sites:
            if site.leaving is None:
                site.merge(memory)
            results += [memory[site.outputs[0]], memory[Place(site.lse)]]
        return results

    def gradient(self, memory: Memory, sinks: Tensor, *results: Tensor) -> Tensor:
        """This rank's term of it, after the backward pass."""
        gradient = torch.zeros_like(sinks)
        for site, o, lse in zip(self._sites, results[::2], results[1::2], strict=True):
            assert site.d_o is not None
            heads = slice(*site.lse.heads)
            weights = torch.exp(sinks[heads, None] - lse)
            gradient[heads] = -(weights * row_dot(o, memory[Place(site.d_o)])).sum((0, 1, 3))
        return gradient
