"""One rank's program, made ready for a device, and its place in autograd."""

import dataclasses
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils._python_dispatch import _get_current_dispatch_mode, _pop_mode_temporarily
from torch.utils.checkpoint import _CachedTorchDispatchMode, _CachingTorchDispatchMode

from attn2d import _core
from attn2d.torch.kernels import Kernels
from attn2d.torch.memory import Memory, Place
from attn2d.torch.operations import PassWriter, Tables
from attn2d.torch.sinks import Actions, Sinks
from attn2d.torch.streams import Step, run_steps


@contextmanager
def hidden_from_selective_checkpointing() -> Iterator[None]:
    """So attention is recomputed as a whole, whatever the policy says of its operators.

    Selective checkpointing replays operators by their count, and keeps their results. But only the
    first call makes tables, and merges write to a kernel's result in place.
    """
    modes = (_CachingTorchDispatchMode, _CachedTorchDispatchMode)
    selective = isinstance(_get_current_dispatch_mode(), modes)
    with _pop_mode_temporarily() if selective else nullcontext():
        yield


class _Pass:
    def __init__(self, actions: Actions, writer: PassWriter, kept: Iterable[int]) -> None:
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

        forward, backward = program.actions(False), program.actions(True)
        self.sinks = Sinks(ends, forward, backward)
        gradients = [ends[name].slot for name in ("dQ", "dK", "dV") if name in ends]
        kept = gradients + self.sinks.backward_slots
        self.backward = _Pass(backward, PassWriter(tables, rank), kept)
        saved = {slot: x for slot, x in self.backward.needs.items() if x.tensor != "dO"}
        self.saved_slots = list(saved)
        kept = [*saved, ends["O"].slot, *self.sinks.slots]
        self.forward = _Pass(forward, PassWriter(tables, rank), kept)
        self.sinks.join(self.forward.steps, saved.values())
        self.routes = self.forward.routes | self.backward.routes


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
        memory.sinks = sinks
        count_sent(program.forward.run(memory))
        for_sinks = program.sinks.finish(memory)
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
        d_sinks = program.sinks.gradient(memory, *saved[count:]) if saved[count:] else None
        gradients = (memory[program.places[name]].transpose(0, 1) for name in ("dQ", "dK", "dV"))
        return None, None, None, *gradients, d_sinks


def _holding(blank: Memory, slots: Mapping[int, Tensor]) -> Memory:
    return dataclasses.replace(blank, slots=dict(slots), outputs={})
