"""Replays a rank plan, which C++ has made, on PyTorch's tensors."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import Protocol

import torch
from torch import Tensor

from attn2d import _core
from attn2d.errors import RunError
from attn2d.torch.kernels import Kernels
from attn2d.torch.kernels.family import CallMask, Family
from attn2d.torch.peers import Route
from attn2d.torch.replay import streams
from attn2d.torch.replay.latent import Expander
from attn2d.torch.replay.memory import Memory
from attn2d.torch.replay.plain import Plain
from attn2d.torch.replay.top_k import TopK, Visible
from attn2d.torch.tensors import from_bytes, row_tables
from attn2d.torch.transport import Communicator

Padding = tuple[tuple[int, int], ...]  # ascending ranges of positions whose keys no query sees
Local = Expander | TopK | None  # runs the steps that read what a plan has no allocation for


class Arithmetic(Protocol):
    """Does the steps between attention kernels."""

    def delta(self, o: Tensor, d_o: Tensor, delta: Tensor, makes_o: bool) -> None: ...
    def combine(self, work: _core.Combine, uses: list[int], memory: Memory) -> None: ...


@functools.cache
def has_triton(device: torch.device) -> bool:
    """It comes with PyTorch for Linux, but builds its launchers with the system's C compiler."""
    if device.type != "cuda":
        return False
    try:
        from attn2d.torch.replay.fused import Fused

        o, d_o, delta = (torch.ones(1, 1, 1, 1, device=device) for _ in range(3))
        with torch.cuda.device(device):
            Fused(o, o).delta(o, d_o, delta, False)
    except torch.OutOfMemoryError:
        raise
    except Exception as error:
        warnings.warn(f"attn2d merges slowly, since Triton fails: {error}", stacklevel=2)
        return False
    return True


