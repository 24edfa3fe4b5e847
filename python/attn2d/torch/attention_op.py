"""Attention as an operator of torch.library, which compilers and checkpointing can see.

A plan reaches it as a tensor that holds its number, so that a new plan recompiles nothing.
"""

import itertools
import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from attn2d.errors import RunError
from attn2d.torch.peers import Route
from attn2d.torch.replay import Replay
from attn2d.torch.tensors import wide_type
from attn2d.torch.transport import Communicator

# A compiled graph saves a fixed number of tensors. Where a plan has more, the last holds the rest.
_COMPILED_SAVES = 8
_ALIGNMENT_BYTES = 16  # that kernels need
_GIVEN = ("Q", "K", "V", "sinks", "O")  # what the backward pass may need of the caller's tensors

_numbers = itertools.count()
_by_number: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()


def handle_of(owner: object) -> Tensor:
    """It is good for as long as its owner lives."""
    number = next(_numbers)
    _by_number[number] = owner
    return torch.tensor(number, device="cpu")


def _owner_of(handle: Tensor) -> Any:  # noqa: ANN401
    if (owner := _by_number.get(int(handle))) is None:
        raise RunError("the plan of this backward pass is gone; hold it until the pass has run")
    return owner


@dataclass(eq=False)
class Call:
    """One layer's call of a plan."""

    replay: Replay
    communicators: Mapping[Route, Communicator]
    scale: float
    count_sent: Callable[[int], None]

    def run(self, backward: bool, given: Mapping[str, Tensor], saved: dict[int, Tensor]) -> None:
        """Leaves in `saved` what the pass ends with."""
        for name, tensor in given.items():
            by_token = tensor.transpose(0, 1) if tensor.dim() > 1 else tensor
            if not by_token.is_contiguous() or by_token.data_ptr() % _ALIGNMENT_BYTES:
                by_token = by_token.clone(memory_format=torch.contiguous_format)
            wide = name == "sinks"
            saved[self.replay.ends[name][0]] = (
                by_token.to(wide_type(self.dtype)) if wide else by_token
            )
        before = sum(each.sent_bytes for each in self.communicators.values())
        self.replay.run(backward, saved, self.scale, self.communicators)
        self.count_sent(sum(each.sent_bytes for each in self.communicators.values()) - before)

    @property
    def dtype(self) -> torch.dtype:
        return self.replay.kernels.use.dtype

    def result(self, name: str, tensors: Mapping[int, Tensor]) -> Tensor:
        allocation, shape = self.replay.ends[name]
        return tensors[allocation].view(-1)[: math.prod(shape)].view(shape).transpose(0, 1)


# A call lives as long as the handle that its forward pass returned.
_calls: weakref.WeakKeyDictionary[torch.UntypedStorage, Call] = weakref.WeakKeyDictionary()


def attention(
    plan: Tensor,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    sinks: Tensor | None,
    scale: float,
    softcap: float,
) -> Tensor:
    """`plan` is the handle of a ContextParallel."""
    tensors = (q, k, v) if sinks is None else (q, k, v, sinks)
    trains = torch.is_grad_enabled() and any(x.requires_grad for x in tensors)
    saves = _COMPILED_SAVES if trains and torch.compiler.is_compiling() else 0
    out: Tensor = _forward(plan, q, k, v, sinks, scale, softcap, trains, saves)[0]
    return out


@torch.library.custom_op("attn2d::attention", mutates_args=())
def _forward(
    plan: Tensor,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    sinks: Tensor | None,
    scale: float,
    softcap: float,
    trains: bool,
    saves: int,
) -> list[Tensor]:
    """O, the call's handle, and the bytes that the backward pass needs, in `saves` parts if set."""
    call: Call = _owner_of(plan)._call(q, k, v, sinks, scale, softcap, trains)
    tensors: dict[int, Tensor] = {}
    call.run(False, {"Q": q, "K": k, "V": v} | ({} if sinks is None else {"sinks": sinks}), tensors)
    handle = handle_of(call)
    _calls[handle.untyped_storage()] = call
    own = call.replay.own_saves if trains else []
    saved = [tensors[allocation].view(-1).view(torch.uint8) for allocation, _, _ in own]
    if len(saved) > saves > 0:
        rest = (
            torch.constant_pad_nd(x, (0, -len(x) % _ALIGNMENT_BYTES)) for x in saved[saves - 1 :]
        )
        saved[saves - 1 :] = [torch.cat([*rest])]
    saved += [q.new_empty(0, dtype=torch.uint8) for _ in range(saves - len(saved))]
    return [call.result("O", tensors), handle, *saved]


