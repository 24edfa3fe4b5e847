"""The arguments of a plan, as plain values that ranks can compare."""

import dataclasses
import itertools
import operator
import os
import reprlib
from collections.abc import Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import DeviceMesh

from attn2d import _core
from attn2d.errors import InputError
from attn2d.torch.kernels import KERNEL_NAMES, Kernels, choose_kernels
from attn2d.torch.kernels.family import Use
from attn2d.torch.replay import Padding

ZIGZAG = "ring-zigzag"  # its shards are Megatron-LM's
LONG_RUNS = "runs"  # as `shards`: any that "auto" finds with long runs, for recurrent layers
TYPE_NAMES = {
    torch.bfloat16: "bf16",
    torch.float16: "fp16",
    torch.float32: "fp32",
    torch.float64: "fp64",
}
Group = dist.ProcessGroup | DeviceMesh | None


def process_group(group: Group) -> dist.ProcessGroup | None:
    """None is the whole job, and stays None where there is no job."""
    if group is None:
        return dist.group.WORLD if dist.is_initialized() else None
    if isinstance(group, DeviceMesh):
        if group.ndim != 1:
            raise InputError(
                f"group is a DeviceMesh of {group.ndim} dimensions; pass the one that shares each "
                'sequence, as in mesh["cp"]'
            )
        if group.get_coordinate() is not None:
            return group.get_group()
    elif isinstance(group, dist.ProcessGroup):
        return group
    raise InputError(
        f"group is {group!r}; it must be a process group that has this rank, or such a DeviceMesh"
    )