def _uploaded(data: bytearray, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Without waiting for the GPU, which is still busy with the last pack."""
    return from_bytes(data, dtype).to(device, non_blocking=True)


class Replay:
    """One rank's plan, ready for a device. It serves all layers that share the plan."""

    def __init__(
        self,
        schedule: _core.Schedule,
        rank: int,
        kernels: Kernels,
        batch: int | None,
        has_collectives: bool,
        sinks: bool,
        padding: Padding,
    ) -> None:
        self.kernels = kernels
        self._padding = padding
        self._visible: dict[int, Visible] = {}
        device = kernels.use.device
        for cut in kernels.cuts:
            self.plan = _core.RankPlan(
                *(schedule, rank, cut),
                batch=batch,
                has_collectives=has_collectives,
                sinks=sinks,
                padding=padding,
            )
            self._tables = _uploaded(self.plan.tables, torch.int32, device)
            if all(kernels.family_for(self._mask(call)) for call in self.plan.kinds_of_call):
                break
        else:
            faults = "; ".join(f"{name}: {x}" for (name, _), x in kernels.faults.items() if x)
            raise RunError(f"no attention kernel gives right results for {kernels.use} ({faults})")
        self.steps, self.ends = self.plan.steps, self.plan.ends
        self._calls: dict[object, tuple[Family, CallMask]] = {}
        self.arithmetic: Arithmetic
        computes = any(isinstance(x.work, _core.Combine | _core.Delta) for x in self.steps)
        if computes and has_triton(device):
            from attn2d.torch.replay.fused import Fused

            operands = _uploaded(self.plan.operands, torch.int64, device)
            self.arithmetic = Fused(operands, row_tables(self.plan.row_runs, device))
        else:
            self.arithmetic = Plain(self.plan, device)

    @functools.cached_property
    def saved_ends(self) -> set[str]:
        """The inputs and results of the forward pass that the backward pass reads."""
        saved = {allocation for allocation, _, _ in self.plan.saved}
        return {name for name, (allocation, _) in self.ends.items() if allocation in saved}

    @functools.cached_property
    def own_saves(self) -> list[tuple[int, int, bool]]:
        """What else it reads of that pass, as in `plan.saved`."""
        ends = {allocation for allocation, _ in self.ends.values()}
        return [each for each in self.plan.saved if each[0] not in ends]

    def run(
        self,
        backward: bool,
        tensors: dict[int, Tensor],
        scale: float,
        communicators: Mapping[Route, Communicator],
        local: Local = None,
    ) -> None:
        """`tensors` has what the pass starts with by allocation, and then what it ends with."""
        work = self.make_pass(backward, tensors, scale, communicators, local)
        streams.run_pass(work, self.kernels.use.device)

    def make_pass(
        self,
        backward: bool,
        tensors: dict[int, Tensor],
        scale: float,
        communicators: Mapping[Route, Communicator],
        local: Local = None,
    ) -> streams.Pass:
        use, middle = self.kernels.use, self.plan.forward_steps
        memory = Memory(self.plan, use.dtype, use.device, tensors)

        def run_step(index: int) -> Callable[[], None] | None:
            step = self.steps[index]
            if step.stream != streams.COMPUTE:
                return self._start(step, memory, scale, communicators, local)
            memory.turn_over(2 * index)
            if wait := self._start(step, memory, scale, communicators, local):
                wait()
            memory.turn_over(2 * index + 1)
            return None

        indices = range(middle, len(self.steps)) if backward else range(middle)
        return streams.Pass(self.steps, indices, run_step)

    def _start(
        self,
        step: _core.Step,
        memory: Memory,
        scale: float,
        communicators: Mapping[Route, Communicator],
        local: Local,
    ) -> Callable[[], None] | None:
        work, route = step.work, step.route
        if isinstance(work, _core.AttentionCall):
            self._attend(work, memory, scale)
        elif isinstance(work, _core.Combine):
            self.arithmetic.combine(work, step.uses, memory)
        elif isinstance(work, _core.Messages) and route:
            among = communicators[route]
            return (among.exchange_pieces if work.in_step else among.exchange)(
                [(peer, memory.region(*region)) for peer, region in work.sends],
                [(peer, memory.region(*region)) for peer, region in work.receives],
            )
        elif isinstance(work, _core.NativeCollective) and route:
            among = communicators[route]
            outputs = [memory.region(*region) for region in work.outputs]
            inputs = [memory.region(*region) for region in work.inputs]
            if work.kind == "all-to-all":
                return among.all_to_all(outputs, inputs, work.output_splits, work.input_splits)
            if work.kind == "all-reduce":
                return among.all_reduce(outputs)
            collective = among.all_gather if work.kind == "all-gather" else among.reduce_scatter
            return collective(outputs, inputs)
        elif isinstance(work, _core.Delta):
            o, d_o, delta = (memory.view(*view) for view in work.views)
            self.arithmetic.delta(o, d_o, delta, work.makes_o)
        elif isinstance(work, _core.SinkGradient):
            lse, delta = (memory.view(*view) for view in work.views)
            heads = slice(work.first_head, work.first_head + lse.shape[2])
            sinks, gradient = (memory.tensors[self.ends[x][0]][heads] for x in ("sinks", "dsinks"))
            gradient.sub_((sinks[:, None] - lse).exp_().mul_(delta).sum((0, 1, 3)))
        elif isinstance(work, _core.Expansion):
            assert isinstance(local, Expander)
            local.run(work, [memory.view(*view) for view in work.views])
        elif isinstance(work, _core.SparseCall):
            assert isinstance(local, TopK)
            views = [view and memory.view(*view) for view in work.views]
            local.run(work.backward, views, self._visible_in(work))
        return None

    def _visible_in(self, call: _core.SparseCall) -> Visible:
        if call.key_rows not in self._visible:
            queries, keys = (view[1][0] for view in call.views[:2] if view)
            ranges = self._tables.narrow(0, call.key_rows, 2 * queries).view(-1, 2)
            on_host = memoryview(self.plan.tables).cast("i")[call.key_rows :]
            is_padding = torch.zeros(keys, dtype=torch.bool, device="cpu")
            for begin, end in self._padding:
                is_padding[begin:end] = True
            is_padding = is_padding.to(ranges.device, non_blocking=True)
            self._visible[call.key_rows] = Visible(ranges, on_host, is_padding)
        return self._visible[call.key_rows]

    def _attend(self, call: _core.AttentionCall, memory: Memory, scale: float) -> None:
        if (key := call.tables) not in self._calls:
            mask = self._mask(call)
            family = self.kernels.family_for(mask)
            assert family is not None  # its kind was tried
            self._calls[key] = (family, mask)
        family, mask = self._calls[key]
        q, k, v, *rows = (memory.view(*view) for view in call.inputs)
        if call.backward:
            results = [*family.backward(mask, (q, k, v), (rows[0], rows[1], rows[2]), scale)]
        else:
            o, lse = family.forward(mask, (q, k, v), scale)
            results = [o, lse.permute(1, 2, 0, 3)]
        for allocation, result in zip(call.results, results, strict=True):
            memory.tensors[allocation] = result.contiguous()

    def _mask(self, call: _core.AttentionCall) -> CallMask:
        queries, keys, seen = call.tables
        most_queries, most_keys = call.longest
        return CallMask(
            *(call.kind, call.window, call.dense),
            self._tables.narrow(0, queries, call.segments + 1),
            self._tables.narrow(0, keys, call.segments + 1),
            *(most_queries, most_keys),
            None if seen < 0 else self._tables.narrow(0, seen, 2 * most_queries).view(-1, 2),
        )