@torch.library.custom_op("attn2d::attention_backward", mutates_args=())
def _backward(
    handle: Tensor, d_o: Tensor, given: list[Tensor | None], saved: list[Tensor]
) -> list[Tensor]:
    """dQ, dK and dV, and with sinks their gradient."""
    call: Call = _owner_of(handle)
    tensors, start = {}, 0
    for index, (allocation, elements, wide) in enumerate(call.replay.own_saves):
        dtype = wide_type(call.dtype) if wide else call.dtype
        size = elements * dtype.itemsize
        tensors[allocation] = saved[min(index, len(saved) - 1)][start : start + size].view(dtype)
        start += size + -size % _ALIGNMENT_BYTES if index >= len(saved) - 1 else 0
    needed = {
        x: y
        for x, y in zip(_GIVEN, given, strict=True)
        if y is not None and x in call.replay.saved_ends
    }
    call.run(True, needed | {"dO": d_o}, tensors)
    gradients = [call.result(name, tensors) for name in ("dQ", "dK", "dV")]
    if (sinks := given[_GIVEN.index("sinks")]) is not None:
        gradients.append(call.result("dsinks", tensors).view(-1).to(sinks.dtype))
    return gradients


def _by_token_like(tensor: Tensor, *sizes: int) -> Tensor:
    batch, tokens, *rest = sizes or tensor.shape
    return tensor.new_empty((tokens, batch, *rest)).transpose(0, 1)


@_forward.register_fake
def _(
    plan: Tensor,
    q: Tensor,
    k: Tensor,
    v: Tensor,
    sinks: Tensor | None,
    scale: float,
    softcap: float,
    trains: bool,
    saves: int,
) -> list[Tensor]:
    sizes = (torch.library.get_ctx().new_dynamic_size() for _ in range(saves))
    saved = [q.new_empty(size, dtype=torch.uint8) for size in sizes]
    return [_by_token_like(q, *q.shape[:3], v.shape[3]), torch.empty_like(plan), *saved]


@_backward.register_fake
def _(handle: Tensor, d_o: Tensor, given: list[Tensor | None], saved: list[Tensor]) -> list[Tensor]:
    return [
        _by_token_like(x) if x.dim() > 1 else x.new_empty(x.shape)
        for x in given[:4]
        if x is not None
    ]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:  # noqa: ANN401
    """All goes through autograd, so checkpointing frees it, and hooks may offload it."""
    o, handle, *saved = output
    given = [*inputs[1:5], o]
    if type(handle) is Tensor:  # no compiler is tracing, so the plan can say what it needs
        call = ctx.call = _owner_of(handle)
        given = [
            x if x is None or name in call.replay.saved_ends or name == "sinks" else None
            for name, x in zip(_GIVEN, given, strict=True)
        ]
    ctx.set_materialize_grads(False)  # or each saved tensor would get zeros as large as itself
    ctx.like_o = (o.shape, o.dtype, o.device)
    ctx.save_for_backward(handle, *given, *saved)


def _differentiate(ctx: Any, gradients: list[Tensor | None]) -> tuple[Tensor | None, ...]:  # noqa: ANN401
    handle, *rest = ctx.saved_tensors
    d_o, (shape, dtype, device) = gradients[0], ctx.like_o
    if d_o is None:  # the other ranks still need this one's part of the pass
        d_o = torch.zeros(shape, dtype=dtype, device=device)
    found = _backward(handle, d_o, rest[: len(_GIVEN)], rest[len(_GIVEN) :])
    return (None, *found, *[None] * 5)[:9]


_forward.register_autograd(_differentiate, setup_context=_save)
