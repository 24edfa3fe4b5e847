"""The plan that users hold."""

import functools
import math
import os
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from attn2d import _core
from attn2d.errors import InputError
from attn2d.torch.block import Padding
from attn2d.torch.choice import Chooser
from attn2d.torch.kernels import Kernels
from attn2d.torch.memory import Memory
from attn2d.torch.parts import from_bytes
from attn2d.torch.peers import Json, Peers, Route
from attn2d.torch.program import Attention, Program, hidden_from_selective_checkpointing
from attn2d.torch.settings import Settings
from attn2d.torch.transport import Communicator

_LAYER_ARGUMENTS = ("heads", "kv_heads", "head_dim", "v_head_dim", "causal", "window")


class ContextParallel:
    """Attention over `seq` tokens that the ranks of `group` share: made once, called every layer.

    >>> cp = ContextParallel(131072, heads=32, kv_heads=8, head_dim=128)
    >>> tokens = cp.shard(input_ids, dim=1)  # their positions are cp.positions
    >>> out = cp.attention(q, k, v)  # each [batch, len(cp.positions), heads, dim]

    Every rank of the group makes the same plans and calls them in the same order. Arguments that
    are wrong, or that differ between ranks, raise attn2d.InputError on all of them.

    Args:
        group: None is the whole job, or this process where there is no job.
        algorithm: a spec such as "attn2d-plus:grid=4x2". "auto" asks the cost model.
        window: query i sees key j only where |i - j| < window.
        documents: the lengths of packed documents, the same in each sequence of the batch.
        shards: demands that tokens lie as under this spec. "zigzag" is Megatron-LM's way.
        topology: a preset or a file, for "auto". By default it is guessed from devices and hosts.
        batch, dtype, device: what "auto" plans for. `attention` takes others too.
        training: False plans the forward pass alone.
        kernels: "auto" gives each call to the fastest that can serve it, of "cudnn", "flash3",
            "flash4", "flash-attn", "flash", "efficient" and "cpu". A name skips those before it.
        padding: (begin, end) ranges of positions whose keys no query sees, in every row of the
            batch. A query that is left with no key gets zeros.
        cached: tokens in the KV cache before the `seq` new ones; 0 for the first turn. It implies
            training=False. Token t then lies on rank t % ranks, in every turn.

    Attributes:
        algorithm: the spec, with its options filled in.
        positions: int64, on the CPU: the global position of each of this rank's tokens.
        key_positions: the same of its keys and values: its cache, and then `positions`.
        sent_bytes: what this rank has handed to the transport for this plan so far.
    """

    def __init__(
        self,
        seq: int,
        heads: int = 32,
        kv_heads: int | None = None,
        head_dim: int = 128,
        group: dist.ProcessGroup | None = None,
        algorithm: str = "auto",
        causal: bool = True,
        window: int | None = None,
        documents: Iterable[int] | None = None,
        *,
        v_head_dim: int | None = None,
        shards: str | None = None,
        topology: str | os.PathLike[str] | None = None,
        batch: int = 1,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        training: bool = True,
        kernels: str = "auto",
        cached: int | None = None,
        padding: Iterable[tuple[int, int]] | None = None,
    ) -> None:
        if group is None and dist.is_initialized():
            group = dist.group.WORLD
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise InputError(f"group is {group!r}; it must be a process group that has this rank")
        if device is None:
            on_gpus = (
                group is None or "gloo" not in dist.get_backend_config(group).split("cuda")[-1]
            )
            device = "cuda" if on_gpus and torch.cuda.is_available() else "cpu"
        given = {
            **{"seq": seq, "heads": heads, "kv_heads": kv_heads, "head_dim": head_dim},
            **{"v_head_dim": v_head_dim, "causal": causal, "window": window, "batch": batch},
            **{"documents": documents, "algorithm": algorithm, "shards": shards, "dtype": dtype},
            **{"topology": topology, "training": training, "kernels": kernels, "cached": cached},
            **{"device": torch.device(device).type, "padding": padding},
        }
        self._make(group, given, None)

    def replan(
        self,
        seq: int | None = None,
        documents: Iterable[int] | None = None,
        padding: Iterable[tuple[int, int]] | None = None,
    ) -> "ContextParallel":
        """A plan for another length, other documents or other padding, cheap enough for every step.

        "auto" searches again only for a length past another power of two.

        >>> cp = cp.replan(documents=[5000, 120, 3072])
        """
        seq = self.seq if seq is None and documents is None else seq
        other = ContextParallel.__new__(ContextParallel)
        changes = {"seq": seq, "documents": documents, "padding": padding}
        other._make(self.group, vars(self._settings) | changes, None)
        return other

    def next_turn(self, seq: int) -> "ContextParallel":
        """A plan for `seq` further tokens, with all of this plan's in the cache.

        >>> cp = cp.next_turn(1)
        >>> k_cache = torch.cat([k_cache, k], dim=1)  # k is of the tokens at cp.positions
        >>> out = cp.attention(q, k_cache, v_cache)
        """
        if self._settings.cached is None:
            raise InputError("the first turn's plan needs cached=0, to lay its keys out as a cache")
        changes = {"seq": seq, "cached": self._settings.cached + self.seq}
        other = ContextParallel.__new__(ContextParallel)
        other._make(self.group, vars(self._settings) | changes, None)
        return other

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def for_layer(self, **changes: int | None) -> "ContextParallel":
        """A plan with the same algorithm and tokens, for a layer of another kind. It is kept.

        Takes heads, kv_heads, head_dim, v_head_dim, causal and window.

        >>> out = cp.for_layer(window=4096).attention(q, k, v)
        """
        if unknown := changes.keys() - set(_LAYER_ARGUMENTS):
            raise InputError(f"for_layer takes {_LAYER_ARGUMENTS}, not {sorted(unknown)}")
        given = vars(self._settings) | changes
        if given == vars(self._settings):
            return self
        key = tuple(given[name] for name in _LAYER_ARGUMENTS)
        if key not in self._layers:
            other = ContextParallel.__new__(ContextParallel)
            other._make(self.group, given | {"algorithm": self.algorithm}, self._schedule)
            self._layers[key] = other
        return self._layers[key]

    def shard(self, whole: Tensor, dim: int = 1) -> Tensor:
        """This rank's tokens of a tensor that has all `seq` along `dim`, or the cache as well."""
        if self._cached and whole.shape[dim] == self._cached + self.seq:
            return whole.index_select(dim, self.key_positions.to(whole.device))
        if whole.shape[dim] != self.seq:
            raise InputError(f"dim {dim} of {list(whole.shape)} must have all {self.seq} tokens")
        return whole.index_select(dim, (self.positions - self._cached).to(whole.device))

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def unshard(self, shard: Tensor, dim: int = 1) -> Tensor:
        """The inverse of `shard`, on every rank. A gradient is summed over the ranks."""
        rows = len(self.positions)
        problem = f"dim {dim} of {list(shard.shape)} must have this rank's {rows} tokens"
        by_token = shard.movedim(dim, 0)
        rest = {"other dims": list(by_token.shape[1:]), "dtype": str(shard.dtype)}
        problem = "" if len(by_token) == rows else problem
        self._peers.agree(rest, problem, None, lambda _: {}, pure=True)
        if self.ranks == 1:
            return shard
        route = (0, 0, 1, self.ranks)
        everyone = self._peers.communicators([route], shard.device)[route]
        whole: Tensor = _Unshard.apply(by_token, everyone, self._all_positions)
        return whole.movedim(0, dim)

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    @hidden_from_selective_checkpointing()
    def attention(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        scale: float | None = None,
        sinks: Tensor | None = None,
    ) -> Tensor:
        """This rank's rows of softmax(scale * Q K^T) V over the whole sequence; differentiable.

        Args:
            q: [batch, tokens, heads, head_dim], for the tokens at `positions`.
            k, v: [batch, tokens, kv_heads, head_dim or v_head_dim], for those at `key_positions`.
            scale: 1 / sqrt(head_dim) by default.
            sinks: [heads]: one more score in each softmax, of a key whose value is 0. As with any
                weight, the ranks' gradients add up to the whole sequence's.

        Returns:
            [batch, tokens, heads, v_head_dim].
        """
        if torch.is_autocast_enabled(q.device.type) and q.dtype != torch.float64:
            dtype = torch.get_autocast_dtype(q.device.type)
            q, k, v = q.to(dtype), k.to(dtype), v.to(dtype)
        scale = self._settings.head_dim**-0.5 if scale is None else float(scale)
        wanted = any(x is not None and x.requires_grad for x in (q, k, v, sinks))
        call = {
            "batch": q.shape[0] if q.dim() else 0,
            "dtype": str(q.dtype),
            "device": q.device.type,
            "sinks": sinks is not None,
            "requires_grad": wanted and torch.is_grad_enabled(),
            "deterministic": torch.are_deterministic_algorithms_enabled(),
        }
        problem = self._problem_with(q, k, v, scale, sinks, bool(call["requires_grad"]))
        key = (*call.values(), q.device)
        if key not in self._ready:
            self._ready[key] = self._prepare(q, call | {"scale": repr(scale)}, problem)
        if problem:
            raise InputError(problem)
        program, communicators = self._ready[key]
        blank = Memory(len(q), q.dtype, q.device, scale, communicators)
        out: Tensor = Attention.apply(program, blank, self._count_sent, q, k, v, sinks)
        return out

    def __repr__(self) -> str:
        return f"ContextParallel({self.seq}, algorithm={self.algorithm!r}) on {self.ranks} ranks"

    def __deepcopy__(self, memo: object) -> "ContextParallel":
        """Copies of a model share their plan, as they do their process group."""
        return self

    @hidden_from_selective_checkpointing()
    def _make(
        self, group: dist.ProcessGroup | None, given: Json, like: _core.Schedule | None
    ) -> None:
        peers = Peers.of(group)
        ranks_per_node = peers.ranks_per_node
        arguments, problem, spec = {}, "", None
        try:
            settings = Settings.checked(given)
            chooser = Chooser(settings, peers.size, ranks_per_node, peers.choices, like)
            arguments, spec = settings.as_json(), chooser.proposal(peers.rank)
        except InputError as error:
            problem = str(error)

        def decide(specs: list[str | None]) -> Json:
            return {"spec": spec if spec and len(set(specs)) == 1 else chooser.decision()}

        verdict = peers.agree(arguments, problem, spec, decide, pure=spec is not None)
        self.group = group
        self.rank = peers.rank
        self.ranks = peers.size
        self.seq = settings.seq
        self.algorithm: str = verdict["spec"]
        self.sent_bytes = 0
        self._peers = peers
        self._settings = settings
        self._cached = settings.cached or 0
        self._schedule = chooser.adopt(self.algorithm)
        with torch.inference_mode(False):
            self.positions = from_bytes(self._schedule.tokens(self.rank).positions())
        self._layers: dict[object, ContextParallel] = {}
        self._ready: dict[object, tuple[Program, dict[Route, Communicator]]] = {}

    @functools.cached_property
    def key_positions(self) -> Tensor:
        if self._settings.cached is None:
            return self.positions
        return self.rank + self.ranks * torch.arange(self._key_count)

    @property
    def _key_count(self) -> int:
        return len(range(self.rank, self._cached, self.ranks)) + len(self.positions)

    @functools.cached_property
    def _all_positions(self) -> list[Tensor]:
        """Counted from the first new token."""
        tokens = (self._schedule.tokens(rank) for rank in range(self.ranks))
        return [from_bytes(each.positions()) - self._cached for each in tokens]

    def _problem_with(
        self, q: Tensor, k: Tensor, v: Tensor, scale: float, sinks: Tensor | None, trains: bool
    ) -> str:
        settings, start = self._settings, [*q.shape[:1], len(self.positions)]
        key_start = [*q.shape[:1], self._key_count]
        for name, tensor, shape in (
            ("q", q, [*start, settings.heads, settings.head_dim]),
            ("k", k, [*key_start, settings.kv_heads, settings.head_dim]),
            ("v", v, [*key_start, settings.kv_heads, settings.v_head_dim]),
        ):
            if list(tensor.shape) != shape:
                return (
                    f"{name} is {list(tensor.shape)}, but the plan is for {shape}: "
                    "[batch, this rank's tokens, heads, dim]"
                )
            if (tensor.dtype, tensor.device) != (q.dtype, q.device):
                return (
                    f"{name} is {tensor.dtype} on {tensor.device}, but q is {q.dtype} on {q.device}"
                )
        if sinks is not None and (sinks.shape, sinks.device) != ((settings.heads,), q.device):
            return (
                f"sinks is {list(sinks.shape)} on {sinks.device}; it must be [{settings.heads}] "
                f"on {q.device}"
            )
        if not 0 < scale < math.inf:
            return f"scale is {scale}; it must be positive and finite"
        if trains and not settings.training:
            return "the plan has training=False, so it has no gradients; call it under no_grad"
        return ""

    def _prepare(
        self, q: Tensor, call: Json, problem: str
    ) -> tuple[Program, dict[Route, Communicator]]:
        """The first call of each kind compares the ranks' tensors, and connects the ranks."""
        settings, routes = self._settings, []
        if not problem:
            try:
                kernels = settings.kernels_for(q.device, q.dtype, self.ranks)
                program = _program(self._schedule, self.rank, kernels, settings.padding)
                routes = sorted(program.routes)
            except InputError as error:
                problem = str(error)
        call = call | {"plan": repr(self)}
        communicators = self._peers.agree_and_connect(call, problem, routes, q.device)
        return program, communicators

    def _count_sent(self, sent_bytes: int) -> None:
        self.sent_bytes += sent_bytes


@functools.lru_cache(maxsize=16)
def _program(schedule: _core.Schedule, rank: int, kernels: Kernels, padding: Padding) -> Program:
    return Program(schedule, rank, kernels, padding)


class _Unshard(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,  # noqa: ANN401
        shard: Tensor,
        everyone: Communicator,
        positions: list[Tensor],
    ) -> Tensor:
        rows = [len(each) for each in positions]
        order = torch.cat(positions).to(shard.device)
        ctx.call = (everyone, rows, order)
        (gathered,) = everyone.all_gather([shard.detach()], rows)()
        return torch.empty_like(gathered).index_copy_(0, order, gathered)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:  # noqa: ANN401
        everyone, rows, order = ctx.call
        (total,) = everyone.reduce_scatter([gradient.index_select(0, order)], rows)()
        return total.to(gradient.dtype), None, None
