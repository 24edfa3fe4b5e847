"""Attention as an operator of torch.library, which compilers and checkpointing can see.

A plan reaches it as a tensor that holds its number, so that a new plan recompiles nothing.
"""

import itertools
import math
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from attn2d.errors import RunError
from attn2d.torch.peers import Route
from attn2d.torch.replay import Local, Replay
from attn2d.torch.replay.latent import Expander
from attn2d.torch.replay.top_k import TopK
from attn2d.torch.tensors import wide_type
from attn2d.torch.transport import Communicator

# A compiled graph saves a fixed number of tensors. Where a plan has more, the last holds the rest.
_COMPILED_SAVES = 8
_ALIGNMENT_BYTES = 16  # that kernels need
_LEARNING = ("Q", "K", "V", "sinks", "up")
_GIVEN = (*_LEARNING, "chosen", "O")  # what the backward pass may need of the caller's tensors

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


class Operands(NamedTuple):
    """Of one call. Tensors are [batch, token, head, dim]."""

    q: Tensor
    k: Tensor  # or the latent, as one head
    v: Tensor | None
    sinks: Tensor | None
    up: Tensor | None  # [heads, channels, rank], where the plan expands the latent
    chosen: Tensor | None  # an earlier selection's positions, or else the next three
    index_queries: Tensor | None
    index_keys: Tensor | None
    index_weights: Tensor | None
    scale: float
    softcap: float  # 0 is none, as for the next two
    latent_rank: int
    top_k: int

    @property
    def learning(self) -> tuple[Tensor | None, ...]:
        """As _LEARNING names them."""
        return self.q, self.k, self.v, self.sinks, self.up


@dataclass(eq=False)
class Call:
    """One layer's call of a plan."""

    replay: Replay
    communicators: Mapping[Route, Communicator]
    scale: float
    count_sent: Callable[[int], None]

    def run(
        self, backward: bool, given: Mapping[str, Tensor | None], saved: dict[int, Tensor]
    ) -> Local:
        """Leaves in `saved` what the pass ends with."""
        tensors = {name: x for name, x in given.items() if x is not None}
        if "sinks" in tensors:
            tensors["sinks"] = tensors["sinks"].to(wide_type(self.dtype))
        for name in tensors.keys() & self.replay.ends.keys():
            allocation, shape = self.replay.ends[name]
            by_token = tensors[name] if name == "sinks" else tensors[name].transpose(0, 1)
            if name == "index":  # the plan cuts it evenly among the kv heads
                by_token = pad(by_token, (0, shape[2] * shape[3] - by_token.shape[2]))
            if not by_token.is_contiguous() or by_token.data_ptr() % _ALIGNMENT_BYTES:
                by_token = by_token.clone(memory_format=torch.contiguous_format)
            saved[allocation] = by_token
        local = self._local(tensors)
        before = sum(each.sent_bytes for each in self.communicators.values())
        self.replay.run(backward, saved, self.scale, self.communicators, local)
        self.count_sent(sum(each.sent_bytes for each in self.communicators.values()) - before)
        return local

    def _local(self, given: Mapping[str, Tensor]) -> Local:
        if "chosen" not in given:
            return Expander(given["up"]) if "up" in given else None
        indexer = (given["index queries"], given["index weights"]) if "index" in given else None
        softcap = self.replay.kernels.use.softcap
        return TopK(given["chosen"], indexer, given.get("sinks"), self.scale, softcap)

    @property
    def dtype(self) -> torch.dtype:
        return self.replay.kernels.use.dtype

    def result(self, name: str, tensors: Mapping[int, Tensor]) -> Tensor:
        allocation, shape = self.replay.ends[name]
        return tensors[allocation].view(-1)[: math.prod(shape)].view(shape).transpose(0, 1)


# A call lives as long as the handle that its forward pass returned.
_calls: weakref.WeakKeyDictionary[torch.UntypedStorage, Call] = weakref.WeakKeyDictionary()


def attention(plan: Tensor, operands: Operands) -> tuple[Tensor, Tensor | None]:
    """O, and the positions that it chose. `plan` is the handle of a ContextParallel."""
    learns = any(x is not None and x.requires_grad for x in operands.learning)
    trains = torch.is_grad_enabled() and learns
    saves = _COMPILED_SAVES if trains and torch.compiler.is_compiling() else 0
    results = _forward(plan, *operands, trains, saves)
    return results[0], None if operands.index_queries is None else results[-1]


def _new_choice(q: Tensor, top_k: int) -> Tensor:
    return q.new_empty((*q.shape[:2], top_k), dtype=torch.int32)


