"""One rank's program, made ready for a device, and its place in autograd."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from attn2d import _core
from attn2d.torch.kernels import Kernels
from attn2d.torch.memory import Memory, Place
from attn2d.torch.operations import PassWriter, Tables
from attn2d.torch.parts import row_dot, wide_type
from attn2d.torch.streams import Step, run_steps


class _Pass:
    def __init__(
        self,
        actions: list[tuple[int, list[int], object]],
        writer: PassWriter,
        kept: Iterable[int],
    ) -> None:
        self.steps: list[Step] = []
        for stream, waits, action in actions:
            earlier = [index for index in waits if index >= 0]
            self.steps.append(Step(stream, earlier, *writer.write(stream, action)))
            for index in earlier:
                self.steps[index].is_awaited = True
        self.needs = writer.needs
        self.routes = writer.routes
        self._users: dict[int, set[int]] = {}
        kept = set(kept)
        for step in reversed(self.steps):
            for slot in step.slots - kept:
                if step.stream not in self._users.setdefault(slot, set()):
                    self._users[slot].add(step.stream)
                    step.last_of.append(slot)

    def run(self, memory: Memory) -> int:
        """Returns the bytes that it sent."""
        memory.users = {slot: set(streams) for slot, streams in self._users.items()}
        communicators = memory.communicators.values()
        before = sum(each.sent_bytes for each in communicators)
        run_steps(self.steps, memory)
        return sum(each.sent_bytes for each in communicators) - before


class Program:
    """Tensors are [token, batch, head, dim]."""

    def __init__(
        self, schedule: _core.Schedule, rank: int, kernels: Kernels, device: torch.device
    ) -> None:
        program = schedule.program(rank)
        tables = Tables(schedule, kernels, device)
        ends = {buffer.tensor: buffer for buffer in (*program.inputs, *program.outputs)}
        self.places = {name: Place(buffer) for name, buffer in ends.items()}

        gradients = [ends[name].slot for name in ("dQ", "dK", "dV") if name in ends]
        self.backward = _Pass(program.actions(True), PassWriter(tables, rank), gradients)
        saved = {slot: x for slot, x in self.backward.needs.items() if x.tensor != "dO"}
        self.saved_slots = list(saved)
        results = saved | {ends[name].slot: ends[name] for name in ("O", "LSE")}
        self.forward = _Pass(program.actions(False), PassWriter(tables, rank), results)
        self.routes = self.forward.routes | self.backward.routes
        # Final results, here and behind a head axis, each with its log-sum-exp.
        self._finals = [
            (Place(o), Place(lse))
            for o in results.values()
            for lse in results.values()
            if (o.tensor, lse.tensor) == ("O", "LSE")
            and (o.heads, o.tokens) == (lse.heads, lse.tokens)
        ]

    def add_sinks(self, memory: Memory, sinks: Tensor) -> None:
        """Merges one more key, whose value is 0, into the results that the backward pass reads.

        That pass then needs no change: it takes probabilities from log-sum-exp, and delta from O.
        """
        changed = []
        for o, lse in self._finals:
            scores = sinks[lse.heads[0] : lse.heads[1], None].to(wide_type(memory.dtype))
            changed.append((o, memory[o] * torch.sigmoid(memory[lse] - scores)))
            changed.append((lse, torch.logaddexp(memory[lse], scores)))
        for place, value in changed:
            memory[place] = value


def _for_kernels(tensor: Tensor) -> Tensor:
    """[batch, token, ...] as [token, batch, ...]. Kernels take strides, but not any."""
    if tensor.stride(-1) != 1 or 0 in tensor.stride():
        tensor = tensor.clone(memory_format=torch.contiguous_format)
    return tensor.detach().transpose(0, 1)


class Attention(torch.autograd.Function):
    """All that the backward pass needs is saved through autograd, so checkpointing frees it."""

    @staticmethod
    def forward(
        ctx: Any,  # noqa: ANN401
        program: Program,
        blank: Memory,
        count_sent: Callable[[int], None],
        q: Tensor,
        k: Tensor,
        v: Tensor,
        sinks: Tensor | None,
    ) -> Tensor:
        places = program.places
        given = zip("QKV", (q, k, v), strict=True)
        memory = _holding(blank, {places[name].slot: _for_kernels(x) for name, x in given})
        count_sent(program.forward.run(memory))
        for_sinks = []
        if sinks is not None:
            program.add_sinks(memory, sinks)
            for_sinks = [sinks, memory[places["O"]], memory[places["LSE"]]]
        ctx.save_for_backward(*(memory.slots[slot] for slot in program.saved_slots), *for_sinks)
        ctx.call = (program, blank, count_sent)
        return memory[places["O"]].transpose(0, 1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_o: Tensor) -> tuple[Tensor | None, ...]:  # noqa: ANN401
        program, blank, count_sent = ctx.call
        saved, count = ctx.saved_tensors, len(program.saved_slots)
        d_o = _for_kernels(d_o)
        slots = dict(zip(program.saved_slots, saved[:count], strict=True))
        memory = _holding(blank, slots | {program.places["dO"].slot: d_o})
        count_sent(program.backward.run(memory))
        d_sinks = None
        if saved[count:]:
            sinks, o, lse = saved[count:]
            weights = torch.exp(sinks.unsqueeze(1) - lse)
            d_sinks = -(weights * row_dot(o, d_o)).sum((0, 1, 3)).to(sinks.dtype)
        gradients = (memory[program.places[name]].transpose(0, 1) for name in ("dQ", "dK", "dV"))
        return None, None, None, *gradients, d_sinks


def _holding(blank: Memory, slots: Mapping[int, Tensor]) -> Memory:
    return dataclasses.replace(blank, slots=dict(slots), outputs={})
