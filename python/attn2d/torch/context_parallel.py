"""The plan that users hold."""

import functools
import math
import os
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils._python_dispatch import _disable_current_modes

from attn2d import _core
from attn2d.errors import InputError
from attn2d.torch import attention_op
from attn2d.torch.choice import Chooser, shard_of
from attn2d.torch.peers import Json, Peers, Route
from attn2d.torch.replay import Replay
from attn2d.torch.settings import Group, Settings, process_group
from attn2d.torch.tensors import from_bytes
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
        group: a process group or a DeviceMesh of one dimension. None is the whole job, or this
            process where there is no job.
        algorithm: a spec such as "attn2d-plus:grid=4x2". "auto" asks the cost model.
        window: query i sees key j only where |i - j| < window.
        documents: the lengths of packed documents, the same in each sequence of the batch.
        shards: demands that tokens lie as under this spec. "zigzag" is Megatron-LM's way.
        topology: a preset or a file, for "auto". By default it is guessed from devices and hosts.
        batch, dtype, device: what "auto" plans for. `attention` takes others too.
        training: False plans the forward pass alone.
        kernels: "auto" gives each call to the fastest that can serve it, of "cudnn", "flash3",
            "flash4", "flash-attn", "flash", "efficient", "cpu" and, for soft-capping alone,
            "matmul". A name skips those before it.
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
        group: Group = None,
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
        group = process_group(group)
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

    def for_layer(self, **changes: int | None) -> "ContextParallel":
        """A plan with the same algorithm and tokens, for a layer of another kind. It is kept.

        Takes heads, kv_heads, head_dim, v_head_dim, causal and window.

        >>> out = cp.for_layer(window=4096).attention(q, k, v)
        """
        key = tuple(sorted(changes.items()))
        if key not in self._layers:
            self._add_layer(key, changes)
        return self._layers[key] or self

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _add_layer(self, key: object, changes: dict[str, int | None]) -> None:
        if unknown := changes.keys() - set(_LAYER_ARGUMENTS):
            raise InputError(f"for_layer takes {_LAYER_ARGUMENTS}, not {sorted(unknown)}")
        given, other = vars(self._settings) | changes, None
        if given != vars(self._settings):
            other = ContextParallel.__new__(ContextParallel)
            other._make(self.group, given | {"algorithm": self.algorithm}, self._schedule)
        self._layers[key] = other

    def shard(self, whole: Tensor, dim: int = 1) -> Tensor:
        """This rank's tokens of a tensor that has all `seq` along `dim`, or the cache as well."""
        has_cache = self._cached and whole.shape[dim] == self._cached + self.seq
        if whole.shape[dim] != self.seq and not has_cache:
            raise InputError(f"dim {dim} of {list(whole.shape)} must have all {self.seq} tokens")
        return whole.index_select(dim, self._rows("keys" if has_cache else "own", whole.device))

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def unshard(self, shard: Tensor, dim: int = 1) -> Tensor:
        """The inverse of `shard`, on every rank. A gradient is summed over the ranks."""
        rows = len(self.positions)
        if self.ranks == 1 and shard.shape[dim] == rows:
            return shard
        problem = f"dim {dim} of {list(shard.shape)} must have this rank's {rows} tokens"
        by_token = shard.movedim(dim, 0)
        rest = {"other dims": list(by_token.shape[1:]), "dtype": str(shard.dtype)}
        problem = "" if len(by_token) == rows else problem
        self._peers.agree(rest, problem, None, lambda _: {}, pure=True)
        route = (0, 0, 1, self.ranks)
        everyone = self._peers.communicators([route], shard.device)[route]
        order = self._rows("gathered", shard.device)
        whole: Tensor = _Unshard.apply(by_token, everyone, order, self._longest_shard)
        return whole.movedim(0, dim)

    def attention(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        scale: float | None = None,
        sinks: Tensor | None = None,
        *,
        softcap: float | None = None,
    ) -> Tensor:
        """This rank's rows of softmax(scale * Q K^T) V over the whole sequence; differentiable.

        Args:
            q: [batch, tokens, heads, head_dim], for the tokens at `positions`.
            k, v: [batch, tokens, kv_heads, head_dim or v_head_dim], for those at `key_positions`.
            scale: 1 / sqrt(head_dim) by default.
            sinks: [heads]: one more score in each softmax, of a key whose value is 0. As with any
                weight, the ranks' gradients add up to the whole sequence's.
            softcap: each scaled score s becomes softcap * tanh(s / softcap).

        Returns:
            [batch, tokens, heads, v_head_dim].
        """
        if torch.is_autocast_enabled(q.device.type) and q.dtype != torch.float64:
            dtype = torch.get_autocast_dtype(q.device.type)
            q, k, v = q.to(dtype), k.to(dtype), v.to(dtype)
        scale = self._settings.head_dim**-0.5 if scale is None else float(scale)
        return attention_op.attention(self._handle, q, k, v, sinks, scale, float(softcap or 0))

    def __repr__(self) -> str:
        return f"ContextParallel({self.seq}, algorithm={self.algorithm!r}) on {self.ranks} ranks"

    def __deepcopy__(self, memo: object) -> "ContextParallel":
        """Copies of a model share their plan, as they do their process group."""
        return self

    @_disable_current_modes()  # or selective checkpointing would miss its operators the next time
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
            self.positions = from_bytes(shard_of(self._schedule, self.rank).positions())
            self._handle = attention_op.handle_of(self)
        self._layers: dict[object, ContextParallel | None] = {}  # None is this plan
        self._on_device: dict[tuple[str, torch.device], Tensor] = {}
        self._ready: dict[object, tuple[Replay, dict[Route, Communicator]]] = {}

    @functools.cached_property
    def key_positions(self) -> Tensor:
        if self._settings.cached is None:
            return self.positions
        return self.rank + self.ranks * torch.arange(self._key_count)

    @functools.cached_property
    def is_one_causal_call(self) -> bool:
        """Whether any causal kernel would do: one rank has all tokens, and nothing else hides."""
        given = self._settings
        hides = given.padding or len(given.documents or ()) > 1 or self._cached
        is_causal = given.causal and (given.window or self.seq) >= self.seq and not hides
        return self.ranks == 1 and is_causal and given.kernels == "auto"

    @property
    def _key_count(self) -> int:
        return len(range(self.rank, self._cached, self.ranks)) + len(self.positions)

    @functools.cached_property
    def _all_positions(self) -> list[Tensor]:
        """Counted from the first new token."""
        tokens = (self._schedule.tokens(rank) for rank in range(self.ranks))
        return [from_bytes(each.positions()) - self._cached for each in tokens]

    @functools.cached_property
    def _longest_shard(self) -> int:
        return max(map(len, self._all_positions))

    def _rows(self, which: str, device: torch.device) -> Tensor:
        """The rows of a whole that are "own" or "keys", or each token's among "gathered" shards."""
        if (which, device) not in self._on_device:
            self._upload_rows(which, device)
        return self._on_device[which, device]

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _upload_rows(self, which: str, device: torch.device) -> None:
        with _disable_current_modes(), torch.inference_mode(False), torch.device("cpu"):
            if which == "gathered":
                padded = pad_sequence(self._all_positions, True, self.seq)
                rows = padded.view(-1).argsort()[: self.seq]
            else:
                rows = (
                    self.key_positions.clone() if which == "keys" else self.positions - self._cached
                )
            self._on_device[which, device] = rows.to(device, non_blocking=True)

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

    def _call(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor,
        sinks: Tensor | None,
        scale: float,
        softcap: float,
        trains: bool,
    ) -> attention_op.Call:
        """For the operator, as it runs."""
        call = {
            "batch": q.shape[0] if q.dim() else 0,
            "dtype": str(q.dtype),
            "device": q.device.type,
            "sinks": sinks is not None,
            "softcap": repr(softcap),
            "requires_grad": trains,
            "deterministic": torch.are_deterministic_algorithms_enabled(),
        }
        problem = self._problem_with(q, k, v, scale, sinks, trains)
        if not 0 <= softcap < math.inf:
            problem = f"softcap is {softcap}; it must be positive and finite"
        key = (*call.values(), q.device)
        if key not in self._ready:
            self._ready[key] = self._prepare(q, call | {"scale": repr(scale)}, problem)
        if problem:
            raise InputError(problem)
        return attention_op.Call(*self._ready[key], scale, self._count_sent)

    def _prepare(
        self, q: Tensor, call: Json, problem: str
    ) -> tuple[Replay, dict[Route, Communicator]]:
        """The first call of each kind compares the ranks' tensors, and connects the ranks."""
        settings, routes = self._settings, []
        if not problem:
            try:
                kernels = settings.kernels_for(
                    q.device, q.dtype, self.ranks, float(call["softcap"])
                )
                target = (len(q), self._peers.has_collectives(q.device), call["sinks"])
                replay = _replay(self._schedule, self.rank, kernels, *target, settings.padding)
                routes = replay.plan.routes
            except InputError as error:
                problem = str(error)
        call = call | {"plan": repr(self)}
        communicators = self._peers.agree_and_connect(call, problem, routes, q.device)
        return replay, communicators

    def _count_sent(self, sent_bytes: int) -> None:
        self.sent_bytes += sent_bytes


_replay = functools.lru_cache(maxsize=16)(Replay)


class _Unshard(torch.autograd.Function):
    """Shards are padded to one length, which collectives need."""

    @staticmethod
    def forward(
        ctx: Any,  # noqa: ANN401
        shard: Tensor,
        everyone: Communicator,
        order: Tensor,
        longest: int,
    ) -> Tensor:
        piece = shard.new_zeros((longest, *shard.shape[1:]))
        piece[: len(shard)] = shard
        pieces = shard.new_empty((everyone.backend.size() * longest, *shard.shape[1:]))
        everyone.all_gather(*([x.view(-1).view(torch.uint8)] for x in (pieces, piece)))()
        ctx.call = (everyone, order, len(shard), len(piece), pieces.shape)
        return pieces.index_select(0, order)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:  # noqa: ANN401
        everyone, order, rows, longest, shape = ctx.call
        pieces = gradient.new_zeros(shape).index_copy_(0, order, gradient)
        total = gradient.new_empty((longest, *shape[1:]))
        everyone.reduce_scatter([total.view(-1)], [pieces.view(-1)])()
        return total[:rows], None, None, None