@torch.library.custom_op("attn2d::attention", mutates_args=())
def _forward(
    plan: Tensor,
    q: Tensor,
    k: Tensor,
    v: Tensor | None,
    sinks: Tensor | None,
    up: Tensor | None,
    chosen: Tensor | None,
    index_queries: Tensor | None,
    index_keys: Tensor | None,
    index_weights: Tensor | None,
    scale: float,
    softcap: float,
    latent_rank: int,
    top_k: int,
    trains: bool,
    saves: int,
) -> list[Tensor]:
    """O, the call's handle, the bytes that the backward pass needs, and a new choice of keys.

    The bytes are in `saves` parts, if that is set.
    """
    learning, indexer = (q, k, v, sinks, up), (index_queries, index_keys, index_weights)
    operands = Operands(*learning, chosen, *indexer, scale, softcap, latent_rank, top_k)
    call: Call = _owner_of(plan)._call(operands, trains)
    choice = [] if index_queries is None else [chosen := _new_choice(q, top_k)]
    tensors: dict[int, Tensor] = {}
    names = (*_LEARNING, "chosen", "index queries", "index", "index weights")
    call.run(False, dict(zip(names, (*learning, chosen, *indexer), strict=True)), tensors)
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
    return [call.result("O", tensors), handle, *saved, *choice]


@torch.library.custom_op("attn2d::attention_backward", mutates_args=())
def _backward(
    handle: Tensor, d_o: Tensor, given: list[Tensor | None], saved: list[Tensor]
) -> list[Tensor]:
    """The gradients of those of _LEARNING that the call had."""
    call: Call = _owner_of(handle)
    tensors, start = {}, 0
    for index, (allocation, elements, wide) in enumerate(call.replay.own_saves):
        dtype = wide_type(call.dtype) if wide else call.dtype
        size = elements * dtype.itemsize
        tensors[allocation] = saved[min(index, len(saved) - 1)][start : start + size].view(dtype)
        start += size + -size % _ALIGNMENT_BYTES if index >= len(saved) - 1 else 0
    needed = dict(zip(_GIVEN, given, strict=True))
    local = call.run(True, _kept(call, needed) | {"dO": d_o}, tensors)
    gradients = [call.result(x, tensors) for x in ("dQ", "dK", "dV") if x in call.replay.ends]
    if (sinks := needed["sinks"]) is not None:
        found = local.sink_gradient if isinstance(local, TopK) else call.result("dsinks", tensors)
        gradients.append(
            sinks.new_zeros(sinks.shape) if found is None else found.view(-1).to(sinks)
        )
    if isinstance(local, Expander):
        gradients.append(local.gradient.to(call.dtype))
    return gradients


def _kept(call: Call, given: Mapping[str, Tensor | None]) -> dict[str, Tensor | None]:
    """Without those that the plan has in another form, or does not read again."""
    unread = {"Q", "K", "V", "O"} - call.replay.saved_ends
    return {name: None if name in unread else x for name, x in given.items()}


def _by_token_like(tensor: Tensor, *sizes: int) -> Tensor:
    batch, tokens, *rest = sizes or tensor.shape
    return tensor.new_empty((tokens, batch, *rest)).transpose(0, 1)


@_forward.register_fake
def _(plan: Tensor, *arguments: Any) -> list[Tensor]:  # noqa: ANN401
    *operands, _, saves = arguments
    given = Operands(*operands)
    q, width = given.q, given.latent_rank if given.v is None else given.v.shape[3]
    if given.up is not None:
        width = given.up.shape[1] - q.shape[3] + given.k.shape[3] - given.latent_rank
    sizes = (torch.library.get_ctx().new_dynamic_size() for _ in range(saves))
    saved = [q.new_empty(size, dtype=torch.uint8) for size in sizes]
    choice = [] if given.index_queries is None else [_new_choice(q, given.top_k)]
    return [_by_token_like(q, *q.shape[:3], width), torch.empty_like(plan), *saved, *choice]


@_backward.register_fake
def _(handle: Tensor, d_o: Tensor, given: list[Tensor | None], saved: list[Tensor]) -> list[Tensor]:
    return [
        _by_token_like(x) if x.dim() == 4 else x.new_empty(x.shape)
        for x in given[: len(_LEARNING)]
        if x is not None
    ]


def _save(ctx: Any, inputs: tuple[Any, ...], output: list[Tensor]) -> None:  # noqa: ANN401
    """All goes through autograd, so checkpointing frees it, and hooks may offload it."""
    o, handle, *saved = output
    operands = Operands(*inputs[1:-2])
    chosen = operands.chosen if operands.index_queries is None else saved.pop()
    given = [*operands.learning, chosen, o]
    ctx.learns = [0 < i <= len(_LEARNING) and x is not None for i, x in enumerate(inputs)]
    if type(handle) is Tensor:  # no compiler is tracing, so the plan can say what it needs
        call = ctx.call = _owner_of(handle)
        given = [*_kept(call, dict(zip(_GIVEN, given, strict=True))).values()]
    ctx.set_materialize_grads(False)  # or each saved tensor would get zeros as large as itself
    ctx.like_o = (o.shape, o.dtype, o.device)
    ctx.save_for_backward(handle, *given, *saved)


def _differentiate(ctx: Any, gradients: list[Tensor | None]) -> tuple[Tensor | None, ...]:  # noqa: ANN401
    handle, *rest = ctx.saved_tensors
    d_o, (shape, dtype, device) = gradients[0], ctx.like_o
    if d_o is None:  # the other ranks still need this one's part of the pass
        d_o = torch.zeros(shape, dtype=dtype, device=device)
    found = iter(_backward(handle, d_o, rest[: len(_GIVEN)], rest[len(_GIVEN) :]))
    return tuple(next(found) if learns else None for learns in ctx.learns)


_forward.register_autograd(_differentiate, setup_context=_save)
