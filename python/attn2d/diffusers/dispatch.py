"""Our back end of diffusers' attention dispatch. A layer has it only while it runs on a shard."""

import itertools
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from diffusers.models import attention_dispatch
from torch import Tensor

from attn2d import InputError


@dataclass(frozen=True)
class Call:
    """q, k and v are [batch, tokens, heads, dim]."""

    place: str  # the layer, and which of its calls this is
    q: Tensor
    k: Tensor
    v: Tensor
    mask: Tensor | None
    scale: float | None

    @property
    def shape(self) -> dict[str, Any]:
        """In the words of ContextParallel."""
        sizes = (self.q.shape[2], self.k.shape[2], self.q.shape[3], self.v.shape[3])
        return dict(zip(("heads", "kv_heads", "head_dim", "v_head_dim"), sizes, strict=True))


Attend = Callable[[Call], Tensor | None]  # None where the keys are whole, as in cross-attention

# The dispatch takes only members of its enumeration, which has no way to add one.
BACKEND = str.__new__(attention_dispatch.AttentionBackendName, "attn2d")
BACKEND._name_, BACKEND._value_ = "ATTN2D", "attn2d"


@torch.compiler.disable  # type: ignore[untyped-decorator]
def _attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
    _parallel_config: tuple[Attend, Iterator[str]] | None = None,
) -> Tensor:
    if _parallel_config is not None:  # a processor leaves it out of a call that must stay local
        attend, places = _parallel_config
        call = Call(next(places), query, key, value, attn_mask, scale)
        if dropout_p or is_causal:
            raise InputError(f"{call.place} asks for attention dropout or a causal mask")
        if (out := attend(call)) is not None:
            return out
    return attention_dispatch.dispatch_attention_fn(
        query, key, value, attn_mask, dropout_p, is_causal, scale, enable_gqa
    )


attention_dispatch._AttentionBackendRegistry.register(BACKEND)(_attention)


def uses_dispatch(module: object) -> bool:
    return hasattr(getattr(module, "processor", None), "_parallel_config")


@contextmanager
def attending(name: str, processor: Any, attend: Attend) -> Iterator[None]:  # noqa: ANN401
    own = processor._attention_backend, processor._parallel_config
    places = (f"{name} (call {number})" for number in itertools.count(1))
    processor._attention_backend, processor._parallel_config = BACKEND, (attend, places)
    try:
        yield
    finally:
        processor._attention_backend, processor._parallel_config = own