@dataclasses.dataclass(frozen=True)
class Settings:
    seq: int
    heads: int
    kv_heads: int
    head_dim: int
    v_head_dim: int
    causal: bool
    window: int | None
    documents: tuple[int, ...] | None
    algorithm: str
    shards: str | None
    topology: str | None
    batch: int
    dtype: torch.dtype
    training: bool
    device: str
    kernels: str
    cached: int | None
    padding: Padding
    latent: tuple[int, int] | None  # its rank, and the rotary channels that all heads share
    recurrent: str
    chunk: int | None = None
    top_k: tuple[int, int, int] | None = None  # keys, index heads and index dim

    @classmethod
    def checked(cls, given: dict[str, Any]) -> "Settings":
        """Raises InputError in the words of ContextParallel's arguments."""
        values = dict(given)
        for name, like in (("kv_heads", "heads"), ("v_head_dim", "head_dim")):
            values[name] = values[like] if values[name] is None else values[name]
        if (documents := values["documents"]) is not None:
            documents = documents.tolist() if hasattr(documents, "tolist") else documents
            if not isinstance(documents, Iterable):
                raise InputError(f"documents is {documents!r}; it must be a list of lengths")
            values["documents"] = _lengths(tuple(documents))
            values["seq"] = sum(values["documents"]) if values["seq"] is None else values["seq"]
        for name in ("seq", "heads", "kv_heads", "head_dim", "v_head_dim", "batch"):
            values[name] = _count(name, values[name])
        for name in ("window", "chunk"):
            values[name] = None if values.get(name) is None else _count(name, values[name])
        if (latent := values["latent"]) is not None:
            if not isinstance(latent, tuple | list) or len(latent) != 2:
                raise InputError(f"latent is {latent!r}; it must be (rank, rotary dim)")
            values["latent"] = tuple(_count("a size in latent", x, least=0) for x in latent)
        if values["cached"] is not None:
            values["cached"] = _count("cached", values["cached"], least=0)
            values["training"] = False
            if any(values[name] is not None for name in ("documents", "shards", "chunk")):
                raise InputError(
                    "a cache lies in its own way; it takes no documents or shards, and no chunk"
                )
        values["padding"] = _ranges(values["padding"], values["seq"] + (values["cached"] or 0))
        if isinstance(values["topology"], os.PathLike):
            values["topology"] = os.fsdecode(values["topology"])
        for name in ("algorithm", "shards", "topology"):
            if not isinstance(values[name], str if name == "algorithm" else str | None):
                raise InputError(f"{name} is {values[name]!r}; it must be text")
        if values["shards"] == "zigzag":
            values["shards"] = ZIGZAG
        for name in ("causal", "training"):
            values[name] = bool(values[name])
        if values["dtype"] is None:
            values["dtype"] = torch.float32 if values["device"] == "cpu" else torch.bfloat16
        for name, known in (
            ("dtype", list(TYPE_NAMES)),
            ("kernels", list(KERNEL_NAMES)),
            ("recurrent", ["auto", "summaries", "heads"]),
        ):
            if values[name] not in known:
                raise InputError(f"{name} is {values[name]!r}; it must be one of {known}")
        settings = cls(**values)
        if settings.heads % settings.kv_heads:
            raise InputError(
                f"heads ({settings.heads}) must be a multiple of kv_heads ({settings.kv_heads})"
            )
        if settings.documents is not None and sum(settings.documents) != settings.seq:
            raise InputError(
                f"documents add up to {sum(settings.documents)} tokens, but seq is {settings.seq}"
            )
        return settings

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"dtype": TYPE_NAMES[self.dtype]}

    def kernels_for(
        self, device: torch.device, dtype: torch.dtype, ranks: int, softcap: float = 0.0
    ) -> Kernels:
        use = Use(
            *(device, dtype, self.head_dim, self.v_head_dim),
            grouped=self.kv_heads < self.heads,
            training=self.training,
            beside_transfers=ranks > 1,
            deterministic=torch.are_deterministic_algorithms_enabled(),
            softcap=softcap,
        )
        return choose_kernels(use, self.kernels)

    def workload(
        self, ranks: int, ranks_per_node: int, like: _core.Schedule | None = None
    ) -> _core.Workload:
        """`like` is another layer's schedule, whose tokens this layer gets.

        Documents decide where tokens lie, so chunks are planned as a window that covers them.
        """
        workload = _core.Workload(
            *(self.seq, self.heads, self.kv_heads, self.head_dim, self.v_head_dim),
            causal=self.causal,
            window=min(filter(None, (self.window, self.chunk)), default=0),
            documents=list(self.documents or ()),
            batch=self.batch,
            training=self.training,
            ranks=ranks,
            ranks_per_node=ranks_per_node,
        )
        if self.cached is not None:
            workload = workload.after_cache(self.cached)
        if self.latent:
            workload = workload.with_latent(*self.latent)
        if self.top_k:
            workload = workload.with_top_k(*self.top_k)
        return workload if like is None else workload.led_by(like)

    def with_chunks_as_documents(self) -> "Settings":
        """Chunks count from the end of the padding that a document begins with."""
        assert self.chunk
        ends = [*itertools.accumulate(self.documents or [self.seq])]
        edges = {0, *ends}
        for begin, end in itertools.pairwise([0, *ends]):
            for padding_begin, padding_end in self.padding:
                begin = padding_end if padding_begin <= begin < padding_end else begin
            edges.update(range(begin, end, self.chunk))
        lengths = tuple(end - begin for begin, end in itertools.pairwise(sorted(edges)))
        return dataclasses.replace(self, documents=lengths, chunk=None)


def _lengths(given: tuple[Any, ...]) -> tuple[int, ...]:
    if set(map(type, given)) == {int} and min(given) > 0 and max(given) < 2**31:
        return given  # the usual case, without a call for each
    return tuple(_count("a length in documents", length) for length in given)


def _ranges(padding: Any, tokens: int) -> Padding:  # noqa: ANN401
    try:
        pairs = () if padding is None else padding
        ranges = sorted((operator.index(begin), operator.index(end)) for begin, end in pairs)
    except (TypeError, ValueError):
        raise InputError(
            f"padding is {reprlib.repr(padding)}; it must be a list of (begin, end) positions"
        ) from None
    edges = [0, *itertools.chain(*ranges), tokens]
    if edges != sorted(edges):
        raise InputError(
            f"padding is {reprlib.repr(ranges)}; its ranges must lie apart, from 0 to {tokens}"
        )
    return tuple((begin, end) for begin, end in ranges if begin < end)


def _count(name: str, value: Any, least: int = 1) -> int:  # noqa: ANN401
    try:
        count = operator.index(value)
    except TypeError:
        count = -1
    if not least <= count < 2**31:
        raise InputError(
            f"{name} is {value!r}; it must be a whole number from {least} to 2**31 - 1"
        )
    return count
