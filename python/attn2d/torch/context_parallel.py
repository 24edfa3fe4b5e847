"""The plan that users hold."""

import dataclasses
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
from attn2d.torch.attention_op import Operands
from attn2d.torch.choice import Chooser, shard_of
from attn2d.torch.peers import Json, Peers, Route
from attn2d.torch.replay import Replay
from attn2d.torch.selection import Selection
from attn2d.torch.settings import Group, Settings, process_group
from attn2d.torch.tensors import from_bytes
from attn2d.torch.transport import Communicator

_LAYER_ARGUMENTS = ("heads", "kv_heads", "head_dim", "v_head_dim", "causal", "window", "chunk")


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
            "runs" asks "auto" for long runs of tokens, as recurrent layers need.
        topology: a preset or a file, for "auto". By default it is guessed from devices and hosts.
        batch, dtype, device: what "auto" plans for. `attention` takes others too.
        latent: (rank, rotary) makes "auto" plan for `latent_attention`.
        recurrent: how a RecurrentLayer on this plan is split: by "summaries", by "heads", or as
            the cost model says.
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
        latent: tuple[int, int] | None = None,
        recurrent: str = "auto",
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
            **{"device": torch.device(device).type, "padding": padding, "latent": latent},
            "recurrent": recurrent,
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

        Takes heads, kv_heads, head_dim, v_head_dim, causal, window and chunk. With `chunk`, a token
        sees only its own run of so many tokens, counted from the first of its document that is no
        padding.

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
            follower = {"algorithm": self.algorithm, "latent": None}  # each call brings its own
            other._make(self.group, given | follower, self._schedule)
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
        everyone = self._peers.everyone(shard.device)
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
        selection: Selection | None = None,
    ) -> Tensor:
        """This rank's rows of softmax(scale * Q K^T) V over the whole sequence; differentiable.

        Args:
            q: [batch, tokens, heads, head_dim], for the tokens at `positions`.
            k, v: [batch, tokens, kv_heads, head_dim or v_head_dim], for those at `key_positions`.
            scale: 1 / sqrt(head_dim) by default.
            sinks: [heads]: one more score in each softmax, of a key whose value is 0. As with any
                weight, the ranks' gradients add up to the whole sequence's.
            softcap: each scaled score s becomes softcap * tanh(s / softcap).
            selection: each query attends only to the keys that this chooses for it.

        Returns:
            [batch, tokens, heads, v_head_dim].
        """
        return self._attend(*_autocast(q, k, v), sinks, None, scale, softcap, 0, selection)

    def latent_attention(
        self,
        q: Tensor,
        latent: Tensor,
        up: Tensor,
        scale: float | None = None,
        sinks: Tensor | None = None,
        *,
        softcap: float | None = None,
        selection: Selection | None = None,
    ) -> Tensor:
        """`attention` where all heads' keys and values come from one latent, which alone travels.

        >>> out = cp.latent_attention(q, torch.cat([compressed, k_rotary], -1), kv_b_proj.weight)

        Args:
            latent: [batch, tokens, rank + rotary]. Its last channels end every head's key.
            up: [heads * (head_dim - rotary + v_head_dim), rank]: for each head, the rows that make
                the rest of its key, and then its value. The ranks' gradients add up to the whole's.
        """
        q, latent, up = _autocast(q, latent, up)
        heads, dim, v_dim = (
            self._settings.heads,
            self._settings.head_dim,
            self._settings.v_head_dim,
        )
        rank = up.shape[-1]
        own = dim - (latent.shape[-1] - rank)
        shapes = (q.shape[2:], latent.dim(), up.shape)
        if shapes != ((heads, dim), 3, (heads * (own + v_dim), rank)) or not 0 < own <= dim:
            raise InputError(
                f"q is {list(q.shape)}, latent {list(latent.shape)} and up {list(up.shape)}; they "
                f"must be [batch, tokens, {heads}, {dim}], [batch, tokens, rank + rotary] and "
                f"[{heads} * ({dim} - rotary + {v_dim}), rank]"
            )
        if (up.dtype, up.device) != (q.dtype, q.device):
            raise InputError(f"up is {up.dtype} on {up.device}, but q is {q.dtype} on {q.device}")
        k, up = latent.unsqueeze(2), up.reshape(heads, -1, rank)
        if selection is None:
            return self._attend(q, k, None, sinks, up, scale, softcap, rank, None)
        # Queries share few keys, so it is cheaper to fold `up` into the queries and the outputs.
        absorbed = torch.einsum("bthd,hdr->bthr", q[..., :own], up[:, :own])
        q = torch.cat([absorbed, q[..., own:]], 3)
        out = self._attend(q, k, None, sinks, None, scale, softcap, rank, selection)
        return torch.einsum("bthr,hdr->bthd", out, up[:, own:])

    def _attend(
        self,
        q: Tensor,
        k: Tensor,
        v: Tensor | None,
        sinks: Tensor | None,
        up: Tensor | None,
        scale: float | None,
        softcap: float | None,
        latent_rank: int,
        selection: Selection | None,
    ) -> Tensor:
        if selection is not None and not (isinstance(selection.top_k, int) and selection.top_k > 0):
            raise InputError(f"top_k is {selection.top_k!r}; it must be a positive whole number")
        operands = Operands._make(
            (
                *(q, k, v, sinks, up),
                *((None,) * 4 if selection is None else selection.operands(q.dtype)),
                self._settings.head_dim**-0.5 if scale is None else float(scale),
                float(softcap or 0),
                latent_rank,
                0 if selection is None else min(selection.top_k, self.seq),
            )
        )
        out, chosen = attention_op.attention(self._handle, operands)
        if selection is not None and chosen is not None:
            selection.settle(chosen)
        return out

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
            return {"spec": spec} if spec and len(set(specs)) == 1 else chooser.decision()

        verdict = peers.agree(arguments, problem, spec, decide, pure=spec is not None)
        self.group = group
        self.rank = peers.rank
        self.ranks = peers.size
        self.seq = settings.seq
        self.documents = settings.documents
        self.padding = settings.padding
        self.algorithm: str = verdict["spec"]
        self.sent_bytes = 0
        self._peers = peers
        self._settings = settings
        self._cached = settings.cached or 0
        self._schedule = chooser.adopt(verdict)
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
        reach = min(given.window or self.seq, given.chunk or self.seq)
        is_causal = given.causal and reach >= self.seq and not hides
        return self.ranks == 1 and is_causal and given.kernels == "auto"

    @property
    def _key_count(self) -> int:
        return len(range(self.rank, self._cached, self.ranks)) + len(self.positions)

    @functools.cached_property
    def all_positions(self) -> list[Tensor]:
        """Each rank's `positions`, counted from the first new token."""
        tokens = (self._schedule.tokens(rank) for rank in range(self.ranks))
        return [from_bytes(each.positions()) - self._cached for each in tokens]

    @functools.cached_property
    def _longest_shard(self) -> int:
        return max(map(len, self.all_positions))

    def _rows(self, which: str, device: torch.device) -> Tensor:
        """The rows of a whole that are "own" or "keys", or each token's among "gathered" shards."""
        if (which, device) not in self._on_device:
            self._upload_rows(which, device)
        return self._on_device[which, device]

    @torch.compiler.disable  # type: ignore[untyped-decorator]
    def _upload_rows(self, which: str, device: torch.device) -> None:
        with _disable_current_modes(), torch.inference_mode(False), torch.device("cpu"):
            if which == "gathered":
                padded = pad_sequence(self.all_positions, True, self.seq)
                rows = padded.view(-1).argsort()[: self.seq]
            else:
                rows = (
                    self.key_positions.clone() if which == "keys" else self.positions - self._cached
                )
            self._on_device[which, device] = rows.to(device, non_blocking=True)

    def _shapes_for(self, given: Operands) -> dict[str, list[int]]:
        settings, batch = self._settings, given.q.shape[:1]
        rows, key_rows = [*batch, len(self.positions)], [*batch, self._key_count]
        shapes = {
            "q": [*rows, settings.heads, settings.head_dim],
            "k": [*key_rows, settings.kv_heads, settings.head_dim],
            "v": [*key_rows, settings.kv_heads, settings.v_head_dim],
        }
        if given.latent_rank:  # latent_attention has checked the widths
            shapes = {"q": [*rows, *given.q.shape[2:]], "k": [*key_rows, *given.k.shape[2:]]}
        if given.sinks is not None:
            shapes["sinks"] = [settings.heads]
        if given.chosen is not None:
            shapes["chosen"] = [*rows, given.top_k]
        if given.index_queries is not None:
            heads, dim = _indexer_shape(given)
            shapes["index_queries"] = [*rows, heads, dim]
            shapes |= {"index_keys": [*key_rows, dim], "index_weights": [*rows, heads]}
        return shapes

    def _problem_with(self, given: Operands, trains: bool) -> str:
        q = given.q
        for name, shape in self._shapes_for(given).items():
            tensor = getattr(given, name)
            if list(tensor.shape) != shape:
                axes = ": [batch, this rank's tokens, heads, dim]" if len(shape) == 4 else ""
                return f"{name} is {list(tensor.shape)}, but the plan is for {shape}{axes}"
            if tensor.device != q.device or (name in ("k", "v") and tensor.dtype != q.dtype):
                return (
                    f"{name} is {tensor.dtype} on {tensor.device}, but q is {q.dtype} on {q.device}"
                )
        if not 0 < given.scale < math.inf:
            return f"scale is {given.scale}; it must be positive and finite"
        if not 0 <= given.softcap < math.inf:
            return f"softcap is {given.softcap}; it must be positive and finite"
        if trains and not self._settings.training:
            return "the plan has training=False, so it has no gradients; call it under no_grad"
        return ""

    def _call(self, given: Operands, trains: bool) -> attention_op.Call:
        """For the operator, as it runs."""
        q, rank = given.q, given.latent_rank
        call = {
            "batch": q.shape[0] if q.dim() else 0,
            "dtype": str(q.dtype),
            "device": q.device.type,
            "sinks": given.sinks is not None,
            "softcap": repr(given.softcap),
            "latent": (rank, given.k.shape[3] - rank) if rank else None,
            "top_k": (given.top_k, *_indexer_shape(given)) if given.top_k else None,
            "requires_grad": trains,
            "deterministic": torch.are_deterministic_algorithms_enabled(),
        }
        problem = self._problem_with(given, trains)
        key = (*call.values(), q.device)
        if key not in self._ready:
            self._ready[key] = self._prepare(given, call | {"scale": repr(given.scale)}, problem)
        if problem:
            raise InputError(problem)
        return attention_op.Call(*self._ready[key], given.scale, self._count_sent)

    def _prepare(
        self, given: Operands, call: Json, problem: str
    ) -> tuple[Replay, dict[Route, Communicator]]:
        """The first call of each kind compares the ranks' tensors, and connects the ranks."""
        q, routes = given.q, []
        settings = dataclasses.replace(self._settings, latent=call["latent"], top_k=call["top_k"])
        if not problem:
            try:
                kernels = settings.kernels_for(q.device, q.dtype, self.ranks, given.softcap)
                plans_sinks = call["sinks"] and not given.top_k  # whose one step takes them itself
                target = (len(q), self._peers.has_collectives(q.device), plans_sinks)
                schedule = self._schedule_of(settings)
                replay = _replay(schedule, self.rank, kernels, *target, settings.padding)
                routes = replay.plan.routes
            except InputError as error:
                problem = str(error)
        call = call | {"plan": repr(self)}
        communicators = self._peers.agree_and_connect(call, problem, routes, q.device)
        return replay, communicators

    def _schedule_of(self, settings: Settings) -> _core.Schedule:
        if settings == self._settings:
            return self._schedule
        chooser = Chooser(settings, self.ranks, self._peers.ranks_per_node, {}, self._schedule)
        return chooser.schedule_for(self.rank, self.algorithm)

    def _count_sent(self, sent_bytes: int) -> None:
        self.sent_bytes += sent_bytes


_replay = functools.lru_cache(maxsize=16)(Replay)


def _autocast(q: Tensor, k: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    if not torch.is_autocast_enabled(q.device.type) or q.dtype == torch.float64:
        return q, k, v
    dtype = torch.get_autocast_dtype(q.device.type)
    return q.to(dtype), k.to(dtype), v.to(dtype)


def _indexer_shape(given: Operands) -> tuple[int, int]:
    """Its heads and their size. A call that reuses a choice has none."""
    heads, dim = (0, 0) if given.index_queries is None else (0, 0, *given.index_queries.shape)[-2:]
    return heads, dim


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
